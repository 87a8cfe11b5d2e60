"""The one time loop."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from tqdm import tqdm

from fe_dd.arguments import positive, real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError, StepError
from fe_dd.methods.protocol import Method
from fe_dd.operators.system import System
from fe_dd.output.paraview import Series, series_path
from fe_dd.parallel import anywhere, shared_errors
from fe_dd.problem import Problem
from fe_dd.stats import Stats


class TimeStepper:
    """Solves a problem by a method.

    A `Constant` or `Function` that is changed between steps takes effect at the next step. A
    change to `u` or `t` starts the method afresh.

    Parameters
    ----------
    problem
        The physics.
    method
        Such as `Theta()` or `DouglasKim()`.
    decomposition
        The subdomains, for a method that needs them.
    dt
        The step length.
    solver_parameters, options_prefix
        PETSc options for the subdomain solves, as for any Firedrake solver.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        decomposition: Decomposition | None = None,
        *,
        dt: float,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        _check_parts(problem, method, decomposition)
        self._problem, self._decomposition, self._dt = problem, decomposition, positive("dt", dt)
        self._dt_source = dt
        self._comm = problem.mesh.comm
        PETSc.garbage_cleanup(self._comm)
        self._system = System(problem, solver_parameters, options_prefix)
        self._phases, self._method = self._system.phases, method
        with self._phases("set-up"):
            self._scheme = method.build(self._system, decomposition, self._dt)
        self._state, self._trial = self._system.zeros(), self._system.zeros()
        self._series: dict[Path, Series] = {}
        self._t, self._is_published = math.nan, True
        self._origin, self._steps_from_origin = 0.0, 0

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def stats(self) -> Stats:
        """Steps, iterations, factorisations, unknowns per block and seconds per phase."""
        return self._system.stats

    def step(self) -> None:
        """Move both `u` and `t` by one step."""
        self._take_up_changes()
        self._step_towards(math.inf)
        self._publish()

    def run(
        self,
        t_end: float,
        output: str | os.PathLike[str] | None = None,
        every: int = 1,
        callback: Callable[[float], object] | None = None,
    ) -> None:
        """Step until `t_end`. The last step is shortened to land on it.

        Parameters
        ----------
        output
            A `.pvd` file for ParaView. A later call with the same path continues the series.
        every
            Steps between frames. The first and the last time are always written.
        callback
            Called with the time after each step, on all ranks, with `u` at that time.
        """
        t_end, every = real("t_end", t_end), whole("every", every, 1)
        if callback is not None and not callable(callback):
            raise FeDDError(f"callback must be a function of the time, not {callback!r}.")
        self._take_up_changes()
        if t_end < self._t - self._slack(t_end):
            raise FeDDError(f"t_end = {t_end:g} lies before the present time, {self._t:g}.")
        series = None if output is None else self._open(series_path(output))
        total = math.ceil((t_end - self._t - self._slack(t_end)) / self._dt)
        bar = tqdm(total=total, unit="step", leave=False, disable=self._comm.rank > 0 or None)
        first = self.stats.steps
        try:
            while t_end - self._t > self._slack(t_end):
                self._step_towards(t_end)
                if callback:
                    self._call(callback)
                if series and ((self.stats.steps - first) % every == 0 or self._t == t_end):
                    self._write(series)
                bar.update()
        finally:
            bar.close()
            self._publish()
        self._t = t_end
        self._problem.t.assign(t_end)

    def _call(self, callback: Callable[[float], object]) -> None:
        self._publish()
        with self._phases("callback"), shared_errors(self._comm):
            callback(self._t)
        self._take_up_changes()

    def _slack(self, t: float) -> float:
        """Times this close are equal: round-off must not cost a step or a factorisation."""
        return max(1e-9 * self._dt, 4 * math.ulp(t)) if math.isfinite(t) else 0.0

    def _step_towards(self, t_end: float) -> None:
        self._system.horizon = t_end
        # Counting steps keeps round-off from adding up in t.
        dt, t_next = self._dt, self._origin + (self._steps_from_origin + 1) * self._dt
        is_short = t_next > t_end + self._slack(t_end)
        if t_next >= t_end - self._slack(t_end):
            dt, t_next = t_end - self._t if is_short else dt, t_end
        if t_next <= self._t:
            raise FeDDError(f"dt = {dt:g} is too small to change t = {self._t:g}.")
        self._try_step(dt)
        self._state, self._trial, self._t = self._trial, self._state, t_next
        self._steps_from_origin += 1
        if is_short:
            self._origin, self._steps_from_origin = t_next, 0
        self.stats.steps += 1
        self._is_published = False

    def _publish(self) -> None:
        """Bring `u` and `t` up to date. Steps that nobody looks at go without."""
        if not self._is_published:
            self._scheme.complete(self._state, self._t)
            with self._problem.u.dat.vec_wo as u:
                self._state.copy(u)
            self._is_published = True
            self._problem.t.assign(self._t)

    def _try_step(self, dt: float) -> None:
        self._system.failures.clear()
        try:
            with self._phases("step"):
                self._state.copy(self._trial)
                self._scheme.step(self._trial, self._t, dt)
                if not math.isfinite(self._trial.norm()):
                    raise StepError(self._system.cause_of_nan())
        except BaseException as error:
            self._scheme.reset()
            if isinstance(error, StepError):
                error.args = (
                    f"The step from t = {self._t:g} failed: {error} "
                    "u and t keep the last good step.",
                )
            raise

    def _take_up_changes(self) -> None:
        self._system.refresh()
        t = real("t", self._problem.t)
        with self._problem.u.dat.vec_ro as u:
            is_same = t == self._t and np.array_equal(u.array_r, self._state.array_r)
            if anywhere(self._comm, not is_same):
                u.copy(self._state)
                self._t, self._origin, self._steps_from_origin = t, t, 0
                self._scheme.reset()
        if (dt := positive("dt", self._dt_source)) != self._dt:
            self._system.start = t
            with self._phases("set-up"):
                self._scheme = self._method.build(self._system, self._decomposition, dt)
            self._dt, self._origin, self._steps_from_origin = dt, t, 0

    def _open(self, path: Path) -> Series:
        series = self._series.get(path)
        continues = series and series.last_time is not None and series.last_time <= self._t
        if not series or not continues or anywhere(self._comm, not path.exists()):
            labels = [self._decomposition.labels] if self._decomposition else []
            with self._phases("output"):
                series = Series(path, [*self._problem.fields, *labels, *self._scheme.fields])
            self._series[path] = series
        self._write(series)
        return series

    def _write(self, series: Series) -> None:
        self._publish()
        with self._phases("output"):
            series.write(self._t)


def _check_parts(problem: Problem, method: Method, decomposition: Decomposition | None) -> None:
    if not isinstance(problem, Problem):
        raise FeDDError("The first argument must be a Problem: build one with Problem(F, u, t).")
    if isinstance(method, type):
        raise FeDDError(f"The method must be a value, not a class: write {method.__name__}().")
    if not isinstance(method, Method):
        raise FeDDError(f"The method must be a value such as DouglasKim(), not {method!r}.")
    if decomposition is None:
        return
    if not isinstance(decomposition, Decomposition):
        raise FeDDError(
            f"The third argument must be a Decomposition, not {decomposition!r}. "
            "The step length is passed by name: dt=0.01."
        )
    if decomposition.mesh is not problem.mesh:
        raise FeDDError("The decomposition belongs to another mesh than u. Build it on u's mesh.")
