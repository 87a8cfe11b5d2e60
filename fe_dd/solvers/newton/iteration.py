"""One attempt of Newton's method, as the callbacks of a SNES solve."""

import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.errors import StepError
from fe_dd.linalg.norm import relative
from fe_dd.linalg.probing import Product
from fe_dd.solvers.guess import Guess
from fe_dd.solvers.newton.convergence import REASONS, Convergence, jacobian_serves
from fe_dd.solvers.newton.equation import Linearisation, Task
from fe_dd.solvers.newton.steep import Creep, Relaxation

_ABSENT = 1e-100  # the weight of a field that is still zero, and so has no scale
_LEFT = 1e-4, 0.5  # of the defect after a usual solve, without and with a tolerance
_PROBE = 1e-8  # a relative change in u that is well above round-off


class Attempt(NamedTuple):
    """A variant of Newton's method.

    Attributes
    ----------
    line_search
        PETSc's name for it, or None to leave SNES as the user has set it. With "none", a step from
        a new Jacobian is shortened by `Equation.fractions` instead.
    lags
        Whether a Jacobian is kept while it serves. If not, each iteration has the exact one.
    relaxes
        Whether the steps are shortened when they reverse, in place of `Equation.fractions`.
    """

    line_search: str | None
    lags: bool = False
    relaxes: bool = False


class Iteration:
    """The function, Jacobian, preconditioner and convergence test that SNES calls.

    SNES has the defect as its function, so its unknown z is minus the change in x. Each field of z
    and each equation is scaled to size one, so that line searches do not depend on units.

    Parameters
    ----------
    jacobian
        The Jacobian of an earlier solve, or None.

    Attributes
    ----------
    defect
        The defect at the last iterate.
    failure
        The message of a failed linear solve, or an empty string.
    jacobians
        The number of Jacobians used, including the old one.
    """

    def __init__(self, task: Task, attempt: Attempt, jacobian: Linearisation | None) -> None:
        self._task, self._attempt, self._norm = task, attempt, task.unknowns.norm
        self._x, self.defect = task.x.copy(), task.defect.copy()
        self.z, self._work, self.failure = self._norm.zeros(), self._norm.zeros(), ""
        self._is_start, self._is_exact, self._has_linearised = True, False, False
        self._relaxation = Relaxation()
        self.jacobians = int(jacobian is not None)
        self.jacobian = jacobian or self._linearise()
        scales = self.jacobian.scaling.scales(task.sizes, self._norm(task.defect))
        self._scales = np.where(scales > 0, scales, 1 / _ABSENT)
        self._columns = self._scales.take(self._norm.fields)
        self._rows = self.jacobian.scaling.weights(scales)
        if not attempt.lags:  # line searches have absolute tolerances
            self._rows /= self._residual().max() or 1
        self._rows[self._rows == 0] = _ABSENT
        self._creep = Creep(task) if task.unknowns.has_roots else None
        self.convergence = Convergence(task, self._residual(), gives_up=attempt.lags)

    def start_from(self, guess: Guess) -> None:
        """Move to the change that earlier solves predict, if it gains as much as an iteration."""
        task = self._task
        if jacobian_serves(guess.fill(self.defect, self.z), 1.0):
            self.z.array[:] /= -self._columns
            task.unknowns.defect(task.equation, self._moved_by(self.z), self.defect)
            if jacobian_serves(math.hypot(*self._residual()), math.hypot(*self.convergence.first)):
                return
        self.z.set(0)
        task.x.copy(self._x)
        task.defect.copy(self.defect)

    def change(self) -> PETSc.Vec:
        """Return the last iterate minus the first."""
        np.multiply(self.z.array_r, self._columns, out=self._work.array)
        self._work.scale(-1.0)
        return self._work

    def function(self, _: PETSc.SNES, z: PETSc.Vec, out: PETSc.Vec) -> None:
        if not self._is_start:
            self._task.unknowns.defect(self._task.equation, self._moved_by(z), self.defect)
        self._is_start = False
        np.multiply(self.defect.array_r, self._rows, out=out.array)

    def update_jacobian(self, _: PETSc.SNES, z: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if not self._is_exact and (self.convergence.needs_jacobian or not self._attempt.lags):
            self._moved_by(z)
            try:
                self.jacobian = self._linearise()
            except StepError as error:  # an exception would leave SNES's vectors locked
                self.failure = str(error)

    def test(self, snes: PETSc.SNES, *_: object) -> int:
        moved = self._scales * self._norm(snes.getSolution())
        is_creeping = bool(self._creep and self._creep.goes_on(self._x, self.defect))
        reason = self.convergence.test(snes, self.defect, moved, self.jacobian, is_creeping)
        if reason > 0 and not self._has_linearised and self._is_too_stiff():
            self.convergence.needs_jacobian = True
            return REASONS.ITERATING
        return reason

    def apply(self, _: PETSc.PC, scaled: PETSc.Vec, z: PETSc.Vec) -> None:
        """Compute the scaled Newton correction. SNES calls this as its preconditioner."""
        np.divide(scaled.array_r, self._rows, out=self._work.array)
        try:
            if not self.failure:
                self._solve(self._work, z)
        except StepError as error:
            self.failure = str(error)
        z.array[:] /= np.nan if self.failure else self._columns
        if self._attempt.relaxes:
            self._relaxation.shorten(z)
        self._is_exact = False

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, out: PETSc.Vec) -> None:
        self._multiply(self.jacobian.matrix.mult, z, self._columns, out, self._rows)

    def multTranspose(self, _: PETSc.Mat, z: PETSc.Vec, out: PETSc.Vec) -> None:
        self._multiply(self.jacobian.matrix.multTranspose, z, self._rows, out, self._columns)

    def _solve(self, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        task, jacobian = self._task, self.jacobian
        step.set(0)
        jacobian.solve(rhs, step, task.sizes, task.tolerance.unseen if task.tolerance else None)
        self.convergence.note(step, self._is_exact)
        is_limited = self._attempt.line_search == "none" and not self._attempt.relaxes
        if is_limited and self._is_exact and jacobian.matrix:
            fractions = task.equation.fractions(self._x, step, jacobian.matrix)
            step.array[:] *= fractions
        task.equation.stop_before_poles(self._x, step)

    def _is_too_stiff(self) -> bool:
        """Return whether an old Jacobian holds unknowns in place, as after a penalty has let go.

        Their corrections then look converged. A defect that is left is either that or round-off,
        and a magnified correction tells which.
        """
        task, norm = self._task, self._norm
        left = norm.largest(self.defect)
        if not (is_left := left > _LEFT[bool(task.tolerance)] * norm.largest(task.defect)).any():
            return False
        self.jacobian.solve(self.defect, step := norm.zeros(), 0 * task.sizes, None)
        factor = max(_PROBE / (relative(norm.largest(step), self._scales) or 1), 1)
        task.unknowns.defect(task.equation, self._x + factor * step, moved := norm.zeros())
        return bool((norm.largest(moved - self.defect) < 0.1 * factor * left)[is_left].any())

    def _residual(self) -> NDArray:
        return self._norm(self._rows * self.defect.array_r)

    def _multiply(
        self, product: Product, z: PETSc.Vec, before: NDArray, out: PETSc.Vec, after: NDArray
    ) -> None:
        free = self._task.unknowns.free
        self._work.array[:] = z.array_r * before * free
        product(self._work, out)
        out.array[:] *= after * free

    def _moved_by(self, z: PETSc.Vec) -> PETSc.Vec:
        np.multiply(z.array_r, self._columns, out=self._x.array)
        self._x.aypx(-1.0, self._task.x)
        return self._x

    def _linearise(self) -> Linearisation:
        """Return a new Jacobian. Only the first in an attempt that lags may be approximate."""
        must_be_exact = self._has_linearised or not self._attempt.lags
        self._is_exact = self._has_linearised = True
        self.jacobians += 1
        return self._task.linearise(self._x, must_be_exact)
