"""Chooses where the steps inside a long step end, given the switches and pulses of the data."""

from functools import cached_property

from fe_dd.control.breakpoints import _towards as towards
from fe_dd.control.times import between
from fe_dd.control.times import jump_width as slack
from fe_dd.discrete.data.forecast import Forecast
from fe_dd.discrete.data.signals import Window

_FINEST = 64  # The data are scanned again for a step this many times shorter than the outer window.


class Plan:
    """The interval from `start` to `end` that one long step covers.

    Plain steps inside it end on the switches and resolve the pulses. Long steps pass over them.

    Parameters
    ----------
    forecast
        The functions of time in the data, or None if there are none.
    horizon
        The next time at which the user sees u.
    outer
        The `window` of the enclosing long step.
    """

    def __init__(
        self,
        forecast: Forecast | None,
        horizon: float,
        start: float,
        end: float,
        outer: Window | None = None,
    ) -> None:
        self._forecast, self._horizon, self._outer = forecast, horizon, outer
        self.start, self.end = start, end

    def within(self, t: float, dt: float) -> "Plan":
        """Return the plan for a long step inside this one."""
        return Plan(self._forecast, self._horizon, t, t + dt, self.window)

    @cached_property
    def window(self) -> Window | None:
        """The switches and pulses of the data in this interval, or None without a forecast."""
        outer, length = self._outer, self.end - self.start
        if not self._forecast or (outer and outer.end - outer.start <= _FINEST * length):
            return outer
        return self._forecast.signals.scan(self.start - length / 16, self.end + length / 16)

    def next_step(self, t: float, dt: float, is_long: bool) -> tuple[float, float, float]:
        """Return the start and the end of a step of about dt from t, and where the next one starts.

        At a jump in the data, the start and the end are moved inwards by a little more than
        round-off, so that the step sees the data on only one side of the jump.
        """
        forecast, stop = self._forecast, self.end
        if not forecast or self._is_smooth:
            return t, (end := towards(t, dt, stop, may_stretch=True)), end
        if not is_long:
            found = forecast.next_stop(t + 1e-10 * dt, dt, self._horizon, visits=False)
            stop = found if found < stop - 1e-10 * dt - 200 * slack(found) else stop
        end = towards(t, dt, stop, may_stretch=True)
        if not is_long:
            end = float(forecast.resolved(t, end, self._horizon, 1e-10 * dt + 200 * slack(end)))
        start = t + (2 * slack(t) + 1e-15 * dt) * self._has_break(t, dt)
        return start, end - 2 * slack(end) * self._has_break(end, dt), end

    def _has_break(self, t: float, dt: float) -> bool:
        """Return whether a switch or a row of a table lies within round-off of t."""
        assert self.window
        near = t - slack(t), t + slack(t) + 1e-16 * dt
        return any(len(between(one, *near)) for one in (self.window.switches, self.window.rows))

    @cached_property
    def _is_smooth(self) -> bool:
        assert self._forecast and self.window
        t, dt, window = self.start, self.end - self.start, self.window
        has_switch = len(between(window.switches, t - slack(t), self.end + slack(self.end)))
        return not (has_switch or self._forecast.is_rough(t, dt, self._horizon, window))
