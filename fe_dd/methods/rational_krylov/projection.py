"""The solution from one initial value, on a basis that grows as the error asks for it."""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, StepError
from fe_dd.methods.protocol import History
from fe_dd.methods.rational_krylov.basis import Basis
from fe_dd.methods.rational_krylov.reduced import Reduced
from fe_dd.methods.rational_krylov.signals import Segment, segments
from fe_dd.solvers.block_solver import BlockSolver

FIRST_SHIFT = 0.5  # gamma, in steps
_OUTGROWN, _GROWTH = 64, 16  # after a time of so many gammas, gamma rises by this factor
_FIRST_ROUNDS = 3
_MOST_SEGMENTS = 20_000  # all are gone through again whenever the basis grows
_DECAYED = 1e-3  # of its peak. Below that, the error need not fall along with u.


class Projection:
    """The error is taken to be the gap to the solution on a basis with fewer rounds.

    Both are solved again from `start` whenever the basis grows, so errors do not add up. A
    long time needs a large shift, but each shift needs its own factors, so it rises in leaps.
    """

    def __init__(
        self,
        system: System,
        solver: Callable[[float], BlockSolver],
        shift: float,
        tolerance: float,
        weights: NDArray,
        u: PETSc.Vec,
        start: float,
    ) -> None:
        self._system, self._tolerance, self._u = system, tolerance, u.copy()
        self.start, self.edits, self._weights = start, system.edits, weights
        self._solver, self._shifts = solver, list[float]()
        self._basis = Basis(system, solver(shift), weights, u, start)
        self._steps: list[tuple[float, float]] = []
        self._segments: list[Segment] = []
        self.round_off = 0.0
        self._grow([shift] * _FIRST_ROUNDS)

    def advance(self, u: PETSc.Vec, t: float, dt: float) -> bool:
        """Overwrite u with the solution at t + dt, unless the basis is too small for that."""
        if len(self._segments) > _MOST_SEGMENTS:
            return False
        new = self._add_step(t, dt)
        self._follow(new)
        while not self._is_accurate(t + dt):
            if self._basis.is_full:
                return False
            shift = self._shifts[-1]
            while t + dt - self.start > _OUTGROWN * shift * (1 + 1e-9):
                shift *= _GROWTH
            self._grow([shift] * (1 + len(self._shifts) // 12))
        self._write(u, t + dt)
        return True

    def history(self) -> History:
        return {
            "u": self._u,
            "start": self.start,
            "steps": list(self._steps),
            "shifts": list(self._shifts),
            "weights": self._weights.tolist(),
        }

    def leads_to(self, u: PETSc.Vec, history: History) -> bool:
        """Take the steps of a history again, and say whether they end at u."""
        for t, dt in history["steps"]:
            self._add_step(t, dt)
        self._grow(history["shifts"][_FIRST_ROUNDS:])
        self._write(again := u.duplicate(), t + dt)
        norm = self._system.norm
        return all(norm(again - u) <= self._tolerance * norm(u))

    def _add_step(self, t: float, dt: float) -> list[Segment]:
        new = segments(self._basis.factors, t, dt, self._tolerance / 10)
        self._steps.append((t, dt))
        self._segments += new
        return new

    def _grow(self, shifts: list[float]) -> None:
        basis = self._basis
        for shift in shifts:
            basis.grow(self._solver(shift))
        self._shifts += shifts
        self._system.stats.details["basis size"] = basis.size
        # Where more rounds are needed, each gains less.
        fewer = basis.size_after(basis.rounds - max(2, basis.rounds // 8))
        self._fine, self._coarse = Reduced(basis, basis.size), Reduced(basis, fewer)
        self._follow(self._segments)

    def _follow(self, segments: list[Segment]) -> None:
        for reduced in (self._fine, self._coarse):
            reduced.follow(segments)

    def _is_accurate(self, t: float) -> bool:
        self.round_off = self._fine.round_off(t - self.start)
        fine, coarse = self._fine, self._coarse.coordinates
        gap = np.linalg.norm(fine.coordinates - np.pad(coarse, (0, self._basis.size - len(coarse))))
        if not math.isfinite(gap) and self._basis.is_full:
            raise StepError(NOT_FINITE)
        size = max(fine.norm, _DECAYED * fine.peak)
        return bool(gap <= max(self._tolerance, min(self.round_off, 0.01)) * size < math.inf)

    def _write(self, u: PETSc.Vec, t: float) -> None:
        self._basis.expand(self._fine.coordinates, self._fine.inputs, u)
        u.array[self._system.boundary.dofs] = self._system.boundary.values(t)
