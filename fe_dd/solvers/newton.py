"""Newton's method by PETSc's SNES, with the Jacobian kept for as long as it serves."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fe_dd.discrete.system import System
from fe_dd.errors import StepError
from fe_dd.solvers.choice import SolverChoice
from fe_dd.solvers.guess import Guess

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]  # from a right-hand side into a solution

_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
_DEFAULTS = {"snes_rtol": 1e-12, "snes_stol": 1e-13, "snes_atol": 0.0, "snes_max_it": 40}
_SLOW = 0.1  # an old Jacobian must gain at least a digit in each iteration
_PREDICTED = 0.01  # the share of the residual that earlier ones must explain
_INNER_TOLERANCE = 1e-3


class Newton:
    """Solves residual(x) = 0 for all blocks at once. `snes_*` in `solver_parameters` apply.

    If the first residual is much like those of earlier solves, the first iteration is a guess from
    their solutions.
    """

    def __init__(self, system: System, like: PETSc.Vec) -> None:
        self._system, self._inverse = system, _Inverse()
        self._residual, self._start = like.duplicate(), like.duplicate()
        self._key: tuple[float, int] | None = None
        self._snes = snes = PETSc.SNES().create(system.comm)
        # SNES wants a matrix, but only ever applies the preconditioner.
        self._matrix = PETSc.Mat().createConstantDiagonal((like.sizes,) * 2, 1.0, system.comm)
        given = system.solver_choice.parameters.items()
        parameters = {name: value for name, value in given if name.startswith("snes_")}
        defaults = _DEFAULTS | {"snes_linesearch_type": "basic"}
        prefix = system.solver_choice.prefix
        self._options = OptionsManager(defaults | parameters, prefix and f"{prefix}_newton")
        self._options.set_from_options(snes)
        system.tolerances["Newton's method"] = snes.getTolerances()[0]
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self._inverse)
        # A user may ask for a single linear solve, or a few, and those have to be exact.
        corrects_itself = snes.getType() == "newtonls" and snes.max_it >= 10
        self._guess = Guess(like, snes.rtol) if corrects_itself else None

    def inner(self, choice: SolverChoice) -> SolverChoice:
        """The solvers for the Jacobian, which need be no more exact than an old Jacobian is."""
        return replace(choice, tolerance=_INNER_TOLERANCE) if self._guess else choice

    def solve(
        self,
        residual: Callable[[PETSc.Vec, PETSc.Vec], None],
        factor: Callable[[PETSc.Vec], Solve],
        x: PETSc.Vec,
        size: float,
        key: float,
    ) -> None:
        """Improve x in place, or raise `StepError`.

        Parameters
        ----------
        residual
            Writes into its second argument, with zeros where x is prescribed.
        factor
            Factors the Jacobian at a state.
        size
            The norm of the solution that x is a change to, which tells what round-off is.
        key
            An old factorisation is tried only if this number, such as dt, is the same.
        """
        x.copy(self._start)
        old, self._key, inverse = self._key, None, self._inverse
        has_factors = old and old[1] == self._system.edits and math.isclose(old[0], key)
        if not has_factors:
            inverse.solve = None
            if self._guess:
                self._guess.forget()
        reason = self._iterate(residual, factor, x, size, _SLOW, self._guess)
        if reason < 0 and inverse.has_guessed:
            self._start.copy(x)
            reason = self._iterate(residual, factor, x, size, _SLOW)
        if reason < 0:
            # Once more, with a new Jacobian in every iteration.
            self._start.copy(x)
            inverse.solve = None
            reason = self._iterate(residual, factor, x, size, 0.0)
        if reason < 0:
            raise StepError(f"Newton's method failed with {_REASONS[reason]}. Try a smaller dt.")
        if self._guess and self._snes.its:
            self._start.axpy(-1.0, x)
            self._guess.learn(self._start)
        self._key = key, self._system.edits

    def _iterate(
        self,
        residual: Callable[[PETSc.Vec, PETSc.Vec], None],
        factor: Callable[[PETSc.Vec], Solve],
        x: PETSc.Vec,
        size: float,
        slow: float,
        guess: Guess | None = None,
    ) -> int:
        snes, inverse, norms = self._snes, self._inverse, []
        rtol, atol, stol, most = snes.getTolerances()
        reasons = PETSc.SNES.ConvergedReason
        inverse.guess, inverse.has_guessed = guess, False

        def test(_: PETSc.SNES, iteration: int, sizes: tuple[float, float, float]) -> int:
            of_x, of_update, of_residual = sizes
            norms.append(of_residual)
            if not math.isfinite(of_residual):
                return reasons.DIVERGED_FUNCTION_NANORINF
            if iteration == 1 and inverse.has_guessed and of_residual > _SLOW * norms[0]:
                return reasons.DIVERGED_DTOL
            if of_residual <= max(atol, rtol * norms[0]):
                return reasons.CONVERGED_FNORM_RELATIVE
            if iteration and of_update <= stol * (size + of_x):
                return reasons.CONVERGED_SNORM_RELATIVE
            return reasons.DIVERGED_MAX_IT if iteration >= most else reasons.ITERATING

        def jacobian(_: PETSc.SNES, state: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            rate = norms[-1] / norms[-2] if len(norms) > 1 else 0.0
            # Without norms, as for ksponly, nothing would tell that the Jacobian is too old.
            serves = norms and (rate <= slow or (slow and rate * norms[-1] <= rtol * norms[0]))
            if not inverse.solve or not serves:
                inverse.solve = factor(state)

        snes.setFunction(lambda _, state, out: residual(state, out), self._residual)
        snes.setJacobian(jacobian, self._matrix)
        snes.setConvergenceTest(test)
        try:
            with raising_python_errors():
                snes.solve(None, x)
        finally:
            # PETSc's references to the callbacks would keep the whole stepper alive.
            snes.setFunction(_no_function, self._residual)
            snes.setJacobian(_no_function, self._matrix)
            snes.setConvergenceTest("skip")
        details = self._system.stats.details
        details["Newton iterations"] = details.get("Newton iterations", 0) + snes.its
        return snes.getConvergedReason()


@contextmanager
def raising_python_errors() -> Iterator[None]:
    """Let an exception in a callback out of PETSc as itself."""
    try:
        yield
    except PETSc.Error as error:
        raise error.__cause__ or error from None


class _Inverse:
    """The factored Jacobian as a PETSc preconditioner."""

    solve: Solve | None = None
    guess: Guess | None = None
    has_guessed = False

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self.solve
        guess, self.guess = self.guess, None
        if guess and guess.fill(rhs, x) < _PREDICTED:
            self.has_guessed = True
            return
        x.set(0)
        self.solve(rhs, x)


def _no_function(*_: object) -> None:
    pass
