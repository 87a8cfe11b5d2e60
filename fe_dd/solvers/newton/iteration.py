"""The callbacks of one SNES solve."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.errors import StepError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import Product
from fe_dd.solvers.guess import Guess
from fe_dd.solvers.newton.convergence import Convergence
from fe_dd.solvers.newton.equation import Equation, Linearisation

_PREDICTED = 0.01  # a guess is used if earlier residuals fit the present one to this fraction
_ABSENT = 1e-100  # the weight of a field that is still zero, and so has no scale


class Iteration:
    """The function, Jacobian, preconditioner and convergence test that SNES calls.

    The unknown z of SNES is minus the change in x. Each of its fields and each equation is scaled
    to size one, so that line searches and trust regions do not depend on units.

    Parameters
    ----------
    jacobian
        The Jacobian of an earlier solve, or None.
    lags
        Whether a Jacobian is kept for as long as the iteration converges fast.
    guess
        Predicts the first correction from earlier solves.
    limits
        Whether to shorten the steps node by node.

    Attributes
    ----------
    defect
        The defect at the last iterate.
    failure
        The message of a failed linear solve, or an empty string.
    jacobians
        The number of Jacobians used, including the old one.
    """

    def __init__(
        self,
        equation: Equation,
        convergence: Convergence,
        jacobian: Linearisation | None,
        lags: bool,
        guess: Guess | None,
        limits: bool,
    ) -> None:
        self._equation, self.convergence, self._lags, self._guess = (
            equation,
            convergence,
            lags,
            guess,
        )
        self._x, self.defect = equation.start.copy(), equation.first.copy()
        self.z, self._work = equation.norm.zeros(), equation.norm.zeros()
        self._is_start, self._is_exact, self.jacobians = True, False, int(jacobian is not None)
        self.failure, self.has_guessed, self._has_linearised = "", False, False
        self._limits, self.has_limited = limits, False
        self.jacobian = jacobian or self._linearise()
        norm, scaling = equation.norm, self.jacobian.scaling
        scales = scaling.scales(equation.sizes, norm(equation.first))
        self._scales = np.where(scales > 0, scales, 1 / _ABSENT)
        self._columns, self._rows = self._scales.take(norm.fields), scaling.weights(scales)
        if not lags:  # line searches have absolute tolerances
            self._rows /= norm(self._rows * equation.first.array_r).max() or 1
        self._rows[self._rows == 0] = _ABSENT

    def change(self) -> PETSc.Vec:
        np.multiply(self.z.array_r, self._columns, out=self._work.array)
        return self._work

    def function(self, _: PETSc.SNES, z: PETSc.Vec, out: PETSc.Vec) -> None:
        if not self._is_start:
            self._equation.defect(self._moved_by(z), self.defect)
        self._is_start = False
        with np.errstate(all="ignore"):
            np.multiply(self.defect.array_r, self._rows, out=out.array)

    def update_jacobian(self, _: PETSc.SNES, z: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if not self._is_exact and (self.convergence.needs_jacobian or not self._lags):
            self._moved_by(z)
            try:
                self.jacobian = self._linearise()
            except StepError as error:  # an exception would leave SNES's vectors locked
                self.failure = str(error)

    def test(self, snes: PETSc.SNES, *_: object) -> int:
        moved = self._scales * self._equation.norm(snes.getSolution())
        return self.convergence.test(snes, self.defect, moved, self.jacobian)

    def is_round_off(self) -> bool:
        return self.convergence.is_round_off(self.jacobian, self.defect)

    def apply(self, _: PETSc.PC, scaled: PETSc.Vec, z: PETSc.Vec) -> None:
        """Compute the scaled Newton correction. SNES calls this as its preconditioner."""
        rhs, guess, self._guess = self._work, self._guess, None
        np.divide(scaled.array_r, self._rows, out=rhs.array)
        if self.failure:
            z.array[:] = np.nan
        elif guess and guess.fill(rhs, z) < _PREDICTED:
            self.has_guessed = True
        else:
            z.set(0)
            try:
                tolerance = self._equation.tolerance
                allowed = tolerance.unseen if tolerance else None
                self.jacobian.solve(rhs, z, self._equation.sizes, allowed)
            except StepError as error:
                self.failure, z.array[:] = str(error), np.nan
            self.convergence.note(z, self._is_exact)
            if self._limits and self.jacobian.limit and not self.failure:
                z.array[:] *= (shares := self.jacobian.limit(z))
                self.has_limited |= anywhere(self._equation.norm.comm, (shares < 1).any())
        self._is_exact = False
        z.array[:] /= self._columns

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, out: PETSc.Vec) -> None:
        self._multiply(self.jacobian.products[0], z, self._columns, out, self._rows)

    def multTranspose(self, _: PETSc.Mat, z: PETSc.Vec, out: PETSc.Vec) -> None:
        self._multiply(self.jacobian.products[1], z, self._rows, out, self._columns)

    def _multiply(
        self, product: Product, z: PETSc.Vec, before: NDArray, out: PETSc.Vec, after: NDArray
    ) -> None:
        self._work.array[:] = z.array_r * before * self._equation.free
        product(self._work, out)
        out.array[:] *= after * self._equation.free

    def _moved_by(self, z: PETSc.Vec) -> PETSc.Vec:
        """Return x for z. SNES has the defect as its function, so z is minus the change."""
        np.multiply(z.array_r, self._columns, out=self._x.array)
        self._x.aypx(-1.0, self._equation.start)
        return self._x

    def _linearise(self) -> Linearisation:
        must_be_exact = self._has_linearised or not self._lags
        self._is_exact = self._has_linearised = True
        self.jacobians += 1
        return self._equation.linearise(self._x, must_be_exact)
