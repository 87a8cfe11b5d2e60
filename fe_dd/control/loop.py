"""The one loop that takes steps, and tries again with a shorter one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from fe_dd.control.breakpoints import Breakpoints, Interval
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.control.times import StopTimes, between, time_epsilon
from fe_dd.errors import StepError

C = TypeVar("C")


class Controller(ABC, Generic[C]):
    """Chooses the steps. What it remembers between them is a value, called its control."""

    @abstractmethod
    def propose(
        self, control: C, state: State, breakpoints: Breakpoints, stops: StopTimes
    ) -> tuple[Interval, C]:
        """Return the interval to try next."""

    def tolerance(self, control: C) -> ErrorNorm | None:
        """Return the error that the step may make, or None if the steps do not depend on it."""
        return None

    @abstractmethod
    def adapt(
        self, control: C, state: State, interval: Interval, outcome: Step | StepError
    ) -> tuple[bool, C]:
        """Return whether the step from `state` is accepted, or raise if trying again is no use."""


class Accepted(NamedTuple, Generic[C]):
    """A step that the controller has accepted, and the control for the next."""

    interval: Interval
    step: Step
    control: C


def advance(
    integrator: Integrator,
    controller: Controller[C],
    breakpoints: Breakpoints,
    state: State,
    control: C,
    stops: StopTimes,
) -> Accepted[C]:
    """Try steps from `state` until one is accepted."""
    attempt = 0
    while True:
        interval, control = controller.propose(control, state, breakpoints, stops)
        interval = interval._replace(attempt=attempt)
        try:
            step = integrator.step(state, interval, controller.tolerance(control))
        except StepError as failure:
            _, control = controller.adapt(control, state, interval, failure)
        else:
            is_accepted, control = controller.adapt(control, state, interval, step)
            if is_accepted:
                return Accepted(interval, step, control)
            state = (step.estimate and step.estimate.retry) or state
            del step  # free its vectors for the next attempt
        attempt += 1


def integrate(
    integrator: Integrator,
    controller: Controller[C],
    breakpoints: Breakpoints,
    state: State,
    control: C,
    stops: StopTimes,
) -> Iterator[Accepted[C]]:
    """Yield the accepted steps from `state` to the end of `stops`."""
    while state.t < stops.end:
        yield (accepted := advance(integrator, controller, breakpoints, state, control, stops))
        state, control = accepted.step.state, accepted.control
        passed = state.t + time_epsilon(state.t, accepted.interval.dt)
        stops = stops._replace(times=between(stops.times, passed, stops.end))
