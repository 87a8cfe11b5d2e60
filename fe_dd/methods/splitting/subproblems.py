"""The pieces of an iterative splitting: one part of the operator on one colour of subdomains."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.caching import Cached, Derived
from fe_dd.discrete.data import Rule
from fe_dd.discrete.nonlinear import Nonlinear
from fe_dd.discrete.overlap import INSIDE, Overlap
from fe_dd.discrete.system import System
from fe_dd.discrete.time_grids import TimeGrid, Traces
from fe_dd.methods.protocol import Method


def regions(system: System, parts: Decomposition | None, overlap: int) -> list[NDArray]:
    """For each colour, the subdomain of each unknown, or -1 outside of them."""
    if parts is None:
        return [system.block_of]
    cover = Overlap(system, parts, max(overlap, 1), np.ones(len(parts), dtype=int), False)
    dofs, numbers = cover.members
    inside = cover.roles(dofs, numbers) == INSIDE if overlap else cover.owner[dofs] == numbers
    by_colour = np.full((cover.colours.max() + 1, len(system.free)), -1)
    by_colour[cover.colours[numbers[inside]], dofs[inside]] = numbers[inside]
    return list(np.where(system.free, by_colour, -1))


class Piece:
    """M u' + w (A u + N(u)) = f(t) on some blocks, with the other unknowns given.

    Parameters
    ----------
    part
        The system whose A and N are meant.
    weight
        w: the share of each equation that this piece takes implicitly.
    """

    def __init__(
        self, part: System, block_of: NDArray, weight: NDArray, method: Method, dt: float
    ) -> None:
        self._weight, self._scratch, self._state = part.zeros(), part.zeros(), part.zeros()
        self._weight.array[:] = weight
        self.dofs, self._part = np.flatnonzero(block_of < 0), part
        self._forcing = self._given = Traces(np.zeros(0), np.zeros(0))
        self.system = part.replaced(
            operator=self.weighted(part.operator),
            nonlinear=part.nonlinear and _Weighted(part.nonlinear, self),
            load=self,
            boundary=self,
            block_of=block_of,
        )
        self.scheme = method.build(self.system, None, dt)
        self.grid = TimeGrid(tuple(self.scheme.nodes), 1)

    def weighted(self, matrix: Cached[PETSc.Mat]) -> Cached[PETSc.Mat]:
        def scale_rows(rows: PETSc.Mat) -> PETSc.Mat:
            rows = rows.copy()
            rows.diagonalScale(self._weight)
            return rows

        return Derived([matrix], scale_rows)

    def add_weighted(self, out: PETSc.Vec, vector: PETSc.Vec) -> None:
        vector.pointwiseMult(vector, self._weight)
        out.axpy(1.0, vector)

    def term(self, iterate: NDArray, times: NDArray) -> NDArray:
        """w (A u + N(u)) at each time."""
        rows, system = np.empty_like(iterate), self.system
        for row, values, t in zip(rows, iterate, times, strict=True):
            self._state.array[:] = values
            system.operator.at(t).mult(self._state, self._scratch)
            if system.nonlinear:
                system.nonlinear.add_to(self._scratch, 1.0, self._state, t)
            row[:] = self._scratch.array_r
        return rows

    def solve(self, u: PETSc.Vec, iterate: NDArray, forcing: NDArray, t: float, dt: float) -> None:
        """Replace the iterate, which has a row for each knot, on this piece's blocks."""
        times = t + dt * self.grid.knots
        self._forcing, self._given = Traces(times, forcing), Traces(times, iterate[:, self.dofs])
        state = u.copy()
        self.scheme.step(state, t, dt)
        states = getattr(self.scheme, "node_values", (state,))
        iterate[-len(states) :] = [one.array_r for one in states]

    def values(self, t: float) -> NDArray:
        """As the boundary of the piece's system."""
        return self._given.at(t)

    def add_to(self, out: PETSc.Vec, rule: Rule) -> None:
        """As its load."""
        for weight, t in rule:
            out.array[:] += weight * self._forcing.at(t)


class _Weighted:
    def __init__(self, nonlinear: Nonlinear, piece: Piece) -> None:
        self._nonlinear, self._piece = nonlinear, piece
        self.jacobian, self.linearise = piece.weighted(nonlinear.jacobian), nonlinear.linearise

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        values = out.duplicate()
        values.set(0)
        self._nonlinear.add_to(values, scale, u, t)
        self._piece.add_weighted(out, values)
