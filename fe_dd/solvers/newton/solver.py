"""The strategies of Newton's method, and the state that is kept from one solve to the next."""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from petsctools import OptionsManager

from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, NewtonError, SingularError, StepError
from fe_dd.linalg.garbage import clear_queue
from fe_dd.linalg.probing import Product
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.solvers.guess import Guess
from fe_dd.solvers.krylov import raising_python_errors
from fe_dd.solvers.newton.convergence import REASONS, Convergence
from fe_dd.solvers.newton.equation import Equation, Linearisation
from fe_dd.solvers.newton.iteration import Iteration
from fe_dd.solvers.nullspace import remove_null

_NAMES = {code: name for name, code in vars(REASONS).items() if name.isupper()}
# The default fraction of a step's allowed error. It is small since outer iterations need that.
_SLACK = 1e-3
_QUICK_FAILURES = (
    2  # under error control, the failures in a row after which all strategies are tried
)
_DEFAULTS = {
    "snes_rtol": 1e-12, "snes_stol": 1e-13, "snes_atol": 0.0, "snes_max_it": 40,
    "snes_linesearch_type": "none",
}  # fmt: skip


class Newton:
    """Solves defect(x) = 0 for all blocks at once. The `snes_*` options apply.

    These strategies are tried in turn, each from the initial iterate:

    1. Full steps with a lagged Jacobian, from a guess if earlier residuals predict this one.
    2. If the system has a storage term H, steps that are limited node by node.
    3. A backtracking line search.
    4. Full steps, since a line search can stall where full steps converge.

    The last three take a new Jacobian in every iteration. If a solve needed limited steps, the next
    solve starts with them. Under error control a shorter time step is preferred, so 3 and 4 are
    tried only in the first solve and after repeated failures.

    Parameters
    ----------
    points
        The number of time points at which a vector holds the system's unknowns.

    Attributes
    ----------
    inner_tolerance
        The relative tolerance of the linear solves, which is loose if the Jacobian is lagged.
    """

    def __init__(self, system: System, points: int = 1) -> None:
        self._system, self._free = system, np.tile(system.free, points)
        self._norm = norm = system.norm.on(np.tile(system.norm.fields, points))
        self._null_vectors = np.kron(np.eye(points), system.null_vectors)
        self._first, self._residual = norm.zeros(), norm.zeros()
        self._matrix = PETSc.Mat().createPython((self._first.sizes,) * 2, None, norm.comm)
        self._snes = snes = PETSc.SNES().create(system.comm)
        parameters = _DEFAULTS | system.options.snes_parameters
        self._manager = OptionsManager(parameters, system.options.prefix)
        self._manager.set_from_options(snes)
        # The ksp_* and pc_* options under that prefix are meant for the blocks.
        snes.setKSP(PETSc.KSP().create(system.comm))
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        is_plain = self._manager.parameters["snes_linesearch_type"] in ("basic", "none")
        self._lags = is_plain and snes.getType() == "newtonls"
        # A user may ask for a single linear solve, or a few, and those have to be exact.
        self._guess: Guess | None = None
        if self._lags and snes.max_it >= 10:
            self._guess = Guess(self._first, snes.rtol, room=system.options.guesses)
        # Taped solves take many iterations with a lagged Jacobian, so looser inner solves suffice.
        inexact = 1e-2 if system.options.is_exact else 1e-3
        self.inner_tolerance = inexact if self._guess else system.options.tolerance
        self._jacobian: Linearisation | None = None
        self._needs_limits, self._failures = False, _QUICK_FAILURES
        self._peaks, self._key = np.zeros(norm.count), (math.nan, 0)

    def solve(
        self,
        defect: Product,
        linearise: Callable[[PETSc.Vec, bool], Linearisation],
        x: PETSc.Vec,
        sizes: NDArray,
        shift: float,
        is_false_root: Callable[[PETSc.Vec], bool],
        tolerance: InnerTolerance | None = None,
    ) -> PETSc.Vec:
        """Improve x in place and return the remaining defect, or raise `StepError`.

        `defect`, `linearise` and `sizes` are as in `Equation`. An old Jacobian is tried only if
        `shift`, such as dt, is unchanged. A root that is reached with a single Jacobian is taken to
        be the nearest one. Any other root is checked with `is_false_root`.
        """
        key, self._key = self._key, (math.nan, 0)
        if key[1] != self._system.edits or not math.isclose(key[0], shift):
            self._jacobian = None
            if self._guess:
                self._guess.forget()
        prescribed = ~self._free

        def solvable(x: PETSc.Vec, out: PETSc.Vec) -> None:
            defect(x, out)
            np.copyto(out.array, 0, where=prescribed)
            remove_null(self._null_vectors, out)

        solvable(x, self._first)
        if not math.isfinite(first := self._first.norm(PETSc.NormType.NORM_1)):
            raise StepError(NOT_FINITE)
        left = self._first
        if first:
            sizes = sizes + self._norm(x)
            self._peaks = np.maximum(self._peaks, sizes)
            equation = Equation(
                solvable, linearise, x, self._first, sizes, self._norm, self._free, tolerance
            )
            x.axpy(-1.0, (last := self._solved(equation)).change())
            left = last.defect
            if last.jacobians > 1 and is_false_root(x):
                raise NewtonError(
                    "Newton's method found a spurious solution, at which the quantity inside Dt "
                    "falls as u rises. Try a smaller dt."
                )
        self._key = shift, self._system.edits
        clear_queue(self._norm.comm)
        return left

    def _solved(self, equation: Equation) -> Iteration:
        last = None
        if not self._needs_limits:
            last = self._run(equation, self._lags, self._guess)
            if self._has_failed(last) and last.has_guessed:
                last = self._run(equation, lags=True)
        strategies = [("none", True)] * bool(self._system.stored)
        if self._failures >= _QUICK_FAILURES or not equation.tolerance:
            strategies += [("bt", False), ("none", False)]
        for search, limits in strategies if self._lags else ():
            if not last or self._has_failed(last):
                self._jacobian = None
                self._snes.getLineSearch().setType(search)
                try:
                    last = self._run(equation, lags=False, limits=limits)
                finally:
                    self._snes.getLineSearch().setType("none")
        assert last
        self._needs_limits = last.has_limited
        self._failures = (self._failures + 1) * self._has_failed(last)
        if self._failures:
            self._peaks[:] = 0  # the step is undone, so forget the sizes that it reached
            raise NewtonError(f"Newton's method failed {self._cause(last)}")
        if self._guess:
            self._guess.learn(-last.change())
        return last

    def _cause(self, last: Iteration) -> str:
        reason = self._snes.getConvergedReason()
        if not (self._snes.its or last.jacobian.scaling.is_finite):
            return "where the derivative of F is NaN or infinite, as that of sqrt(u) is at 0."
        if last.failure and not self._snes.its:  # a later failure comes from divergent iterates
            return f"because {last.failure}"
        if reason == REASONS.DIVERGED_FUNCTION_NANORINF:
            return "at an iterate for which F is NaN or infinite. Try a smaller dt."
        names = np.compress(~last.convergence.is_done, self._system.problem.field_names)
        advice = " If the quantity inside Dt jumps, spread the jump over a range of u."
        return (
            f"with {_NAMES[reason]} in {', '.join(names)}. F may have a jump in u, or no solution "
            f"near u. Try a smaller dt.{advice if self._system.stored else ''}"
        )

    def _has_failed(self, iteration: Iteration) -> bool:
        return bool(iteration.failure) or self._snes.getConvergedReason() <= 0

    def _run(
        self, equation: Equation, lags: bool, guess: Guess | None = None, limits: bool = False
    ) -> Iteration:
        accuracy, slack = equation.tolerance, self._system.options.slack or _SLACK
        allowed = slack * np.array([accuracy.unseen, accuracy.imbalance]) if accuracy else None
        convergence = Convergence(self._norm, equation.sizes, self._peaks, lags, allowed)
        old, self._jacobian = self._jacobian, None
        try:
            iteration = Iteration(equation, convergence, old, lags, guess, limits)
        except SingularError as error:
            raise NewtonError(str(error)) from None
        del old
        self._connect(iteration)
        try:
            with raising_python_errors(), np.errstate(all="ignore"):
                self._snes.solve(None, iteration.z)
        finally:
            # PETSc's references to the callbacks would keep the whole stepper alive.
            self._connect(None)
        self._system.stats.count("Newton iterations", self._snes.its)
        # A line search or a trust region finds no descent in a residual that is only round-off.
        is_stuck = self._snes.reason in (REASONS.DIVERGED_LINE_SEARCH, REASONS.DIVERGED_TR_DELTA)
        if is_stuck and iteration.is_round_off():
            self._snes.setConvergedReason(REASONS.CONVERGED_SNORM_RELATIVE)
        self._jacobian = jacobian = iteration.jacobian
        if iteration.failure:
            self._jacobian = None
        elif self._lags:
            self._jacobian = Linearisation(jacobian.lagged or jacobian.solve, jacobian.scaling, ())
        return iteration

    def _connect(self, iteration: Iteration | None) -> None:
        snes = self._snes
        snes.setFunction(iteration.function if iteration else _nothing, self._residual)
        snes.setJacobian(iteration.update_jacobian if iteration else _nothing, self._matrix)
        snes.setConvergenceTest(iteration.test if iteration else "skip")
        self._matrix.setPythonContext(iteration)
        snes.getKSP().getPC().setPythonContext(iteration)


def _nothing(*_: object) -> None:
    pass
