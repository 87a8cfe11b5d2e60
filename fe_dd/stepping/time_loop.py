"""The time loop of a run, and the single step."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fe_dd.discrete.data.table_ranges import last_time, require_data
from fe_dd.errors import FeDDError
from fe_dd.stepping.controller import Goal
from fe_dd.stepping.events import Event
from fe_dd.stepping.integrator import Integrator
from fe_dd.stepping.interrupts import Interrupts
from fe_dd.stepping.observers import Moment, Observer
from fe_dd.stepping.schedule import Schedule

_STEPS_AHEAD = 16  # how far a single step looks for the end of a table in time


def single_step(integrator: Integrator) -> None:
    """Take one step, which must stay within the range of every table in time."""
    t, dt, is_fixed = integrator.controller.t, integrator.dt, integrator.selection.is_fixed
    signals, clock = integrator.system.jumps.signals, integrator.problem.clock
    end_of_data = last_time(signals, clock, t, t + _STEPS_AHEAD * dt)[0]
    if is_fixed or integrator.controller.has_reached(end_of_data):
        require_data(signals, clock, t, t + dt)
    integrator.advance(Goal(math.inf if is_fixed else end_of_data, np.zeros(0)))
    integrator.check_tables()


def time_loop(
    integrator: Integrator,
    t_end: float,
    schedule: Schedule,
    observers: Sequence[Observer],
    until: Callable[[float], object] | None,
    interrupts: Interrupts,
) -> None:
    """Step until `t_end`, an event or an interrupt, and call the observers after each advance."""
    system, end = integrator.system, t_end
    signals, clock = system.jumps.signals, integrator.problem.clock
    if event := until and Event(until, integrator.revisit, integrator.problem.mesh.comm):
        event.start(integrator.controller.t)
        # The tables need only last until the event, so their end is an error only when reached.
        end = min(t_end, last_time(signals, clock, integrator.controller.t, t_end)[0])
    was_output_time = False
    while not (controller := integrator.controller).has_reached(t_end):
        if controller.is_between_steps and interrupts.have_come():
            return
        if controller.has_reached(end):
            require_data(signals, clock, controller.t, t_end)
        refuse_taped_event(integrator, until)  # a callback may have switched annotation on
        if integrator.recorder and was_output_time:
            integrator.recorder.end_time_step()
        times = schedule.after(controller.has_reached, controller.t)
        integrator.advance(Goal(end, times[: np.searchsorted(times, end, "right")], bool(event)))
        controller, has_happened = integrator.controller, False
        if event:
            integrator.publish()
            if has_happened := event.has_happened(controller.t):
                controller.end_step()
        integrator.check_tables()  # only now, since the step may have gone beyond the event
        t, steps = controller.t, system.stats.steps
        # An event gets the number 0, so that it is written whatever the value of `every`.
        number = 0 if has_happened else schedule.number(t, steps)
        counted = steps if controller.is_between_steps else None
        was_output_time = number is not None
        for observer in observers:
            observer(Moment(t, number, counted, schedule.is_last(t, t_end)))
        if has_happened:
            return


def refuse_taped_event(integrator: Integrator, until: object) -> None:
    if integrator.recorder and until is not None:
        raise FeDDError(
            "until cannot be used while pyadjoint's annotation is on, since the gradient would "
            "miss how the end time depends on the controls. Run to a fixed time."
        )
