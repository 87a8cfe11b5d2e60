"""The solution from one initial value, on a basis that grows until the tolerance is met."""

import math
from collections.abc import Callable
from copy import copy

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.data.segments import Segment, segments
from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, MethodError, StepError
from fe_dd.linalg.tolerance import Tolerance
from fe_dd.methods.protocol import History
from fe_dd.methods.rational_krylov.basis import Basis
from fe_dd.methods.rational_krylov.reduced import Reduced
from fe_dd.solvers.block_solver import BlockSolver

FIRST_SHIFT = 0.5  # the first gamma, in units of dt
# Once the projection has lasted for this many times gamma, gamma is multiplied by the growth.
_SHIFTS_SPANNED, _SHIFT_GROWTH = 64, 16
_FIRST_ROUNDS = 3
_MOST_SEGMENTS = 20_000  # a limit on the work, since all are integrated again as the basis grows
_DECAYED = 1e-3  # once u is below this fraction of its peak, the allowed error stops falling


class Projection:
    """Solves the projected equations from `start`, and grows the basis as the error requires.

    The error estimate is the difference between the fine solution, on the whole basis, and a coarse
    one on a basis with fewer rounds. Both are solved again from `start` whenever the basis grows,
    so the errors of the steps do not add up. A long time needs a large shift gamma. Each shift
    needs its own factors, so gamma rises seldom and by a large factor.

    Parameters
    ----------
    solver
        Returns the solver for M + gamma A, given gamma.
    shift
        The first gamma.
    weights
        The factor on the equations of each field.
    share
        The projection's share of the stepper's tolerance, if there is one.

    Attributes
    ----------
    edits
        The count of the user's edits for which the projection holds.
    round_off
        An estimate of the relative error from round-off, at the end of the last step.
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
        share: float,
    ) -> None:
        self._share = share
        self._system, self._tolerance, self._u = system, tolerance, u.copy()
        self.start, self.edits, self._weights = start, system.edits, weights
        self._solver, self._shifts = solver, list[float]()
        self._basis = Basis(system, solver(shift), weights, u, start)
        self._steps: list[tuple[float, float]] = []
        self._segments: list[Segment] = []
        self._latest: list[Segment] = []
        self.round_off = 0.0
        self._grow([shift] * _FIRST_ROUNDS)

    def advance(self, u: PETSc.Vec, t: float, dt: float) -> bool:
        """Set u to the solution at t + dt. Return False if a new projection is needed for that."""
        if len(self._segments) > _MOST_SEGMENTS:
            return False
        new = self._add_step(t, dt)
        self._integrate(new)
        while not self._is_accurate(u, t + dt):
            if self._basis.is_full:
                return False
            shift = self._shifts[-1]
            while t + dt - self.start > _SHIFTS_SPANNED * shift * (1 + 1e-9):
                shift *= _SHIFT_GROWTH
            self._grow([shift] * (1 + len(self._shifts) // 12))
        self._write(self._fine, u, t + dt)
        return True

    def interpolant(self) -> Callable[[float, PETSc.Vec], None]:
        """Return a function that writes u at any time of the last step, even after later steps."""
        (start, dt), first, last = self._steps[-1], self._at_step_start, copy(self._fine)

        def at(t: float, u: PETSc.Vec) -> None:
            reduced = last if t >= start + dt * (1 - 1e-10) else copy(first)
            if reduced is not last and t > start:
                reduced.integrate(self._segments_of(start, t - start))
            self._write(reduced, u, t)

        return at

    def history(self) -> History:
        """Return what is needed to build this projection again. See `replay`."""
        return {
            "u": self._u,
            "start": self.start,
            "steps": list(self._steps),
            "shifts": list(self._shifts),
            "weights": self._weights.tolist(),
        }

    def replay(self, u: PETSc.Vec, history: History) -> bool:
        """Repeat the rounds and the steps of a history, and return whether they end at u."""
        for t, dt in history["steps"]:
            self._add_step(t, dt)
        self._grow(history["shifts"][_FIRST_ROUNDS:])
        self._write(self._fine, again := u.duplicate(), t + dt)
        norm = self._system.norm
        return all(norm(again - u) <= self._tolerance * norm(u))

    def _add_step(self, t: float, dt: float) -> list[Segment]:
        """Record a step, and return its segments."""
        self._latest = new = self._segments_of(t, dt)
        self._steps.append((t, dt))
        self._segments += new
        return new

    def _segments_of(self, t: float, dt: float) -> list[Segment]:
        """Return the g_j over an interval, as piecewise polynomials."""
        basis, window = self._basis, self._system.jumps.signals.near(t, t + dt)
        return segments(basis.inputs, basis.round_off, t, dt, window, self._tolerance / 10)

    def _grow(self, shifts: list[float]) -> None:
        """Add a round for each shift, and solve both reduced systems again from the start."""
        basis = self._basis
        for shift in shifts:
            basis.grow(self._solver(shift))
        self._shifts += shifts
        self._system.stats.details["basis size"] = basis.size
        # A basis that needs many rounds gains less from each, so compare over more of them.
        fewer = basis.size_after(basis.rounds - max(2, basis.rounds // 8))
        self._fine, self._coarse = Reduced(basis, basis.size), Reduced(basis, fewer)
        self._integrate(self._segments[: len(self._segments) - len(self._latest)])
        self._integrate(self._latest)

    def _integrate(self, segments: list[Segment]) -> None:
        """Move the fine and the coarse solution over these segments."""
        self._at_step_start = copy(self._fine)
        for reduced in (self._fine, self._coarse):
            reduced.integrate(segments)

    def _is_accurate(self, u: PETSc.Vec, t: float) -> bool:
        """Return whether the fine and the coarse solution agree to the tolerance at time t."""
        self.round_off = self._fine.round_off(t - self.start)
        fine, coarse = self._fine, self._coarse.coordinates
        gaps = fine.coordinates - np.pad(coarse, (0, self._basis.size - len(coarse)))
        with np.errstate(over="ignore"):  # a small basis may be unstable, and is then enlarged
            gap = float(np.linalg.norm(gaps))
        if not math.isfinite(gap) and self._basis.is_full:
            raise StepError(NOT_FINITE)
        if accuracy := self._system.options.accuracy:
            return math.isfinite(gap) and self._meets_rtol(accuracy, gaps, u, t)
        size = max(fine.norm, _DECAYED * fine.peak)
        return bool(gap <= max(self._tolerance, min(self.round_off, 0.01)) * size < math.inf)

    def _meets_rtol(self, accuracy: Tolerance, gaps: NDArray, u: PETSc.Vec, t: float) -> bool:
        """Return whether the gaps meet the stepper's tolerance, or raise if round-off bars it."""
        self._write(self._fine, trial := u.duplicate(), t)
        if accuracy.ratios(1e-14 * self._u.array_r, trial, 1.0).max() > 1:
            raise MethodError(
                "u has decayed so far that RationalKrylov cannot meet atol, because of round-off. "
                "Use BDF."
            )
        if self.round_off > 10 * accuracy.rtol:
            raise MethodError(
                "the problem is so stiff that RationalKrylov cannot meet rtol, because of "
                "round-off. Use BDF, or replace a large penalty term by a DirichletBC."
            )
        return accuracy.ratios(self._basis.combination(gaps), trial, self._share).max() <= 1

    def _write(self, reduced: Reduced, u: PETSc.Vec, t: float) -> None:
        """Expand a reduced solution into u, with the exact Dirichlet values."""
        self._basis.expand(reduced.coordinates, reduced.inputs, u)
        u.array[self._system.boundary.dofs] = self._system.boundary.values(t)
