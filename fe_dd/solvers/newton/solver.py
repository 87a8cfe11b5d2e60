"""What is tried on a nonlinear equation, and what is kept for the next."""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from petsctools import OptionsManager

from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, NewtonError, StepError
from fe_dd.linalg.garbage import clear_queue
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.probing import Product
from fe_dd.solvers.guess import Guess
from fe_dd.solvers.krylov import raising_python_errors
from fe_dd.solvers.newton.convergence import REASONS, Convergence
from fe_dd.solvers.newton.iteration import Equation, Iteration, Linearisation

_NAMES = {code: name for name, code in vars(REASONS).items() if name.isupper()}
_DEFAULTS = {
    "snes_rtol": 1e-12, "snes_stol": 1e-13, "snes_atol": 0.0, "snes_max_it": 40,
    "snes_linesearch_type": "none",
}  # fmt: skip


class Newton:
    """Solves defect(x) = 0 for all blocks at once. The `snes_*` options apply.

    It first takes full steps with an old Jacobian, from a guess if the residual is much like
    those of earlier solves. If that fails, it starts again with a new Jacobian in every iteration
    and a line search, and at last without the search, which can stall where full steps get through.

    Attributes
    ----------
    inner_tolerance
        For the linear solves, which need be no more exact than an old Jacobian is.
    """

    def __init__(self, system: System, norm: Norm, free: NDArray) -> None:
        self._system, self._norm, self._free = system, norm, free
        self._first, self._residual = norm.zeros(), norm.zeros()
        self._matrix = PETSc.Mat().createPython((self._first.sizes,) * 2, None, norm.comm)
        self._snes = snes = PETSc.SNES().create(system.comm)
        # PREFIX_newton_snes_* is another spelling of PREFIX_snes_*.
        given = {name.removeprefix("newton_"): one for name, one in system.options.given.items()}
        parameters = {name: one for name, one in given.items() if name.startswith("snes_")}
        self._manager = OptionsManager(_DEFAULTS | parameters, None)
        self._manager.set_from_options(snes)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        is_plain = self._manager.parameters["snes_linesearch_type"] in ("basic", "none")
        self._lags = is_plain and snes.getType() == "newtonls"
        # A user may ask for a single linear solve, or a few, and those have to be exact.
        self._guess = Guess(self._first, snes.rtol) if self._lags and snes.max_it >= 10 else None
        self.inner_tolerance = 1e-3 if self._guess else system.options.tolerance
        self._jacobian: Linearisation | None = None
        self._peaks, self._key = np.zeros(norm.count), (math.nan, 0)

    def solve(
        self,
        defect: Product,
        linearise: Callable[[PETSc.Vec, bool], Linearisation],
        x: PETSc.Vec,
        sizes: NDArray,
        shift: float,
    ) -> None:
        """Improve x in place, or raise `StepError`. The arguments are those of `Equation`.

        An old Jacobian is tried only if `shift`, such as dt, is the same.
        """
        key, self._key = self._key, (math.nan, 0)
        if key[1] != self._system.edits or not math.isclose(key[0], shift):
            self._jacobian = None
            if self._guess:
                self._guess.forget()
        defect(x, self._first)
        np.copyto(self._first.array, 0, where=~self._free)
        if not math.isfinite(first := self._first.norm(PETSc.NormType.NORM_1)):
            raise StepError(NOT_FINITE)
        if first:
            sizes = sizes + self._norm(x)
            self._peaks = np.maximum(self._peaks, sizes)
            equation = Equation(defect, linearise, x, self._first, sizes, self._norm, self._free)
            x.axpy(-1.0, self._solved(equation).change())
        self._key = shift, self._system.edits
        clear_queue(self._norm.comm)

    def _solved(self, equation: Equation) -> Iteration:
        last = self._run(equation, self._lags, self._guess)
        if self._has_failed(last) and last.has_guessed:
            last = self._run(equation, lags=True)
        for search in ("bt", "none") if self._lags else ():
            if self._has_failed(last):
                self._jacobian = None
                self._snes.getLineSearch().setType(search)
                try:
                    last = self._run(equation, lags=False)
                finally:
                    self._snes.getLineSearch().setType("none")
        if self._has_failed(last):
            reason = _NAMES[self._snes.getConvergedReason()]
            raise NewtonError(last.failure or f"Newton's method failed with {reason}.")
        if self._guess:
            self._guess.learn(-last.change())
        return last

    def _has_failed(self, iteration: Iteration) -> bool:
        return bool(iteration.failure) or self._snes.getConvergedReason() <= 0

    def _run(self, equation: Equation, lags: bool, guess: Guess | None = None) -> Iteration:
        convergence = Convergence(self._norm, equation.sizes, self._peaks, gives_up=lags)
        old, self._jacobian = self._jacobian, None
        iteration = Iteration(equation, convergence, old, lags, guess)
        del old
        self._connect(iteration)
        try:
            with raising_python_errors():
                self._snes.solve(None, iteration.z)
        finally:
            # PETSc's references to the callbacks would keep the whole stepper alive.
            self._connect(None)
        self._system.stats.count("Newton iterations", self._snes.its)
        solve, scaling, _, lagged = self._jacobian = iteration.jacobian
        if self._lags:
            self._jacobian = Linearisation(lagged or solve, scaling, ())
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
