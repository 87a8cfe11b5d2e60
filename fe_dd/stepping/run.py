"""Moves a stepper through a run or a single step, and calls the observers on the way."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fe_dd.control.times import StopTimes
from fe_dd.discrete.data.table_ranges import last_time, require_data
from fe_dd.discrete.data.table_watch import TableWatch
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import warn
from fe_dd.stepping.driver import Driver
from fe_dd.stepping.events import Event
from fe_dd.stepping.interrupts import Interrupts
from fe_dd.stepping.observers import Moment, Observer
from fe_dd.stepping.schedule import Schedule

_STEPS_AHEAD = 16  # how far a single step looks for the end of a table in time


def single_step(driver: Driver, tables: TableWatch) -> None:
    """Take one step, which must stay within the range of every table in time."""
    driver.end_step()
    t, dt, is_fixed = driver.position.t, driver.position.dt, driver.arguments.is_fixed
    signals, clock = driver.system.jumps.signals, driver.problem.clock
    end_of_data = last_time(signals, clock, t, t + _STEPS_AHEAD * dt)[0]
    if is_fixed or driver.position.has_reached(end_of_data):
        require_data(signals, clock, t, t + dt)
    _check_start(driver, tables)
    driver.commit(driver.following(StopTimes(end=math.inf if is_fixed else end_of_data)))
    _check_tables(driver, tables)


def run_to(
    driver: Driver,
    t_end: float,
    schedule: Schedule,
    open_files: Callable[[], None],
    observers: Sequence[Observer],
    until: Callable[[float], object] | None,
    interrupts: Interrupts,
    tables: TableWatch,
) -> None:
    """Step until `t_end`, an event or an interrupt, and call the observers after each move."""
    signals, clock, end = driver.system.jumps.signals, driver.problem.clock, t_end
    if until or driver.position.snapshot.state.t > t_end:
        driver.end_step()
    if event := until and Event(until, driver):
        # The tables need only last until the event, so their end is an error only when reached.
        end = min(t_end, last_time(signals, clock, driver.position.t, t_end)[0])
    if not (event and event.is_due(driver.position)):
        driver.position.due.pop("event", None)
    number = None
    while not ((position := driver.position).has_reached(t_end) or "event" in position.due):
        if interrupts.have_come():
            return
        if position.has_reached(end):
            require_data(signals, clock, position.t, t_end)
        refuse_taped_event(driver, until)  # a callback may have switched annotation on
        if driver.recorder and driver.recorder.has_schedule and number is not None:
            driver.publish()
            driver.recorder.end_time_step()
        _check_start(driver, tables)
        times = schedule.after(position.has_reached, position.t)
        times = times[: np.searchsorted(times, end, "right")]
        after = driver.following(StopTimes(end=end, times=times, has_events=bool(event)))
        after = event.first(after) if event else after
        # An event gets the number 0, so that it is written whatever the value of `every`.
        is_event = "event" in after.due
        number = 0 if is_event else schedule.number(after.t, after.snapshot.steps)
        if number is not None and schedule.has_callback:
            after.due["callback"] = after.t
        moment = Moment(after.t, number, schedule.is_last(after.t, t_end))
        open_files()  # only now that a step has succeeded, but before the start is left behind
        driver.commit(driver.ended(after) if is_event else after)
        _check_tables(driver, tables)
        for observer in observers:
            observer(moment)
        if is_event:
            return


def refuse_taped_event(driver: Driver, until: object) -> None:
    if driver.recorder and until is not None:
        raise FeDDError(
            "until cannot be used while pyadjoint's annotation is on, since the gradient would "
            "miss how the end time depends on the controls. Run to a fixed time."
        )


def _check_start(driver: Driver, tables: TableWatch) -> None:
    # The initial value of a field without a time derivative is only a guess.
    if driver.position.step is None and not driver.system.has_constraints:
        _check_tables(driver, tables)


def _check_tables(driver: Driver, tables: TableWatch) -> None:
    """Warn of the tables that the present state leaves."""
    present = driver.position.present
    for message in tables.newly_left(driver.system, present.u, present.t):
        warn(message)
