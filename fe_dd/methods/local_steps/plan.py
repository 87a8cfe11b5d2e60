"""Where the steps inside a long one may end, in view of the functions of time in the data."""

from functools import cached_property

from fe_dd.discrete.signals import Window, between
from fe_dd.methods.forecast import Forecast, slack
from fe_dd.methods.step_length import towards

_FINEST = 64  # long steps in one window


class Plan:
    """Plain steps land on the switches and follow the pulses. Long ones pass over them.

    Parameters
    ----------
    horizon
        When the user next sees u.
    outer
        The window of the step around this one.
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
        return Plan(self._forecast, self._horizon, t, t + dt, self.window)

    @cached_property
    def window(self) -> Window | None:
        outer, length = self._outer, self.end - self.start
        if not self._forecast or (outer and outer.end - outer.start <= _FINEST * length):
            return outer
        return self._forecast.signals.scan(self.start - length / 16, self.end + length / 16)

    def next_step(self, t: float, dt: float, is_long: bool) -> tuple[float, float, float]:
        """Its start and its end, which keep clear of a jump, and the start of the one after it."""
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
        assert self.window
        near = t - slack(t), t + slack(t) + 1e-16 * dt
        return any(len(between(one, *near)) for one in (self.window.switches, self.window.rows))

    @cached_property
    def _is_smooth(self) -> bool:
        assert self._forecast and self.window
        t, dt, window = self.start, self.end - self.start, self.window
        has_switch = len(between(window.switches, t - slack(t), self.end + slack(self.end)))
        return not (has_switch or self._forecast.is_rough(t, dt, self._horizon, window))
