"""The one time loop."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from tqdm import tqdm

from fe_dd.arguments import positive, real
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import discretise
from fe_dd.errors import FeDDError, StepError
from fe_dd.linalg.garbage import clear_queue, collect_garbage, count_when_dropped
from fe_dd.linalg.parallel import anywhere, shared_errors
from fe_dd.linalg.stats import Stats
from fe_dd.methods.protocol import Method, is_conservative
from fe_dd.output.checkpoint import Checkpoints
from fe_dd.output.files import File, require_writable
from fe_dd.output.paraview import Series, series_path
from fe_dd.output.probes import Probes
from fe_dd.problem import Problem
from fe_dd.solvers.nullspace import check_nullspace
from fe_dd.stepping.advance import Advance
from fe_dd.stepping.checks import check_parts, check_run, check_storage
from fe_dd.stepping.interrupts import Interrupts
from fe_dd.stepping.timeline import Timeline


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
        check_parts(problem, method, decomposition)
        check_storage(problem, method)
        if not isinstance(solver_parameters or {}, Mapping):
            raise FeDDError('solver_parameters must be a dictionary, such as {"pc_type": "lu"}.')
        self._problem, self._method, self._decomposition = problem, method, decomposition
        self._comm, self._series = problem.mesh.comm, dict[Path, Series]()
        self._timeline, self._dt = Timeline(positive("dt", dt)), dt
        collect_garbage(self._comm)
        self._system = discretise(
            problem, solver_parameters, options_prefix, is_conservative(method)
        )
        count_when_dropped(self, len(self._system.free))
        self._stats = self._system.stats
        check_nullspace(self._system, self._timeline.dt)
        self._build(self._timeline.dt)
        self._advance = Advance(self._system, self._scheme)
        self._state, self._trial = self._system.zeros(), self._system.zeros()
        self._is_published, self._is_resumed = True, False
        self._checkpoints = Checkpoints(problem, method, decomposition, self._scheme)

    @property
    def dt(self) -> float:
        """The step length. It may be set between steps, at the cost of a factorisation."""
        return float(self._dt)

    @dt.setter
    def dt(self, dt: float) -> None:
        before, self._dt = self._dt, dt
        try:
            self._take_up_changes()
        except FeDDError:
            self._dt = before
            raise

    @property
    def stats(self) -> Stats:
        """Steps, iterations, factorisations, unknowns per block and seconds per phase."""
        return self._stats

    def step(self) -> None:
        """Move both `u` and `t` by one step."""
        self._take_up_changes()
        self._step_towards(math.inf)
        self._publish()

    def run(
        self,
        t_end: float,
        output: File | None = None,
        every: int = 1,
        callback: Callable[[float], object] | None = None,
        *,
        checkpoint: File | None = None,
        checkpoint_every: int | None = None,
        probes: Probes | None = None,
    ) -> None:
        """Step until `t_end`. The last step is shortened to land on it.

        Parameters
        ----------
        output
            A `.pvd` file for ParaView. A later call, or a restart, continues the series.
        every
            Steps between frames. The first and the last time are always written.
        callback
            Called with the time after each step, on all ranks, with `u` at that time.
        checkpoint
            An HDF5 file for `restart`. It is written at the end, and on Ctrl-C or SIGTERM, which
            wait for the step to finish and then raise `KeyboardInterrupt` or `SystemExit`.
        checkpoint_every
            Steps between further checkpoints. Each replaces the last.
        probes
            What to record after each step.
        """
        t_end, timeline = real("t_end", t_end), self._timeline
        check_run(every, callback, checkpoint, checkpoint_every, probes)
        self._take_up_changes()
        total = timeline.steps_until(t_end)
        if checkpoint is not None:
            require_writable(checkpoint, self._comm)
        if probes:
            probes.begin(timeline.t, self._is_resumed or self._stats.steps > 0)
        series = None if output is None else self._open(series_path(output))
        bar = tqdm(total=total, unit="step", leave=False, disable=self._comm.rank > 0 or None)
        try:
            with Interrupts(self._comm, is_active=checkpoint is not None) as interrupts:
                while not timeline.has_reached(t_end) and not interrupts.have_come():
                    self._step_towards(t_end)
                    self._report(callback, probes)
                    if series and (self._stats.steps % every == 0 or timeline.t == t_end):
                        self._write(series)
                    is_due = checkpoint_every and self._stats.steps % checkpoint_every == 0
                    if checkpoint and is_due and timeline.t != t_end:
                        self._save(checkpoint)
                    bar.update()
                if checkpoint:
                    self._save(checkpoint)
        finally:
            bar.close()
            self._publish()

    def restart(self, checkpoint: File) -> None:
        """Set `u`, `t` and the method's history from a checkpoint, on any number of ranks.

        Build the problem and the stepper as for the first run. A `Constant` or `Function` that the
        script changed along the way is not in the checkpoint: set it before this call.
        """
        saved = self._checkpoints.load(checkpoint)
        self._system.assembler.inputs.refresh()
        # What a method has chosen from its first dt, such as an overlap, shapes its history.
        dt = saved["timeline"]["dt"]
        if (built_for := saved.get("built for", dt)) != self._built_for:
            self._build(built_for)
            self._timeline.dt = built_for
        self._change_dt(dt)
        self._advance.restore(saved.get("advance", {}), saved["u"], saved["timeline"]["t"])
        self._scheme.restore(saved["history"])
        vars(self._timeline).update(saved["timeline"])
        self._state, self._stats.steps, self._is_resumed = saved["u"], saved["steps"], True
        self._series.clear()
        self._expose()

    def _build(self, dt: float) -> None:
        with self._system.phases("set-up"):
            self._scheme = self._method.build(self._system, self._decomposition, dt)
        self._built_for = dt
        for series in self._series.values():
            series.show(self._fields())

    def _change_dt(self, dt: float, carries_on: bool = False) -> None:
        if dt == (before := self._timeline.dt):
            return
        try:
            with self._system.phases("set-up"):
                is_changed = self._scheme.change_dt(dt)
            if not is_changed:
                history = self._scheme.history() if carries_on else None
                self._build(dt)
                if history is not None:
                    self._scheme.carry_on(history, dt / before)
        except FeDDError:
            self._scheme.change_dt(before)
            raise
        self._timeline.dt = dt
        self._timeline.start_at(self._timeline.t)

    def _step_towards(self, t_end: float) -> None:
        system, t = self._system, self._timeline.t
        dt, t_next = self._timeline.next_step(t_end)
        self._scheme.look_ahead(t_end)
        try:
            with system.phases("step"):
                self._advance.step(self._scheme, self._state, self._trial, t, dt, t_next)
        except StepError as error:
            error.args = (
                f"The step from t = {t:g} failed: {error} u and t keep the last good step.",
            )
            raise
        self._state, self._trial, self._is_published = self._trial, self._state, False
        self._timeline.advance(dt, t_next)
        self._stats.steps += 1
        clear_queue(self._comm)

    def _publish(self) -> None:
        """Bring `u` and `t` up to date. This is skipped while no output or callback needs them."""
        if not self._is_published:
            try:
                self._advance.complete(
                    self._scheme, self._state, self._timeline.t, self._timeline.dt
                )
            finally:
                self._expose()

    def _expose(self) -> None:
        with self._problem.u.dat.vec_wo as u:
            self._state.copy(u)
        self._problem.t.assign(self._timeline.t)
        self._is_published = True

    def _report(self, callback: Callable[[float], object] | None, probes: Probes | None) -> None:
        if callback or probes:
            self._publish()
        if probes:
            with self._system.phases("output"):
                probes.record(self._timeline.t)
        if callback:
            with self._system.phases("callback"), shared_errors(self._comm):
                callback(self._timeline.t)
            self._take_up_changes()

    def _take_up_changes(self) -> None:
        self._system.assembler.inputs.refresh()
        timeline, t = self._timeline, real("t", self._problem.t)
        with self._problem.u.dat.vec_ro as u:
            is_same = t == timeline.t and np.array_equal(u.array_r, self._state.array_r)
            if is_new := anywhere(self._comm, not is_same):
                u.copy(self._state)
                timeline.start_at(t)
                self._scheme.reset()
                self._advance.start(self._state, t)
        self._advance.take_up_changes(self._state, t)
        self._change_dt(positive("dt", self._dt), carries_on=not is_new)

    def _fields(self) -> list[fd.Function]:
        labels = [self._decomposition.labels] if self._decomposition else []
        return [*self._problem.fields, *labels, *self._scheme.fields]

    def _open(self, path: Path) -> Series:
        t, is_known = self._timeline.t, path in self._series
        with self._system.phases("output"):
            series = self._series[path] = self._series.get(path) or Series(path, self._fields())
            has_frames = series.keep_until(t if is_known or self._is_resumed else -math.inf)
        if not has_frames or (is_known and series.last_time != t):
            self._write(series)
        return series

    def _write(self, series: Series) -> None:
        self._publish()
        with self._system.phases("output"):
            series.write(self._timeline.t)

    def _save(self, path: File) -> None:
        self._publish()
        state = {"u": self._state, "timeline": vars(self._timeline), "steps": self._stats.steps}
        state |= {
            "built for": self._built_for,
            "advance": self._advance.history(self._state, self._timeline.t),
        }
        with self._system.phases("checkpoint"):
            self._checkpoints.save(path, state | {"history": self._scheme.history()})
