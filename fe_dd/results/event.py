"""The public `Event`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fe_dd.arguments import one_of, real
from fe_dd.errors import FeDDError


@dataclass(frozen=True, eq=False)
class Event:
    """What happens when a quantity crosses a level. Pass it to `TimeStepper.run` in `events`.

    Parameters
    ----------
    quantity
        Any quantity, such as `At(T, point)`, a functional, or an expression in `t`.
    level : float or firedrake.Constant, optional
        The level, which is 0 by default. An action may change a `Constant`.
    action : callable, optional
        `action(t)` is called on all ranks, with `u` just past the crossing, and the run goes on.
        It may change coefficients or `u`. Without an action, the run ends at the event.
    direction : {0, 1, -1}, optional
        1 counts only crossings from below, and -1 only those from above. The default, 0, counts
        both.

    Notes
    -----
    A quantity that starts on or beyond its level has not crossed it. So give a thermostat the
    state that suits the initial value.

    A checkpoint restores each `Constant` of the form that an action has changed. Keep the state of
    a control in those, and not in Python variables.

    If an action keeps driving its quantity back to the level at once, the run ends with a
    `FeDDError`. Give a thermostat two events, with a gap between their levels.

    Examples
    --------
    >>> on = Event(At(T, (0.02, 0.01)), 31, lambda t: fan.assign(1), direction=+1)
    >>> off = Event(At(T, (0.02, 0.01)), 29, lambda t: fan.assign(0), direction=-1)
    >>> stepper.run(3600, events=[on, off])
    """

    quantity: Any
    level: Any = 0.0
    action: Callable[[float], object] | None = None
    direction: int = 0

    def __post_init__(self) -> None:
        real("The level of an Event", self.level)
        one_of("direction", self.direction, (0, 1, -1))
        if self.action is not None and not callable(self.action):
            raise FeDDError(f"action must be a function of the time, not {self.action!r}.")
