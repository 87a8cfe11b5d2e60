"""The subproblems of an iterative splitting: one part of the operator on one colour."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.error_norm import ErrorNorm, on_layout
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.control.interpolation import PiecewiseLinear
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.assembly.caching import Derived
from fe_dd.discrete.data.loads import Evaluated, Sources
from fe_dd.discrete.subdomains.overlap import INSIDE, Overlap
from fe_dd.discrete.subdomains.parameter import Parameter
from fe_dd.discrete.subdomains.restricted import RestrictedSystem, restrict
from fe_dd.discrete.subdomains.time_grids import TimeGrid
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.nonlinear import Term
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.scatter import Scatter
from fe_dd.linalg.sparse import row_scaled

Forcing = Callable[[float], NDArray | float]


class Colour(NamedTuple):
    """Subdomains that share no unknown, as the arguments of `restrict`."""

    blocks: Blocks
    solved: NDArray


def colours_in(system: System, parts: Decomposition, overlap: int) -> list[Colour]:
    grown = Overlap(system, parts, max(overlap, 1), np.ones(len(parts), dtype=int), False)
    colours = []
    for colour in np.unique(grown.colours):
        dofs, numbers = (side[grown.colours[grown.members[1]] == colour] for side in grown.members)
        inside = grown.roles(dofs, numbers) == INSIDE if overlap else grown.owner[dofs] == numbers
        blocks = Blocks(system.norm, dofs, numbers)
        colours.append(Colour(blocks, blocks.deliver(dofs, numbers, inside)))
    return colours


class Subproblem:
    """Solves M u' + w (A u + N(u)) = b - f(t) on one colour, with all other unknowns given.

    Its arguments and results have the layout of the whole system.

    Parameters
    ----------
    part
        The system that provides A, N and b.
    colour
        The subdomains, or None for the whole mesh.
    weight
        The share w of each equation that this subproblem takes implicitly, or None for all of it.
    scheme
        Sets the unsplit method up for a system.

    Notes
    -----
    If the method is a `SequentialSplitting`, it takes its summands from the user's form, which
    amounts to w = 1 and f = 0. That is the same equation wherever no other subproblem has a share.
    """

    def __init__(
        self,
        part: System,
        colour: Colour | None,
        weight: NDArray | None,
        scheme: Callable[[System], Integrator],
    ) -> None:
        system: System
        if colour:
            system = restrict(part, *colour)
            self._scatter: Scatter = colour.blocks
            self._known = colour.blocks.only(
                colour.solved | ~colour.blocks.restricted(part.free).astype(bool)
            )
        else:
            system, everything = part, np.arange(*part.norm.layout.getOwnershipRange())
            self._scatter = self._known = Scatter(part.norm.layout, part.zeros(), everything)
        if weight is not None:
            system = _weighted(system, self._scatter.restricted(weight))
        zeros = np.zeros(len(part.free))
        self._forcing = Parameter[Forcing](lambda t: 0.0)
        others = Evaluated(lambda t: self._restricted(zeros - self._forcing.value(t)))
        self.system = replace(system, load=Sources(system.load, others))
        self.integrator = scheme(self.system)
        self.grid = TimeGrid(tuple(self.integrator.nodes), 1)

    def init(self, u: PETSc.Vec, t: float) -> Any:
        """Return the memory of the unsplit method before its first step."""
        return self.integrator.init(self._restricted(u), t).memory

    def term(self, values: NDArray, t: float) -> NDArray:
        """Return w (A u + N(u)) for the given values of u, with zeros outside this colour."""
        term = self.system.operator.at(t) @ (u := self._restricted(values))
        if self.system.nonlinear:
            self.system.nonlinear.add_to(term, 1.0, t, u)
        return self._known.extended(term.array_r)

    def solve(
        self,
        start: State,
        interval: Interval,
        tolerance: ErrorNorm | None,
        iterate: PiecewiseLinear,
        forcing: Forcing,
    ) -> tuple[PiecewiseLinear, Step]:
        """Step with f = `forcing`, and return the iterate with its new values and the step."""
        system, times, rows = self.system, iterate.times, iterate.rows
        start = replace(start, u=self._restricted(start.u))
        with ExitStack() as arguments:
            arguments.enter_context(self._forcing.bound(forcing))
            if isinstance(system, RestrictedSystem):
                traces = self._scatter.restricted(rows)[:, system.receivers]
                arguments.enter_context(system.receiving(PiecewiseLinear(times, traces)))
            step = self.integrator.step(start, interval, on_layout(tolerance, system.norm))
        stages, rows = step.stages or [step.state.u], rows.copy()
        for row, u in zip(rows[-len(stages) :], stages, strict=True):
            row[:] = self._known.extended(u.array_r, others=row)
        return PiecewiseLinear(times, rows), step

    def _restricted(self, values: PETSc.Vec | NDArray) -> PETSc.Vec:
        return self.system.norm.vector(self._scatter.restricted(values))


def _weighted(system: System, weight: NDArray) -> System:
    """Return the system with each equation of A u + N(u) multiplied by its weight."""
    return replace(
        system,
        operator=Derived([system.operator], lambda matrix: row_scaled(matrix, weight)),
        nonlinear=system.nonlinear and _Weighted(system.nonlinear, weight, system.zeros()),
    )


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
