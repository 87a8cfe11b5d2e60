"""The subproblems of an iterative splitting: one part of the operator on one colour."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.assembly.caching import Derived
from fe_dd.discrete.data.loads import Given, Source
from fe_dd.discrete.data.products import Rule
from fe_dd.discrete.subdomains.overlap import INSIDE, Overlap
from fe_dd.discrete.subdomains.time_grids import TimeGrid, Traces
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.nonlinear import Term
from fe_dd.linalg.sparse import row_scaled
from fe_dd.methods.protocol import Method, node_values


def blocks_by_colour(system: System, parts: Decomposition | None, overlap: int) -> list[NDArray]:
    """Return an array for each colour with the subdomain of each unknown, or -1 for none."""
    if parts is None:
        return [system.block_of]
    grown = Overlap(system, parts, max(overlap, 1), np.ones(len(parts), dtype=int), False)
    dofs, numbers = grown.members
    inside = grown.roles(dofs, numbers) == INSIDE if overlap else grown.owner[dofs] == numbers
    by_colour = np.full((grown.colours.max() + 1, len(system.free)), -1)
    by_colour[grown.colours[numbers[inside]], dofs[inside]] = numbers[inside]
    return list(np.where(system.free, by_colour, -1))


class Subproblem:
    """Solves M u' + w (A u + N(u)) = f(t) on some blocks, with all other unknowns given.

    Parameters
    ----------
    part
        The system that provides A and N.
    block_of
        The block of each unknown, or -1 if the unknown is given.
    weight
        The share w of each equation that this subproblem takes implicitly.
    method
        The unsplit method that solves it.

    Notes
    -----
    If the method is a `SequentialSplitting`, it takes its summands from the user's form, which
    amounts to w = 1 and f = b. That is the same equation wherever no other subproblem has a share.
    """

    def __init__(
        self, part: System, block_of: NDArray, weight: NDArray, method: Method, dt: float
    ) -> None:
        self._scratch, self._state = part.zeros(), part.zeros()
        self._dofs = np.flatnonzero(block_of < 0)
        self._forcing, self._given = Traces(len(weight)), Traces(len(self._dofs))
        self._system = replace(
            part,
            operator=Derived([part.operator], lambda matrix: row_scaled(matrix, weight)),
            nonlinear=part.nonlinear and _Weighted(part.nonlinear, weight, part.zeros()),
            load=_Forcing(self._forcing, part.zeros()),
            boundary=Given(self._dofs, self._given.at),
            block_of=block_of,
        )
        self.scheme = method.build(self._system, None, dt)
        self.grid = TimeGrid(tuple(self.scheme.nodes), 1)

    def term(self, iterate: NDArray, times: NDArray) -> NDArray:
        """Return w (A u + N(u)) for each row of the iterate, at the corresponding time."""
        rows, system = np.empty_like(iterate), self._system
        for row, values, t in zip(rows, iterate, times, strict=True):
            self._state.array[:] = values
            system.operator.at(t).mult(self._state, self._scratch)
            if system.nonlinear:
                system.nonlinear.add_to(self._scratch, 1.0, t, self._state)
            row[:] = self._scratch.array_r
        return rows

    def solve(self, u: PETSc.Vec, iterate: NDArray, forcing: NDArray, t: float, dt: float) -> None:
        """Step from u with f = `forcing`, and overwrite the iterate on this subproblem's blocks."""
        times = t + dt * self.grid.knots
        self._forcing.give(times, forcing)
        self._given.give(times, iterate[:, self._dofs])
        states = node_values(self.scheme, u.copy(self._state), t, dt)
        iterate[-len(states) :] = [one.array_r for one in states]


@dataclass
class _Forcing(Source):
    """The load f(t), interpolated between the rows that the iteration gives."""

    values: Traces
    vector: PETSc.Vec

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        for weight, t in rule:
            self.vector.array[:] = self.values.at(t)
            yield weight, self.vector


@dataclass
class _Weighted:
    """A nonlinear term with each equation multiplied by its weight."""

    term: Term
    weight: NDArray
    values: PETSc.Vec

    def add_to(self, out: PETSc.Vec, scale: float, t: float, *states: PETSc.Vec) -> None:
        self.values.set(0)
        self.term.add_to(self.values, scale, t, *states)
        out.array[:] += self.weight * self.values.array_r

    def jacobian(self, t: float, *states: PETSc.Vec, of: int = 0) -> PETSc.Mat:
        return row_scaled(self.term.jacobian(t, *states, of=of), self.weight)
