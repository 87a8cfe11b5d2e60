"""The controller for steps of the length that the user has given."""

from dataclasses import replace

from fe_dd.control.breakpoints import Breakpoints, Interval
from fe_dd.control.integrator import State, Step
from fe_dd.control.loop import Controller
from fe_dd.control.times import StopTimes, time_epsilon
from fe_dd.control.values import Value
from fe_dd.errors import FeDDError, StepError


class FixedControl(Value):
    """Counts steps from an origin, so that round-off does not accumulate in t.

    `is_edited` and `after_jump` are those of the next `Interval`.
    """

    dt: float
    origin: float
    count: int = 0
    is_edited: bool = True
    after_jump: bool = False

    def time(self, count: int) -> float:
        return self.origin + count * self.dt

    def with_dt(self, dt: float, t: float) -> "FixedControl":
        """Return the control for steps of length dt from the present time t."""
        return self if dt == self.dt else replace(self, dt=dt, origin=t, count=0)

    def epsilon(self, t: float) -> float:
        """Return the distance within which a stop counts as reached."""
        return time_epsilon(t, self.dt)


class FixedSteps(Controller[FixedControl]):
    """Accepts every step. A step that contains an output time is cut in two at that time.

    The later steps then still land on any switches in the data that the user has chosen dt for.
    """

    def propose(
        self, control: FixedControl, state: State, breakpoints: Breakpoints, stops: StopTimes
    ) -> tuple[Interval, FixedControl]:
        t, dt, stop = state.t, control.dt, stops.horizon
        end = control.time(control.count + 1)
        if t > control.time(control.count) + control.epsilon(t):
            dt = end - t
        if end > stop + control.epsilon(stop):
            dt = stop - t
        if end >= stop - control.epsilon(stop):
            end = stop
        if end <= t:
            raise FeDDError(f"dt = {dt:g} is too small to change t = {t:g}.")
        changes = control.is_edited, control.after_jump
        return Interval(t, dt, end, control.dt, *changes, stops=stops), control

    def adapt(
        self, control: FixedControl, state: State, interval: Interval, outcome: Step | StepError
    ) -> tuple[bool, FixedControl]:
        if isinstance(outcome, StepError):
            raise outcome
        end, origin, count = interval.end, control.origin, control.count
        if control.time(count + 1) <= end + control.epsilon(end):
            count += 1
        elif end == interval.stops.end:
            origin, count = end, 0
        return True, FixedControl(control.dt, origin, count, is_edited=False)
