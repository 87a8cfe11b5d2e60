"""Finds the jumps in the data of a problem within a fixed step."""

import numpy as np

from fe_dd.control.times import jump_width, time_epsilon
from fe_dd.discrete.assembly.caching import Inputs
from fe_dd.discrete.data.signals import Signals


class Jumps:
    """The jumps that come from a `conditional` or a table of time.

    Attributes
    ----------
    signals
        The functions of time that are searched for jumps.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.signals = Signals(inputs)

    def within(self, t: float, dt: float) -> float | None:
        """Return the time of the last jump in a step, as a fraction of the step, or None."""
        times = self._switched(t - time_epsilon(t, dt), t + dt, t, dt)
        return (max(times) - t) / dt if times else None

    def inside(self, t: float, dt: float) -> tuple[float, float]:
        """Return the start and end of a step, each moved just inside if a jump lies on it.

        The data at these times belong to the step itself, whether a condition has > or >=.
        """
        start, end, near = t, t + dt, time_epsilon(t, dt)
        margin = max(jump_width(start), jump_width(end))
        first = [at + margin for at in self._switched(start - near, start + near, t, dt)]
        last = [at - margin for at in self._switched(end - near, end + near, t, dt)]
        return max([start, *first]), min([end, *last])

    def _switched(self, start: float, end: float, t: float, dt: float) -> list[float]:
        if not self.signals.has_breaks:
            return []
        return self.signals.jumps(start, end, self.signals.near(t, t + dt, np.inf)).tolist()
