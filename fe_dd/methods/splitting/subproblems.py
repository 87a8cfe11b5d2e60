"""The subproblems of an iterative splitting: one part of the operator on one colour."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.error_norm import ErrorNorm, on_layout
from fe_dd.control.integrator import Integrator, State
from fe_dd.control.interpolation import PiecewiseLinear
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.assembly.caching import Derived
from fe_dd.discrete.data.loads import Source
from fe_dd.discrete.data.products import Rule
from fe_dd.discrete.subdomains.overlap import INSIDE, Overlap
from fe_dd.discrete.subdomains.parameter import Parameter
from fe_dd.discrete.subdomains.restricted import RestrictedSystem, restrict
from fe_dd.discrete.subdomains.time_grids import TimeGrid
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.nonlinear import Term
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.scatter import Scatter
from fe_dd.linalg.sparse import row_scaled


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
    """Solves M u' + w (A u + N(u)) = f(t) on one colour, with all other unknowns given.

    Its arguments and results have the layout of the whole system.

    Parameters
    ----------
    part
        The system that provides A and N.
    colour
        The subdomains, or None for the whole mesh.
    weight
        The share w of each equation that this subproblem takes implicitly, or None for all of it.
    scheme
        Sets the unsplit method up for a system.

    Notes
    -----
    If the method is a `SequentialSplitting`, it takes its summands from the user's form, which
    amounts to w = 1 and f = b. That is the same equation wherever no other subproblem has a share.
    """

    def __init__(
        self,
        part: System,
        colour: Colour | None,
        weight: NDArray | None,
        scheme: Callable[[System], Integrator],
    ) -> None:
        if colour:
            system: System = restrict(part, *colour)
            self._scatter: Scatter = colour.blocks
        else:
            system, everything = part, np.arange(*part.norm.layout.getOwnershipRange())
            self._scatter = Scatter(part.norm.layout, part.zeros(), everything)
        self._solved = self._scatter.only(system.free)
        if weight is not None:
            system = _weighted(system, self._scatter.restricted(weight))
        self._forcing = Parameter[Callable[[float], NDArray]](lambda t: np.zeros(1))
        self.system = replace(system, load=_Forcing(self._forcing, system.zeros()))
        self.integrator = scheme(self.system)
        self.grid = TimeGrid(tuple(self.integrator.nodes), 1)

    def init(self, u: PETSc.Vec, t: float) -> Any:
        """Return the memory of the unsplit method before its first step."""
        return self.integrator.init(self._restricted(u), t).memory

    def term(self, iterate: NDArray, times: NDArray) -> NDArray:
        """Return w (A u + N(u)) for each row of the iterate, at the corresponding time."""
        rows, system = np.empty_like(iterate), self.system
        for row, values, t in zip(rows, iterate, times, strict=True):
            term = system.operator.at(t) @ (u := self._restricted(values))
            if system.nonlinear:
                system.nonlinear.add_to(term, 1.0, t, u)
            row[:] = self._solved.extended(term.array_r)
        return rows

    def solve(
        self,
        start: State,
        interval: Interval,
        tolerance: ErrorNorm | None,
        iterate: NDArray,
        forcing: NDArray,
    ) -> Any:
        """Step with f = `forcing`, overwrite the iterate on this colour, and return the memory."""
        system, times = self.system, interval.t + interval.dt * self.grid.knots
        start, restricted = replace(start, u=self._restricted(start.u)), self._scatter.restricted
        with ExitStack() as arguments:
            arguments.enter_context(
                self._forcing.bound(PiecewiseLinear(times, restricted(forcing)))
            )
            if isinstance(system, RestrictedSystem):
                traces = PiecewiseLinear(times, restricted(iterate)[:, system.receivers])
                arguments.enter_context(system.receiving(traces))
            step = self.integrator.step(start, interval, on_layout(tolerance, system.norm))
        stages = step.stages or [step.state.u]
        for row, u in zip(iterate[-len(stages) :], stages, strict=True):
            row[:] = self._solved.extended(u.array_r, others=row)
        return step.state.memory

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
class _Forcing(Source):
    """The load f(t) that the iteration gives."""

    values: Parameter[Callable[[float], NDArray]]
    vector: PETSc.Vec

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        for weight, t in rule:
            self.vector.array[:] = self.values.value(t)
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
