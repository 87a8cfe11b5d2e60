"""Decides when a run returns from a single-rate method to local steps."""

from typing import Protocol, runtime_checkable

from numpy.typing import NDArray

from fe_dd.linalg.stats import Stats
from fe_dd.stepping.controller import Controller, Goal
from fe_dd.stepping.error_control import ErrorControl

_PERIOD = 8  # steps between two checks of the error
_FIRST_CHECKS = 3  # checks in a row that must find the error confined, before the first return
_STEPS_LEFT = 100  # a return pays only if at least this many steps remain
_GROWTH = 4  # and if the steps have grown by at most this factor during the checks


@runtime_checkable
class Multirate(Protocol):
    """A scheme that hands the run to a single-rate method while local steps do not pay."""

    def note_single_rate(self, dt: float) -> None:
        """Count a step that the single-rate method has taken."""

    def is_confined(self, error: NDArray) -> bool:
        """Return whether the error of such a step is local enough for local steps. Collective."""

    def resume(self) -> None:
        """Prepare to take the run back."""


class Fallback:
    """Watches the errors of the method that stands in for a multirate scheme.

    Attributes
    ----------
    controller
        The controller of the multirate scheme.
    """

    def __init__(self, stats: Stats, controller: Controller, scheme: Multirate) -> None:
        self._stats, self.controller, self._scheme = stats, controller, scheme
        self._steps, self._needed, self._lengths = stats.steps, _FIRST_CHECKS, list[float]()

    def note(self, current: Controller) -> None:
        """Take note of the step that `current` has just taken, if it has taken a new step."""
        steps, self._steps = self._steps, self._stats.steps
        if current is self.controller or steps == self._steps:
            return
        assert isinstance(current, ErrorControl)
        self._scheme.note_single_rate(current.taken)
        if self._steps % _PERIOD == 0 and not current.scheme.follows_data:
            is_confined = self._scheme.is_confined(current.error)
            self._lengths = [*self._lengths, current.taken][-self._needed :] if is_confined else []

    def is_over(self, current: Controller, goal: Goal) -> bool:
        """Return whether local steps should resume, and if so, prepare their scheme.

        They resume once the error has been confined for several checks in a row, the steps have
        stayed short, and many steps remain.
        """
        lengths = self._lengths
        if len(lengths) < self._needed or not current.is_between_steps:
            return False
        if lengths[-1] > _GROWTH * lengths[0] or goal.end - current.t < _STEPS_LEFT * lengths[-1]:
            return False
        # If local steps fail to pay again, wait twice as long before the next return.
        self._needed, self._lengths = 2 * self._needed, []
        self._scheme.resume()
        return True
