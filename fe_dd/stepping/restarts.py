"""Saves the state of a stepper to a checkpoint, and restores it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fe_dd.control.fixed_steps import FixedControl
from fe_dd.decomposition import Decomposition
from fe_dd.output.checkpoint import VERSION, Checkpoints
from fe_dd.output.files import File
from fe_dd.stepping.driver import Driver
from fe_dd.stepping.fingerprints import Fingerprints
from fe_dd.stepping.migrations import migrated
from fe_dd.stepping.observers import Moment, Observer
from fe_dd.stepping.position import Position


class Restarts:
    """Decides what a checkpoint holds. `Checkpoints` handles the file.

    Attributes
    ----------
    has_restarted
        Whether a checkpoint has been loaded.
    """

    def __init__(self, driver: Driver, decomposition: Decomposition | None) -> None:
        self._driver = driver
        self._checkpoints = Checkpoints(driver.problem, decomposition)
        self.has_restarted, self._span = False, [math.nan, math.nan]
        self._saved_at = -math.inf

    def require_replaceable(self, path: File) -> None:
        self._checkpoints.require_replaceable(path)

    def begin_run(self, t: float, t_end: float) -> float:
        """Note a run from t to `t_end`, and return the time from which its `times` are counted.

        A run that continues an unfinished run to the same end keeps the start of that run.
        """
        if t < self._saved_at:
            self._checkpoints.start_over()
        if not (self._span[1] == t_end and self._span[0] <= t):
            self._span = [t, t_end]
        return self._span[0]

    def observer(self, path: File, every: int, end: float) -> Observer:
        """Return the observer that saves after every so many steps, except at the time `end`.

        An output time inside a step counts as a step too. A step that is exact in time may be of
        any length, and is always saved.
        """
        inside = 0

        def observe(moment: Moment) -> None:
            nonlocal inside
            position = self._driver.position
            inside += not position.is_between_steps
            estimate = position.is_between_steps and position.step and position.step.estimate
            is_long = estimate and math.isinf(estimate.order)
            if moment.t != end and (is_long or (position.snapshot.steps + inside) % every == 0):
                self.save(path)

        return observe

    def save(self, path: File) -> None:
        driver = self._driver
        driver.publish()
        engine, snapshot, state, _, due = driver.ended(driver.position)
        with driver.system.phases("checkpoint"):
            changes = driver.watch.measured(snapshot.changes, state)
            is_edited = driver.watch.is_edited(changes) or snapshot.control.is_edited
            state = engine.integrator.settled(state, state.t)
            control = replace(snapshot.control, is_edited=is_edited)
            saved = {
                "snapshot": replace(snapshot, state=state, control=control, changes=changes),
                "first dt": engine.first_dt,
                "span": self._span,
                "event": due.get("event"),
                "coefficients": Fingerprints(driver.system, driver.watch.watched).at(state.t),
            }
            self._saved_at = state.t
            self._checkpoints.save(path, engine.method, engine.integrator.spaces, saved)

    def load(self, path: File) -> None:
        driver = self._driver
        engine = driver.selection.named(name := self._checkpoints.method_of(path), driver.refresh())
        # A stepper that picks its own method can continue from the u of any other method.
        method = None if driver.arguments.method is None and name != engine.name else engine.method
        version, saved = self._checkpoints.load(path, method, engine.integrator.spaces)
        if version < VERSION:
            saved = migrated(saved, method, partial(driver.started, engine))
        snapshot = saved["snapshot"]
        state, is_fixed = snapshot.state, driver.arguments.is_fixed
        has_memory = method is not None and isinstance(snapshot.control, FixedControl) == is_fixed
        if is_fixed and has_memory and saved["first dt"] != engine.first_dt:
            engine = driver.selection.like(engine, saved["first dt"])
        fresh = driver.started(engine, state.u, state.t, snapshot.steps)
        if not has_memory:
            state = engine.integrator.restarted(state)
            snapshot = replace(fresh, changes=snapshot.changes)
        state = engine.integrator.settled(state, state.t)
        changes = snapshot.changes
        if changes.sizes.shape != fresh.changes.sizes.shape:
            changes = fresh.changes
        # The script may set its next values before the restart, where the change cannot be
        # measured. Assume that it is like the recent changes.
        sizes = np.where(changes.sizes > 0, changes.sizes, changes.recent.min(axis=0))
        changes = driver.watch.from_now(replace(changes, sizes=sizes))
        position = Position.at(engine, replace(snapshot, state=state, changes=changes))
        if saved["event"]:
            position.due["event"] = saved["event"]
        Fingerprints(driver.system, driver.watch.watched).compare(saved["coefficients"], state.t)
        driver.restore(position)
        self.has_restarted, self._span, self._saved_at = True, saved["span"], state.t
        self._checkpoints.start_over()
        self._checkpoints.adopt(path)
