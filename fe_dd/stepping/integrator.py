"""Keeps the controller's state consistent with the user's `u`, `t` and `dt`, and with the tape."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from fe_dd.adjoint.annotation import annotation, set_annotation
from fe_dd.adjoint.recorder import Recorder
from fe_dd.arguments import real
from fe_dd.discrete.data.table_watch import TableWatch
from fe_dd.discrete.system import System
from fe_dd.discrete.verification import verify
from fe_dd.errors import FeDDError, MethodError
from fe_dd.linalg.garbage import clear_queue, count_when_dropped
from fe_dd.linalg.parallel import reduced, warn
from fe_dd.methods.protocol import History, description
from fe_dd.problem import Problem
from fe_dd.stepping.controller import Controller, Goal
from fe_dd.stepping.selection import Selection


class Integrator:
    """Advances a problem with the controller that is currently in use.

    The controller works on its own copy of the state. `sync_from_user` reads the user's changes
    into that copy, and `publish` writes the copy back to `u` and `t`.

    Taped and untaped steps use different methods and solvers, so each kind has its own selection
    and controller. They are built on first use.

    Parameters
    ----------
    select
        Returns a new `Selection`, given whether its steps are taped.
    dt
        The user's `dt`. It may be a `Constant`, so it is read again before each step or run.

    Attributes
    ----------
    recorder
        Puts the steps on pyadjoint's tape. It is None while the steps are not taped.
    restored_at
        The time of the last restart, or NaN if there was none or the method has started afresh.
    """

    selection: Selection
    controller: Controller
    recorder: Recorder | None

    def __init__(
        self, problem: Problem, select: Callable[[bool], Selection], dt: float | None
    ) -> None:
        self.problem, self._select, self._dt = problem, select, dt
        self._comm = problem.mesh.comm
        self.restored_at, self._is_published = math.nan, True
        self._is_unchecked = True
        self._idle: dict[bool, tuple[Selection, Controller, Recorder | None]] = {}
        self._is_annotating, self._tables = annotate_tape(), TableWatch()
        with annotation(False):
            self._activate(self._is_annotating)

    @property
    def system(self) -> System:
        return self.selection.system

    @property
    def dt(self) -> float:
        """The length of the next step."""
        if self.selection.is_fixed and self._dt is not None:
            return float(self._dt)
        return self.controller.dt

    @property
    def method_fields(self) -> list[fd.Function]:
        """The method's own output fields."""
        return list(self.selection.fields(self.controller))

    def set_dt(self, dt: float) -> None:
        """Use another `dt`, or keep the old value if the new one is refused."""
        before, self._dt = self._dt, dt
        try:
            self.sync_from_user()
        except FeDDError:
            self._dt = before
            raise

    @contextmanager
    def off_tape(self) -> Iterator[None]:
        """Note whether the user has annotation on, and switch it off inside the block.

        The recorder tapes whole operations, so Firedrake must not tape the calls inside them.
        """
        self._is_annotating = annotate_tape()
        set_annotation(False)
        try:
            yield
        finally:
            set_annotation(self._is_annotating)

    @contextmanager
    def user_annotation(self) -> Iterator[None]:
        """Restore the user's annotation for a callback, which may switch it on or off."""
        set_annotation(self._is_annotating)
        try:
            yield
        finally:
            self._is_annotating = annotate_tape()
            set_annotation(False)

    def sync_from_user(self) -> None:
        """Read the user's changes to `u`, `t`, `dt`, the coefficients and the annotation."""
        has_switched = self.refresh()
        controller, t = self.controller, real("t", self.problem.t)
        with self.problem.values() as u:
            differ = [not np.array_equal(u.array_r, controller.u.array_r), t != controller.t]
        has_new_u, has_new_t = reduced(self._comm, list(map(int, differ))) > 0
        is_new = bool(has_switched or has_new_u or has_new_t)
        if self.recorder:
            is_new = self.recorder.sync_from_user(has_new_u, is_new)
        if is_new:
            with self.problem.values() as u:
                controller.start(u, t)
            self.restored_at = math.nan
        controller.sync_from_user(self._dt, is_new)
        self._is_unchecked |= is_new

    def refresh(self) -> bool:
        """Follow the annotation and the coefficients. Return whether the annotation has changed."""
        was_taped = self.system.options.is_taped
        if has_switched := self._is_annotating != was_taped:
            if self.recorder:
                self.recorder.freeze_time()
            self._idle[was_taped] = self.selection, self.controller, self.recorder
            self._activate(self._is_annotating)
        self.system.assembler.inputs.refresh()
        return has_switched

    def choose_method(self, knows_end: bool) -> None:
        """Pick the method for a run or a single step, given whether its end time is known."""
        self._has_horizon = knows_end or self._dt is not None
        self.controller = self.selection.suited(self.controller, self._has_horizon)
        self.controller.sync_from_user(self._dt, is_new=False)

    def use_method(self, name: str) -> None:
        """Switch to the method with this description, if the selection has such a method."""
        self.controller = self.selection.named(name, self.controller)

    def advance(self, goal: Goal) -> None:
        """Advance the controller once. If its method gives up, continue with the next method."""
        # The initial value of a field without a time derivative is only a guess.
        if self._is_unchecked and not self.system.has_constraints:
            self.check_tables()
        self._is_unchecked = False
        successor = self.selection.resumed(self.controller, goal)
        while True:
            if successor:
                self.controller = successor
                successor.sync_from_user(self._dt, is_new=True)
            try:
                done = self.controller.advance(goal)
                break
            except MethodError:
                self.publish()
                successor = self.selection.successor(self.controller, self._has_horizon)
                if not successor:
                    raise
        if self.recorder:
            self.recorder.record(done)
        self.selection.note(self.controller)
        self._is_published = False
        clear_queue(self._comm)

    def check_tables(self) -> None:
        """Warn of the tables that the present state leaves."""
        for message in self._tables.newly_left(self.system, self.controller.u, self.controller.t):
            self.publish()  # a filter may turn the warning into an error
            warn(message)

    def revisit(self, t: float) -> None:
        """Set `u` and `t` to another time within the last step."""
        self.controller.revisit(t)
        self._is_published = False
        self.publish()

    def restore(self, saved: History) -> None:
        """Set the controller to the state of a checkpoint. `write_state` must follow."""
        self.controller.restore(saved)
        self.system.stats.steps, self.restored_at = saved["steps"], self.controller.t
        if self.recorder:
            self.recorder.note_restart()

    def publish(self) -> None:
        """Bring `u` and `t` up to date. A run skips this while no output or callback needs them."""
        if not self._is_published:
            try:
                self.controller.complete()
            finally:
                self.write_state()
                if self.recorder:
                    self.recorder.show()

    def write_state(self) -> None:
        """Copy the controller's state to `u` and `t`."""
        self.problem.layout.write(self.controller.u, self.problem.u)
        self.problem.t.assign(self.controller.t)
        self._is_published = True

    def _activate(self, is_taped: bool) -> None:
        if is_taped not in self._idle:
            selection = self._select(is_taped)
            count_when_dropped(self, len(selection.system.free))
            controller = selection.first()
            verify(selection.system)  # last, so that a method's refusal compiles nothing for it
            recorder = Recorder(selection.system, selection.is_fixed) if is_taped else None
            self._idle[is_taped] = selection, controller, recorder
        self.selection, self.controller, self.recorder = self._idle.pop(is_taped)
        self.system.stats.method = description(self.controller.method)
