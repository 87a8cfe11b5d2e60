"""The attempts of Newton's method, and what it keeps from one solve to the next."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from petsctools import OptionsManager

from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, NewtonError, SingularError, StepError
from fe_dd.linalg.garbage import clear_queue
from fe_dd.linalg.options import SolverOptions
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.solvers.guess import Guess
from fe_dd.solvers.krylov import raising_python_errors
from fe_dd.solvers.newton.convergence import REASONS
from fe_dd.solvers.newton.equation import Equation, Linearisation, NewtonLayout, Task
from fe_dd.solvers.newton.iteration import Attempt, Iteration

E = TypeVar("E", bound=Equation)

_NAMES = {code: name for name, code in vars(REASONS).items() if name.isupper()}
_DEFAULTS: dict[str, Any] = {
    "snes_type": "newtonls", "snes_linesearch_type": "none",
    "snes_rtol": 1e-12, "snes_stol": 1e-13, "snes_atol": 0.0, "snes_max_it": 40,
}  # fmt: skip
# The default fraction of a step's allowed error. It is small since outer iterations need that.
_SLACK = 1e-3
# The relative tolerance of the linear solves. A lagged Jacobian would gain no more from exact ones.
_FORCING = 1e-3

_LAGGED, _FULL_STEPS, _LINE_SEARCH = Attempt("none", lags=True), Attempt("none"), Attempt("bt")
_RELAXED = Attempt("none", relaxes=True)


class Newton(Generic[E]):
    """Solves an `Equation` for all blocks at once. The `snes_*` options apply.

    These attempts are made in turn, each from the first iterate:

    1. Full steps, with a Jacobian that is kept while it serves, even from earlier solves.
    2. A backtracking line search, with the exact Jacobian in every iteration.
    3. Full steps with the exact Jacobian, since a line search can stall where they converge.

    With a stored quantity H, 3 comes before 2, since it shortens its steps node by node. Under
    error control a shorter time step is cheaper, so 2 and 3 are made only if the last solve failed
    too, or if there was none.

    If F has roots of u, relaxed steps follow 1 at once, also under error control. A shorter time
    step does not help there, since the iterates jump across an infinite slope at any length.

    Parameters
    ----------
    linearise
        Factors the Jacobian of an equation at an iterate. It may approximate unless its last
        argument is True.
    points
        The number of time points at which x holds the system's unknowns.
    """

    def __init__(
        self,
        system: System,
        linearise: Callable[[E, PETSc.Vec, bool], Linearisation],
        points: int = 1,
    ) -> None:
        self._system, self._linearise, options = system, linearise, system.options
        norm = system.norm.on(np.tile(system.norm.fields, points))
        null_vectors = np.kron(np.eye(points), system.null_vectors)
        has_roots = system.problem.has_roots
        self._unknowns = NewtonLayout(norm, np.tile(system.free, points), null_vectors, has_roots)
        self._first, self._residual = norm.zeros(), norm.zeros()
        self._matrix = PETSc.Mat().createPython((self._first.sizes,) * 2, None, norm.comm)
        self._snes = snes = PETSc.SNES().create(system.comm)
        defaults = _DEFAULTS.copy()
        if system.bounds:  # the edge of the held nodes retreats by only one node in each iteration
            defaults["snes_max_it"] += int(2 * norm.lengths.max() ** (1 / options.dimension))
        self._manager = OptionsManager(defaults | options.snes_parameters, options.prefix)
        self._manager.set_from_options(snes)
        # The ksp_* and pc_* options under that prefix are meant for the blocks.
        snes.setKSP(PETSc.KSP().create(system.comm))
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        fallbacks = [_FULL_STEPS, _LINE_SEARCH] if system.stored else [_LINE_SEARCH, _FULL_STEPS]
        self._brief = [_LAGGED, _RELAXED] if has_roots else [_LAGGED]
        self._attempts = [*self._brief, *fallbacks]
        if not _is_plain(options):
            self._brief = self._attempts = [Attempt(None)]
        self._guess: Guess | None = None
        if _may_be_rough(options):
            self._guess = Guess(self._first, snes.rtol, room=options.guesses)
        self._jacobian: Linearisation | None = None
        self._changes: list[NDArray] = []
        is_given = not options.snes_parameters.keys().isdisjoint(("snes_rtol", "snes_stol"))
        self._follows_error = bool(options.slack) and _may_be_rough(options) and not is_given
        self._has_failed, self._peaks, self._key = True, np.zeros(norm.count), (math.nan, 0)

    def solve(self, equation: E, x: PETSc.Vec, tolerance: InnerTolerance | None) -> PETSc.Vec:
        """Improve x in place and return the remaining defect, or raise `StepError`."""
        (shift, edits), self._key = self._key, (math.nan, 0)
        if edits != self._system.edits or not math.isclose(shift, equation.shift):
            self._jacobian, self._changes = None, []
            if self._guess:
                self._guess.forget()
        self._unknowns.defect(equation, x, defect := self._first)
        if not math.isfinite(size := defect.norm(PETSc.NormType.NORM_1)):
            raise StepError(NOT_FINITE)
        if size:
            defect = self._improve(self._task(equation, x, tolerance))
        if self._follows_error and not tolerance:
            self._changes = [*self._changes[-2:], x.array_r.copy()]
        self._key = equation.shift, self._system.edits
        clear_queue(self._system.comm)
        return defect

    def _task(self, equation: E, x: PETSc.Vec, tolerance: InnerTolerance | None) -> Task:
        sizes = self._system.norm(equation.start) + self._unknowns.norm(x)
        linearise, slack = partial(self._linearise, equation), self._system.options.slack or _SLACK
        start = x, self._first, sizes, self._peaks
        return Task(equation, self._unknowns, linearise, *start, tolerance, slack, self._error())

    def _error(self) -> NDArray | float:
        """Return the error of the last fixed step over its change, or 0 if it is not known.

        This is the lesser of Milne's estimates for backward Euler and for the trapezoidal rule.
        """
        if len(self._changes) < 3:
            return 0.0
        (oldest, older, last), norm = self._changes, self._unknowns.norm
        errors = np.minimum(norm(last - older) / 2, norm(last - 2 * older + oldest) / 12)
        return np.divide(errors, sizes := norm(last), np.zeros(norm.count), where=errors < sizes)

    def _improve(self, task: Task) -> PETSc.Vec:
        """Move x to the root of the first attempt that converges, and return its defect."""
        is_brief, self._has_failed = task.tolerance and not self._has_failed, True
        # Under error control a solve takes so few iterations that a guess saves none.
        guess = None if task.tolerance else self._guess
        for attempt in self._brief if is_brief else self._attempts:
            last = self._run(task, attempt, guess if attempt.lags else None)
            if self._snes.reason > 0 and not last.failure:
                break
        else:
            raise NewtonError(f"Newton's method failed {self._cause(last)}")
        task.x.axpy(1.0, change := last.change())
        # A root that is reached with a single Jacobian is taken to be the nearest one.
        if last.jacobians > 1 and task.equation.is_spurious(task.x):
            raise NewtonError(
                "Newton's method found a spurious solution, at which the quantity inside Dt "
                "falls as u rises. Try a smaller dt."
            )
        if guess:
            guess.learn(change)
        self._has_failed, self._peaks = False, np.maximum(task.peaks, task.sizes)
        return last.defect

    def _cause(self, last: Iteration) -> str:
        reason = self._snes.getConvergedReason()
        if not last.jacobian.scaling.is_finite and math.isfinite(last.defect.norm()):
            return "where the derivative of F is NaN or infinite, as for acos(1) or an overflow."
        if last.failure and not self._snes.its:  # a later failure comes from divergent iterates
            return f"because {last.failure}"
        if reason == REASONS.DIVERGED_FUNCTION_NANORINF:
            return "at an iterate for which F is NaN or infinite. Try a smaller dt."
        names = np.compress(~last.convergence.is_done, self._system.problem.field_names)
        failure = f"with {_NAMES[reason]} in {', '.join(names)}."
        if self._unknowns.has_roots:
            return (
                f"{failure} F has a fractional power of u, and the iterates may not settle where "
                "its slope is infinite. Or F may have a jump in u, or no solution near u. Try a "
                "smaller dt, or round the law off where the base of the power is zero."
            )
        advice = " If the quantity inside Dt jumps, spread the jump over a range of u."
        return (
            f"{failure} F may have a jump in u, or no solution near u. Try a smaller dt."
            f"{advice if self._system.stored else ''}"
        )

    def _run(self, task: Task, attempt: Attempt, guess: Guess | None) -> Iteration:
        snes = self._snes
        old, self._jacobian = self._jacobian if attempt.lags else None, None
        try:
            iteration = Iteration(task, attempt, old)
        except SingularError as error:
            raise NewtonError(str(error)) from None
        del old  # so that a new Jacobian frees it
        if attempt.line_search:
            snes.getLineSearch().setType(attempt.line_search)
        self._connect(iteration)
        try:
            with raising_python_errors(), np.errstate(all="ignore"):
                if guess:
                    iteration.start_from(guess)
                snes.solve(None, iteration.z)
        finally:
            # PETSc's references to the callbacks would keep the whole stepper alive.
            self._connect(None)
        self._system.stats.count("Newton iterations", snes.its)
        # A line search or a trust region finds no descent in a residual that is only round-off.
        if snes.reason in (REASONS.DIVERGED_LINE_SEARCH, REASONS.DIVERGED_TR_DELTA):
            is_noise = iteration.convergence.is_round_off(iteration.jacobian)
            reason = REASONS.CONVERGED_SNORM_RELATIVE if is_noise else snes.reason
            snes.setConvergedReason(iteration.convergence.unless_cancelled(reason))
        if snes.reason > 0:
            solve, scaling, _, lagged = iteration.jacobian
            self._jacobian = Linearisation(lagged or solve, scaling)
        return iteration

    def _connect(self, iteration: Iteration | None) -> None:
        snes = self._snes
        snes.setFunction(iteration.function if iteration else _nothing, self._residual)
        snes.setJacobian(iteration.update_jacobian if iteration else _nothing, self._matrix)
        snes.setConvergenceTest(iteration.test if iteration else "skip")
        self._matrix.setPythonContext(iteration)
        snes.getKSP().getPC().setPythonContext(iteration)


def linear_options(options: SolverOptions) -> SolverOptions:
    """Return the options for the linear solves within Newton's method."""
    return replace(options, tolerance=_FORCING) if _may_be_rough(options) else options


def _is_plain(options: SolverOptions) -> bool:
    """Return whether the user has chosen neither a type of SNES nor a line search."""
    given = _DEFAULTS | options.snes_parameters
    return given["snes_type"] == "newtonls" and given["snes_linesearch_type"] in ("basic", "none")


def _may_be_rough(options: SolverOptions) -> bool:
    """Return whether an iteration may be a guess or an inexact solve.

    A user may ask for a single linear solve, or a few, and those have to be exact.
    """
    return _is_plain(options) and int((_DEFAULTS | options.snes_parameters)["snes_max_it"]) >= 10


def _nothing(*_: object) -> None:
    pass
