"""The PETSc solver of one matrix, which turns to factors once iterating has cost more."""

import math

from firedrake.petsc import PETSc

from fe_dd.errors import FeDDError
from fe_dd.solvers.choice import SolverChoice, residual_size
from fe_dd.solvers.guess import Guess

_REASONS = PETSc.KSP.ConvergedReason
_MOST_ON_TRIAL = 1000  # iterations in one solve
_NEGLIGIBLE = 1e-13  # of the solution
_CLOSE, _MEASURED_EVERY = 1e-3, 16


class LinearSolver:
    """How many solves will come, and how well they can be guessed, is not known beforehand.

    So a solver with incomplete factors is on trial. It starts with the cost of its rival's set-up
    as credit, and loses what its solves cost more than the rival's would. At worst, that is one
    set-up wasted. Only iterations are counted, so that a run can be repeated.

    Attributes
    ----------
    reason, iterations
        Of the last solve.
    prefers_exact
        Whether a rival that factors the matrix wins whatever it costs.
    """

    def __init__(
        self, matrix: PETSc.Mat, choice: SolverChoice, largest_block: int, on_trial: bool
    ) -> None:
        self._matrix, self._choice, self._largest = matrix, choice, largest_block
        self._guess: Guess | None = None
        self._work: tuple[PETSc.Vec, ...] = ()
        self._credit, self._is_checked = 0.0, False
        self._close_guesses, self._rhs_per_x = 0, 1.0
        self.reason, self.iterations, self.prefers_exact = 0, 0, False
        self._set_up(on_trial)

    @property
    def iterates(self) -> bool:
        return self._guess is not None

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec, size: float = 0.0) -> None:
        """`size` is the norm of what x is a change to, if anything."""
        self.iterations = 0
        left = self._guess.fill(rhs, x) if self._guess else 1.0
        if math.isnan(left):
            self.reason = _REASONS.DIVERGED_NANORINF
            return
        if not self._rival:
            self._run(rhs, x, left < 1)
        elif not self._passes_trial(rhs, x, left, _NEGLIGIBLE * size) and self._end_trial():
            self._run(rhs, x, False)
        if self._guess and self.reason > 0:
            self._guess.learn(x)

    def solve_many(self, rhs: PETSc.Mat, x: PETSc.Mat) -> None:
        """For each column. MUMPS takes them all in one pass."""
        if not self._rival or self._end_trial():
            self._ksp.setInitialGuessNonzero(False)
            self._ksp.matSolve(rhs, x)
            self.reason = self._ksp.getConvergedReason()

    def _run(self, rhs: PETSc.Vec, x: PETSc.Vec, has_guess: bool) -> None:
        self._ksp.setInitialGuessNonzero(has_guess)
        self._ksp.solve(rhs, x)
        self.reason = self._ksp.getConvergedReason()
        self.iterations += self._ksp.getIterationNumber()

    def _passes_trial(self, rhs: PETSc.Vec, x: PETSc.Vec, left: float, floor: float) -> bool:
        assert self._rival
        if self.prefers_exact and self._rival.is_exact:
            return False
        ksp, self._credit = self._ksp, self._credit + self._rival.solve
        ksp.setTolerances(atol=floor, max_it=int(max(1, min(self._credit, _MOST_ON_TRIAL))))
        if left < _CLOSE:
            self._correct(rhs, x, floor)
        else:
            self._run(rhs, x, left < 1)
        self._credit = min(self._credit - self.iterations, self._rival.set_up)
        if self.reason > 0 and self.iterations and not self._is_checked:
            # Unstable incomplete factors can make a wrong solution look converged.
            self._is_checked = True
            return residual_size(self._matrix, rhs, x) <= 1e3 * max(ksp.rtol * x.norm(), floor)
        return self.reason > 0

    def _correct(self, rhs: PETSc.Vec, x: PETSc.Vec, floor: float) -> None:
        """As `_run` from a close guess, for which PETSc would precondition rhs to learn its size.

        That is a fifth of the work, so it is done only now and then.
        """
        (residual, correction), size = self._work, x.norm()
        if self._close_guesses % _MEASURED_EVERY == 0:
            self._ksp.getPC().apply(rhs, correction)
            self._rhs_per_x = min(correction.norm() / (size or 1), 1.0)
        self._close_guesses += 1
        self._ksp.setTolerances(atol=max(floor, self._ksp.rtol * self._rhs_per_x * size))
        self._matrix.mult(x, residual)
        residual.aypx(-1.0, rhs)
        self._run(residual, correction, False)
        x.axpy(1.0, correction)

    def _end_trial(self) -> bool:
        try:
            self._set_up(on_trial=False)
        except FeDDError:  # other ranks would not hear of an exception
            self.reason = _REASONS.DIVERGED_PCSETUP_FAILED
            return False
        return True

    def _set_up(self, on_trial: bool) -> None:
        self._ksp, self._options, self._rival = self._choice.set_up(
            self._matrix, self._largest, on_trial
        )
        self._credit = self._rival.set_up if self._rival else 0.0
        self._work = self._matrix.createVecs() if self._rival else ()
        if self._ksp.getType() == "preonly":
            self._guess = None
        elif not self._guess:
            self._guess = Guess(self._matrix.createVecRight(), self._ksp.rtol)
