"""Solves y = sweep(y) by plain iteration, by GMRES or by Anderson acceleration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.arguments import one_of
from fe_dd.control.breakpoints import Interval
from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, FeDDError, StepError
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.solvers.krylov import gmres, raising_python_errors

Sweep = Callable[[NDArray], NDArray]

_DIVERGENCE_RATIO = 1e8
_SLACK = 0.02  # the target residual, as a fraction of the error that a step may make
# A field counts as at least this fraction of its scale, or round-off would prevent convergence.
_NOISE = 1e-4


def check_acceleration(acceleration: str | None, iterations: int | None) -> None:
    one_of("acceleration", acceleration, (None, "gmres", "anderson", "none"))
    if iterations and acceleration not in (None, "none"):
        raise FeDDError("iterations counts plain sweeps: leave acceleration out, or use tol.")


class SweepMap(NamedTuple):
    """The map whose fixed point is sought.

    Attributes
    ----------
    sweep
        Returns sweep(y), and the largest magnitude that each field of u has reached in it.
    fields
        The field of each entry of y.
    linear_part
        Returns sweep(y) - sweep(0), if there is a better way than subtracting.
    """

    sweep: Callable[[NDArray], tuple[NDArray, NDArray]]
    fields: NDArray
    linear_part: Sweep | None = None


@dataclass
class FixedPoint:
    """The iteration and its stopping rule. Each solve adds its residuals to `stats.history`.

    A residual is the root mean square of sweep(y) - y, with every field scaled to the size of the
    largest. It must fall below `tol` times the larger of the solution and the first residual, so
    the iteration also converges to a zero solution. If the time steps have a tolerance, a fraction
    of that replaces `tol`. The caller makes one more sweep from the result, which is
    included in `stats.iterations`.

    Attributes
    ----------
    most
        The largest number of sweeps.
    advice
        What to tell the user if the iteration fails.
    iterations
        A fixed number of sweeps, of which the caller makes the last.
    """

    system: System
    tol: float
    most: int
    advice: str
    iterations: int | None
    acceleration: str | None

    def __post_init__(self) -> None:
        is_linear = self.system.is_linear
        self._scaling: tuple[int, Scaling] | None = None
        if self.acceleration is None:
            self.acceleration = "none" if self.iterations else "gmres" if is_linear else "anderson"
        if self.acceleration == "gmres" and not is_linear:
            raise FeDDError('acceleration="gmres" needs a linear problem. Leave acceleration out.')

    def _weights(self, sizes: NDArray, t: float, dt: float) -> NDArray:
        """Return the factors that bring fields of the given sizes to the size of the largest."""
        if len(sizes) == 1:
            return np.ones(1)
        if not self._scaling or self._scaling[0] != self.system.edits:
            self._scaling = self.system.edits, self.system.scaling(t, dt)
        scales = np.maximum(sizes, _NOISE * self._scaling[1].scales(sizes))
        return np.divide(scales.max(), scales, out=np.full(len(sizes), 1e-100), where=scales > 0)

    def solve(
        self,
        problem: SweepMap,
        y: NDArray,
        sizes: NDArray,
        interval: Interval,
        tolerance: InnerTolerance | None,
        preconditioner: Sweep | None = None,
    ) -> NDArray:
        """Return the fixed point, starting from the guess y.

        `sizes` has the largest magnitude of each field of u at the start of the interval.
        """
        history, stats = list[float](), self.system.stats
        stats.history.append(history)
        stats.iterations += 1
        if self.iterations == 1:
            return y
        stats.iterations += 1
        answer, reached = problem.sweep(y)
        of_fields = self._weights(np.maximum(sizes, reached), interval.t, interval.dt)
        weights = of_fields[problem.fields]

        def weighted(function: Sweep, is_sweep: bool = True) -> Sweep:
            def apply(z: NDArray) -> NDArray:
                stats.iterations += is_sweep
                return weights * function(z / weights)

            return apply

        sweep, goal = weighted(lambda y: problem.sweep(y)[0]), self._goal(of_fields, tolerance)
        iteration = _Iteration(self, sweep, history, max(sizes * of_fields), len(y), goal)
        z, residual = weights * y, weights * (answer - y)
        iteration.note(residual)
        precondition = preconditioner and weighted(preconditioner, is_sweep=False)
        if self.acceleration == "gmres":
            linear = problem.linear_part and weighted(problem.linear_part)
            return iteration.gmres(z, residual, linear, precondition) / weights
        if self.acceleration == "anderson":
            return iteration.anderson(z, residual) / weights
        return iteration.plain(z, residual, precondition or np.asarray) / weights

    def _goal(self, weights: NDArray, accuracy: InnerTolerance | None) -> float | None:
        """Return the target residual under error control, or None if `tol` applies."""
        if not (accuracy and accuracy.allowed.any()):
            return None
        known = (accuracy.allowed > 0) & (weights > 1e-100)
        return _SLACK * (accuracy.allowed * weights)[known].min() if known.any() else None


class _Iteration:
    """One solve. `plain`, `gmres` and `anderson` each start from a guess y and its residual."""

    def __init__(
        self,
        rule: FixedPoint,
        sweep: Sweep,
        history: list[float],
        size: float,
        length: int,
        goal: float | None,
    ) -> None:
        self._goal = goal
        self._rule, self._sweep, self._history, self._size = rule, sweep, history, size
        self._norm = Norm(np.zeros(length, np.int8), 1, rule.system.comm)

    def note(self, residual: NDArray) -> None:
        self._history.append(float(self._norm(residual)[0]))
        if not math.isfinite(self._history[-1]):
            raise StepError(NOT_FINITE)

    def plain(self, y: NDArray, residual: NDArray, precondition: Sweep) -> NDArray:
        history, count = self._history, self._rule.iterations
        while count or not self._has_converged(y):
            y = y + precondition(residual)
            if count and len(history) == count - 1:
                # A fixed number of sweeps must not make things worse.
                if count > 3 and history[-1] > 2 * max(history[0], 1e-12 * self._norm(y)[0]):
                    raise self._failure()
                break
            self.note(residual := self._sweep(y) - y)
        return y

    def gmres(
        self, y: NDArray, residual: NDArray, linear: Sweep | None, preconditioner: Sweep | None
    ) -> NDArray:
        rule, root = self._rule, math.sqrt(self._norm.lengths[0])
        if self._history[0] <= (tol := self._tol(scale := self._scale(y))) * scale:
            return y
        # Differences of sweeps use a perturbation of the size of y, to limit cancellation.
        length, answer = root * scale, y + residual

        def multiply(x: NDArray) -> NDArray:
            return x - (linear(x) if linear else (self._sweep(y + length * x) - answer) / length)

        correction, residuals, reason = gmres(
            multiply, residual, self._norm.comm, preconditioner, tol * length, rule.most - 1
        )
        self._history += (residuals[1:] / root).tolist()
        if reason < 0:
            raise self._failure() if np.isfinite(residuals).all() else StepError(NOT_FINITE)
        return y + correction

    def anderson(self, y: NDArray, first: NDArray) -> NDArray:
        x, snes, scale = self._norm.zeros(), PETSc.SNES().create(self._norm.comm), self._scale(y)
        x.array[:], known = y, [first]

        def residual(_: PETSc.SNES, traces: PETSc.Vec, out: PETSc.Vec) -> None:
            if not known:
                known.append(self._sweep(traces.array_r.copy()) - traces.array_r)
                self.note(known[0])
            out.array[:] = -known.pop()

        def test(*_: object) -> int:
            if self._history[-1] <= self._tol(scale) * scale:
                return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS
            self._require_progress()
            return PETSc.SNES.ConvergedReason.ITERATING

        snes.setType("anderson")
        snes.setFunction(residual, x.duplicate())
        snes.setConvergenceTest(test)
        snes.setTolerances(max_it=self._rule.most + 1)
        try:
            with raising_python_errors():
                snes.solve(None, x)
            if snes.getConvergedReason() <= 0:
                raise self._failure()
        finally:
            snes.destroy()
        return x.array_r.copy()

    def _tol(self, scale: float) -> float:
        return self._rule.tol if self._goal is None else max(self._goal / (scale or 1), 1e-13)

    def _scale(self, y: NDArray) -> float:
        return max(self._size, self._history[0], float(self._norm(y)[0]))

    def _has_converged(self, y: NDArray) -> bool:
        """Return whether the error, estimated as residual / (1 - contraction rate), is small."""
        history = self._history
        rate = min((history[-1] / history[-3]) ** 0.5, 0.999) if len(history) > 2 else 0.5
        scale = self._scale(y)
        if history[-1] <= max(self._tol(scale) * (1 - rate), 2e-15) * scale:
            return True
        self._require_progress()
        return False

    def _require_progress(self) -> None:
        history = self._history
        if len(history) >= self._rule.most or history[-1] > _DIVERGENCE_RATIO * history[0]:
            raise self._failure()

    def _failure(self) -> StepError:
        history = self._history
        return StepError(
            f"the iteration did not converge: in {len(history)} sweeps its residual went from "
            f"{history[0]:.2g} to {history[-1]:.2g}. {self._rule.advice}"
        )
