"""The one time loop."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from fe_dd.adjoint.annotation import annotation, set_annotation
from fe_dd.adjoint.recorder import Recorder
from fe_dd.arguments import positive, real
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.discrete.table_ranges import TableRanges, last_time, require_data
from fe_dd.errors import FeDDError, MethodError
from fe_dd.linalg.failures import shared_errors
from fe_dd.linalg.garbage import clear_queue, collect_garbage, count_when_dropped
from fe_dd.linalg.parallel import reduced
from fe_dd.linalg.stats import Stats
from fe_dd.methods.protocol import Method, description
from fe_dd.output.checkpoint import Checkpoints
from fe_dd.output.continuation import Start
from fe_dd.output.files import File, require_writable
from fe_dd.output.paraview import Series, series_path
from fe_dd.output.probes import Probes
from fe_dd.problem import Problem
from fe_dd.stepping.checks import check_parts, check_run
from fe_dd.stepping.controller import Controller, Goal
from fe_dd.stepping.events import Event
from fe_dd.stepping.fingerprints import Fingerprints
from fe_dd.stepping.interrupts import Interrupts
from fe_dd.stepping.observers import AfterSteps, AtTimes, Moment, Observer, ProgressBar
from fe_dd.stepping.schedule import Schedule
from fe_dd.stepping.selection import Selection

_TABLE_CHECKS = 32  # steps between two looks at the arguments of tables
_Method = TypeVar("_Method", bound=Callable[..., None])


def _off_tape(method: _Method) -> _Method:
    """The stepper tapes whole operations, so Firedrake must not tape what they are made of."""

    @wraps(method)
    def wrapped(self: "TimeStepper", *arguments: Any, **options: Any) -> None:
        self._is_annotating = annotate_tape()
        set_annotation(False)
        try:
            method(self, *arguments, **options)
        finally:
            set_annotation(self._is_annotating)

    return cast(_Method, wrapped)


class TimeStepper:
    """Solves a problem, to a tolerance or by fixed steps.

    The steps are fixed if a method and `dt` are given, and no tolerance. A `Constant` or `Function`
    that is changed between steps takes effect at the next step. A change to `u` or `t` starts the
    method afresh. While pyadjoint's annotation is on, the steps go on its tape.

    Parameters
    ----------
    problem
        The physics.
    method
        Such as `Theta()` or `DouglasKim()`. By default fe_dd picks one.
    decomposition
        The subdomains, for a method that needs them.
    dt
        The length of fixed steps, and otherwise the longest step allowed.
    rtol
        The error in time of each field stays below 10 `rtol` times its spread: its largest minus
        its smallest value so far. The default is 1e-4.
    atol
        One number, or one for each field, to measure errors by `atol + rtol |u|` at each node.
    solver_parameters, options_prefix
        PETSc options for the subdomain solves, as for any Firedrake solver.
    """

    _selection: Selection
    _system: System
    _controller: Controller
    _recorder: Recorder | None
    _coefficients: Fingerprints

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        decomposition: Decomposition | None = None,
        *,
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | Sequence[float] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        check_parts(problem, method, decomposition)
        if not isinstance(solver_parameters or {}, Mapping):
            raise FeDDError('solver_parameters must be a dictionary, such as {"pc_type": "lu"}.')
        self._problem, self._decomposition, self._dt = problem, decomposition, dt
        self._comm, self._series = problem.mesh.comm, dict[Path, Series]()
        collect_garbage(self._comm)
        length = None if dt is None else positive("dt", dt)
        self._stats, self._tables = Stats(), TableRanges(problem)
        self._select = partial(
            Selection, problem, method, decomposition, length, rtol, atol, solver_parameters,
            options_prefix, self._stats,
        )  # fmt: skip
        self._idle: dict[bool, tuple[Selection, Controller, Recorder | None]] = {}
        self._is_annotating = annotate_tape()
        with annotation(False):
            self._use(self._is_annotating)
            self._checkpoints, self._restored_at = Checkpoints(problem, decomposition), math.nan
        self._is_published, self._is_resumed, self._span = True, False, [math.nan] * 2

    @property
    def dt(self) -> float:
        """The length of the next step. Setting it, at the cost of a factorisation, is as passing
        it: under a tolerance that is the longest step allowed.
        """
        return float(self._dt) if self._selection.is_fixed else self._controller.dt  # type: ignore[arg-type]

    @dt.setter
    @_off_tape
    def dt(self, dt: float) -> None:
        before, self._dt = self._dt, dt
        try:
            self._take_up_changes()
        except FeDDError:
            self._dt = before
            raise

    @property
    def stats(self) -> Stats:
        """The method, steps, iterations, factorisations, block sizes and seconds per phase."""
        return self._stats

    @property
    def fields(self) -> list[fd.Function]:
        """What ParaView gets: the fields of `u`, the subdomains, and any of the method's own."""
        has_labels = self._decomposition and len(self._problem.meshes) == 1
        labels = [self._decomposition.labels] if self._decomposition and has_labels else []
        return [*self._problem.fields, *labels, *self._selection.fields(self._controller)]

    @_off_tape
    def step(self) -> None:
        """Move both `u` and `t` by one step."""
        self._take_up_changes()
        self._choose(has_horizon=self._dt is not None)
        t, signals, clock = self._controller.t, self._system.jumps.signals, self._problem.clock
        last = last_time(signals, clock, t, t + 16 * self.dt)[0]
        if self._selection.is_fixed or self._controller.has_reached(last):
            require_data(signals, clock, t, t + self.dt)
        self._advance(Goal(math.inf if self._selection.is_fixed else last, np.zeros(0)))
        self._publish()
        if self.stats.steps % _TABLE_CHECKS == 1:
            self._tables.check(self._controller.t)

    @_off_tape
    def run(
        self,
        t_end: float,
        output: File | None = None,
        every: int = 1,
        callback: Callable[[float], object] | None = None,
        *,
        times: int | Sequence[float] | None = None,
        until: Callable[[float], object] | None = None,
        checkpoint: File | None = None,
        checkpoint_every: int | None = None,
        probes: Probes | None = None,
    ) -> None:
        """Step until `t_end`. The last step is shortened to land on it.

        Parameters
        ----------
        output
            A `.pvd` file for ParaView. Its frames from before the present time are kept.
        every
            Steps, or `times`, between frames. The first and the last are always written.
        callback
            Called with the time after each step, on all ranks, with `u` at that time.
        times
            A count of even intervals, or a list. Frames, probes and `callback` then come at these
            times, and not after each step.
        until
            Called like `callback`, it gives a number. The run ends where that changes its sign.
        checkpoint
            An HDF5 file for `restart`. It is written at the end, and on Ctrl-C or SIGTERM, which
            wait for the step to finish and then raise `KeyboardInterrupt` or `SystemExit`.
        checkpoint_every
            Steps between further checkpoints. Each replaces the last.
        probes
            What to record after each step.
        """
        t_end = real("t_end", t_end)
        check_run(every, callback, until, checkpoint, checkpoint_every, probes)
        self._take_up_changes()
        self._refuse_taped_event(until)
        self._choose(has_horizon=until is None or self._dt is not None)
        t, continues = self._controller.t, self._is_resumed or self.stats.steps > 0
        if t_end < t - self._controller.slack(t_end):
            raise FeDDError(f"t_end = {t_end:g} lies before the present time, {t:g}.")
        if not (self._span[1] == t_end and self._span[0] <= t):
            self._span = [t, t_end]
        schedule = Schedule(times, t, t_end, self._span[0], continues)
        if until is None:
            require_data(self._system.jumps.signals, self._problem.clock, t, t_end)
        if checkpoint is not None:
            require_writable(checkpoint, self._comm)
        start = Start(t, schedule.shows_start, continues, t == self._restored_at)
        observers = self._observers(schedule, output, every, callback, probes, start)
        if checkpoint is not None and checkpoint_every:
            observers.append(AfterSteps(partial(self._save, checkpoint), checkpoint_every, t_end))
        observers.append(bar := ProgressBar(t, t_end, self._comm))
        try:
            with Interrupts(self._comm, is_active=checkpoint is not None) as interrupts:
                self._loop(t_end, schedule, observers, until, interrupts)
                if checkpoint:
                    self._save(checkpoint)
        finally:
            bar.close()
            self._controller.end_step()
            self._publish()
        self._check_tables()

    @_off_tape
    def restart(self, checkpoint: File) -> None:
        """Set `u`, `t` and the method's history from a checkpoint, on any number of ranks.

        Build the problem and the stepper as for the first run. A `Constant` or `Function` that the
        script changed along the way is not in the checkpoint: set it before this call.
        """
        self._follow_annotation()
        self._system.assembler.inputs.refresh()
        name = self._checkpoints.method_of(checkpoint)
        self._controller = controller = self._selection.named(name, self._controller)
        # A stepper that picks its own method can go on from the u of any other.
        is_foreign = self._selection.is_open and name != self.stats.method
        saved = self._checkpoints.load(
            checkpoint, None if is_foreign else controller.method, controller.scheme
        )
        controller.restore(saved)
        self.stats.steps, self._is_resumed = saved["steps"], True
        self._span = saved.get("span", self._span)
        self._restored_at = controller.t
        if self._recorder:
            self._recorder.note_restart()
        self._coefficients.compare(saved.get("coefficients"), controller.t)
        self._expose()

    def _loop(
        self,
        t_end: float,
        schedule: Schedule,
        observers: list[Observer],
        until: Callable[[float], object] | None,
        interrupts: Interrupts,
    ) -> None:
        signals, clock, end = self._system.jumps.signals, self._problem.clock, t_end
        if event := until and Event(until, self._revisit, self._comm):
            event.start(self._controller.t)
            end = min(t_end, last_time(signals, clock, self._controller.t, t_end)[0])
        has_shown = False
        while not (controller := self._controller).has_reached(t_end):
            if controller.is_between_steps and interrupts.have_come():
                return
            if controller.has_reached(end):
                require_data(signals, clock, controller.t, t_end)
            self._refuse_taped_event(until)
            if self._recorder and has_shown:
                self._recorder.end_time_step()
            times = schedule.after(controller.has_reached, controller.t)
            self._advance(Goal(end, times[: np.searchsorted(times, end, "right")], bool(event)))
            controller, has_happened = self._controller, False
            if event:
                self._publish()
                if has_happened := event.has_happened(controller.t):
                    controller.end_step()
            t, steps = controller.t, self.stats.steps
            number = 0 if has_happened else schedule.number(t, steps)
            counted = steps if controller.is_between_steps else None
            has_shown = number is not None
            for observer in observers:
                observer(Moment(t, number, counted, schedule.is_last(t, t_end)))
            if has_happened:
                return

    def _observers(
        self,
        schedule: Schedule,
        output: File | None,
        every: int,
        callback: Callable[[float], object] | None,
        probes: Probes | None,
        start: Start,
    ) -> list[Observer]:
        """Each has seen the start, if that is one of its times."""
        observers: list[Observer] = []
        # No file is cut short before all are known to be writable.
        series = None if output is None else self._series_at(series_path(output))
        if probes:
            probes.begin(start)
            observers.append(AtTimes(partial(self._record, probes)))
        if callback:
            observers.append(AtTimes(partial(self._call, callback)))
        if series:
            if series.begin(start):
                self._write(series)
            observers.append(AtTimes(partial(self._write, series), every))
        if self._tables:
            observers.append(AfterSteps(self._check_tables, _TABLE_CHECKS, math.nan))
        if callback and schedule.lists_start:
            self._call(callback)
        return observers

    def _choose(self, has_horizon: bool) -> None:
        self._has_horizon = has_horizon
        self._controller = self._selection.suited(self._controller, has_horizon)
        self._controller.take_up_changes(self._dt, is_new=False)

    def _advance(self, goal: Goal) -> None:
        successor = self._selection.resumed(self._controller, goal)
        while True:
            if successor:
                self._controller = successor
                successor.take_up_changes(self._dt, is_new=True)
            try:
                done = self._controller.advance(goal)
                break
            except MethodError:
                self._publish()
                if not (
                    successor := self._selection.successor(self._controller, self._has_horizon)
                ):
                    raise
        if self._recorder:
            self._recorder.record(done)
        self._selection.note(self._controller)
        self._is_published = False
        clear_queue(self._comm)

    def _revisit(self, t: float) -> None:
        self._controller.revisit(t)
        self._is_published = False
        self._publish()

    def _publish(self) -> None:
        """Bring `u` and `t` up to date. This is skipped while no output or callback needs them."""
        if not self._is_published:
            try:
                self._controller.complete()
            finally:
                self._expose()
                if self._recorder:
                    self._recorder.show()

    def _expose(self) -> None:
        self._problem.layout.write(self._controller.u, self._problem.u)
        self._problem.t.assign(self._controller.t)
        self._is_published = True

    def _take_up_changes(self) -> None:
        has_switched = self._follow_annotation()
        self._system.assembler.inputs.refresh()
        controller, t = self._controller, real("t", self._problem.t)
        with self._problem.values() as u:
            differ = [not np.array_equal(u.array_r, controller.u.array_r), t != controller.t]
        has_new_u, has_new_t = reduced(self._comm, list(map(int, differ))) > 0
        is_new = bool(has_switched or has_new_u or has_new_t)
        if self._recorder:
            is_new = self._recorder.take_up_changes(has_new_u, is_new)
        if is_new:
            with self._problem.values() as u:
                controller.start(u, t)
            self._restored_at = math.nan
        controller.take_up_changes(self._dt, is_new)

    def _follow_annotation(self) -> bool:
        """Taped steps have methods and solvers of their own. Says whether these have changed."""
        was_taped = self._system.options.is_taped
        if self._is_annotating == was_taped:
            return False
        if self._recorder:
            self._recorder.freeze_time()
        self._idle[was_taped] = self._selection, self._controller, self._recorder
        self._use(self._is_annotating)
        return True

    def _use(self, is_taped: bool) -> None:
        if is_taped not in self._idle:
            selection = self._select(is_taped)
            count_when_dropped(self, len(selection.system.free))
            controller = selection.first()
            recorder = Recorder(selection.system, selection.is_fixed) if is_taped else None
            self._idle[is_taped] = selection, controller, recorder
        self._selection, self._controller, self._recorder = self._idle.pop(is_taped)
        self._system, self._stats.method = (
            self._selection.system,
            description(self._controller.method),
        )
        self._coefficients = Fingerprints(self._system)

    def _refuse_taped_event(self, until: object) -> None:
        if self._recorder and until is not None:
            raise FeDDError(
                "until cannot be used while pyadjoint's annotation is on, since the gradient would "
                "miss how the end moves with the controls. Run to a fixed time."
            )

    def _record(self, probes: Probes) -> None:
        self._publish()
        with self._system.phases("output"):
            probes.record(self._controller.t)

    def _call(self, callback: Callable[[float], object]) -> None:
        self._publish()
        with self._system.phases("callback"), shared_errors(self._comm):
            set_annotation(self._is_annotating)
            try:
                callback(self._controller.t)
            finally:
                self._is_annotating = annotate_tape()
                set_annotation(False)
        self._take_up_changes()

    def _check_tables(self) -> None:
        self._publish()
        self._tables.check(self._controller.t)

    def _series_at(self, path: Path) -> Series:
        with self._system.phases("output"):
            series = self._series[path] = self._series.get(path) or Series(path, self.fields)
            series.prepare()
        return series

    def _write(self, series: Series) -> None:
        self._publish()
        with self._system.phases("output"):
            series.show(self.fields)
            series.write(self._controller.t)

    def _save(self, path: File) -> None:
        self._publish()
        controller = self._controller
        state = {"u": controller.u, "steps": self.stats.steps, "span": self._span}
        with self._system.phases("checkpoint"):
            state |= controller.history() | {"coefficients": self._coefficients.at(controller.t)}
            self._checkpoints.save(path, controller.method, controller.scheme, state)
