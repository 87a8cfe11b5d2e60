"""Solves y = sweep(y) for a distributed array: plainly, by GMRES, or by Anderson mixing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.arguments import one_of
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError, StepError
from fe_dd.solvers.newton import raising_python_errors

Sweep = Callable[[NDArray], NDArray]

_DIVERGED = 1e8
_RESTART = 100


def check_acceleration(acceleration: str | None, iterations: int | None) -> None:
    one_of("acceleration", acceleration, (None, "gmres", "anderson", "none"))
    if iterations and acceleration not in (None, "none"):
        raise FeDDError("iterations counts plain sweeps: leave acceleration out, or use tol.")


@dataclass
class FixedPoint:
    """The iteration and its stopping rule. Each solve adds its residuals to `stats.history`.

    A residual is the root mean square of sweep(y) - y. It must fall below `tol` times the larger
    of the solution and the first residual, so a solution that is zero is no obstacle.

    Attributes
    ----------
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
        is_linear = not self.system.nonlinear
        if not self.iterations:
            self.system.tolerances["the sweeps"] = self.tol
        if self.acceleration is None:
            self.acceleration = "none" if self.iterations else "gmres" if is_linear else "anderson"
        if self.acceleration == "gmres" and not is_linear:
            raise FeDDError("GMRES needs a linear problem. Leave acceleration out.")

    def solve(
        self,
        sweep: Sweep,
        y: NDArray,
        size: float,
        linear_part: Sweep | None = None,
        preconditioner: Any = None,
    ) -> NDArray:
        """From a guess y and the size of u.

        Parameters
        ----------
        linear_part
            sweep(y) - sweep(0), if there is a better way than subtracting.
        """
        if self.iterations:
            return self._repeat(sweep, y, self.iterations - 1, preconditioner)
        if self.acceleration == "gmres":
            return self._gmres(sweep, linear_part, y, size, preconditioner)
        if self.acceleration == "anderson":
            return self._anderson(sweep, y, size)
        return self._iterate(sweep, y, size, preconditioner)

    def norm(self, values: NDArray) -> float:
        totals = np.array([values @ values, len(values)])
        self.system.comm.Allreduce(MPI.IN_PLACE, totals)
        return math.sqrt(totals[0] / max(totals[1], 1))

    def _repeat(self, sweep: Sweep, y: NDArray, count: int, preconditioner: Any) -> NDArray:
        """A fixed number of sweeps, which must not make things worse."""
        history = self._new_history()
        for _ in range(count):
            residual = sweep(y) - y
            self._note(history, self.norm(residual))
            y = y + self._preconditioned(preconditioner, residual)
        if count > 2 and history[-1] > 2 * max(history[0], 1e-12 * self.norm(y)):
            raise self._failure(history)
        return y

    def _iterate(self, sweep: Sweep, y: NDArray, size: float, preconditioner: Any) -> NDArray:
        history = self._new_history()
        while True:
            residual = sweep(y) - y
            self._note(history, self.norm(residual))
            # A slow iteration is much further from its limit than one sweep moves it.
            rate = min((history[-1] / history[-3]) ** 0.5, 0.999) if len(history) > 2 else 0.5
            scale = max(size, history[0], self.norm(y))
            if history[-1] <= max(self.tol * (1 - rate), 2e-15) * scale:
                return y
            self._require_progress(history)
            y = y + self._preconditioned(preconditioner, residual)

    def _gmres(
        self,
        sweep: Sweep,
        linear_part: Sweep | None,
        y: NDArray,
        size: float,
        preconditioner: Any = None,
    ) -> NDArray:
        history, comm = self._new_history(), self.system.comm
        answer = sweep(y)
        residual = self._vector(answer - y)
        self._note(history, self.norm(residual.array_r))
        target = self.tol * max(size, history[0], self.norm(y))
        if history[0] <= target:
            return y
        root = math.sqrt(residual.size)
        scale = root * target / self.tol  # a unit vector would drown in round-off beside a large y
        operator = _MinusSweep(linear_part or (lambda x: (sweep(y + scale * x) - answer) / scale))
        matrix = PETSc.Mat().createPython((residual.sizes,) * 2, operator, comm)
        ksp, correction = PETSc.KSP().create(comm), residual.duplicate()
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.getPC().setType("python" if preconditioner else "none")
        if preconditioner:
            ksp.getPC().setPythonContext(preconditioner)
        ksp.setTolerances(rtol=0, atol=target * root, max_it=self.most - 1)
        ksp.setConvergenceHistory()
        try:
            with raising_python_errors():
                ksp.solve(residual, correction)
            history += (ksp.getConvergenceHistory()[1:] / root).tolist()
            if ksp.getConvergedReason() < 0:
                self._note(history, history.pop())
                raise self._failure(history)
        finally:
            ksp.destroy(), matrix.destroy()
        return y + correction.array_r

    def _anderson(self, sweep: Sweep, y: NDArray, size: float) -> NDArray:
        history, x, scale = self._new_history(), self._vector(y), max(size, self.norm(y))
        snes = PETSc.SNES().create(self.system.comm)
        snes.setType("anderson")

        def residual(_: PETSc.SNES, traces: PETSc.Vec, out: PETSc.Vec) -> None:
            out.array[:] = traces.array_r - sweep(traces.array_r.copy())
            self._note(history, self.norm(out.array_r))

        def test(*_: object) -> int:
            if history[-1] <= self.tol * max(scale, history[0]):
                return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS
            self._require_progress(history)
            return PETSc.SNES.ConvergedReason.ITERATING

        snes.setFunction(residual, x.duplicate())
        snes.setConvergenceTest(test)
        snes.setTolerances(max_it=self.most + 1)
        try:
            with raising_python_errors():
                snes.solve(None, x)
            if snes.getConvergedReason() <= 0:
                raise self._failure(history)
        finally:
            snes.destroy()
        return x.array_r.copy()

    def _new_history(self) -> list[float]:
        self.system.stats.history.append([])
        return self.system.stats.history[-1]

    def _note(self, history: list[float], residual: float) -> None:
        history.append(residual)
        if not math.isfinite(residual):
            raise StepError(self.system.cause_of_nan())

    def _require_progress(self, history: list[float]) -> None:
        if len(history) >= self.most or history[-1] > _DIVERGED * history[0]:
            raise self._failure(history)

    def _failure(self, history: list[float]) -> StepError:
        return StepError(
            f"the iteration did not converge: in {len(history)} sweeps its residual went from "
            f"{history[0]:.2g} to {history[-1]:.2g}. {self.advice}"
        )

    def _vector(self, values: NDArray) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((len(values), None), comm=self.system.comm)
        vector.array[:] = values
        return vector

    def _preconditioned(self, preconditioner: Any, residual: NDArray) -> NDArray:
        if not preconditioner:
            return residual
        correction = self._vector(residual)
        preconditioner.apply(None, self._vector(residual), correction)
        return correction.array_r.copy()


class _MinusSweep:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = x.array_r - self._sweep(x.array_r.copy())
