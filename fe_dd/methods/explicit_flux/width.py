"""The rule that ties the width H to the step, and what is said when it is broken."""

import math

from fe_dd.errors import FeDDError
from fe_dd.parallel import warn

_ROUND_OFF = 1 + 1e-9


class Width:
    """H, as the user gave it or as a dt / H^2 = bound makes it.

    Attributes
    ----------
    exchange_limit
        How much of a difference to its neighbours a subdomain may pass on in one step. The means
        of the subdomains move explicitly, and diverge beyond 1 (2/3 with extrapolation).
    """

    def __init__(self, given: float | None, dt: float, time_order: int, dimension: int) -> None:
        self.given, self.dt = given, dt
        # Where three interfaces meet, extrapolation is unstable just below 1/4.
        self.bound = 1 / 6 if (time_order, dimension) == (2, 3) else 1 / 4
        self.shift = dt if time_order == 1 else 2 * dt / 3
        self.exchange_limit = 0.8 if time_order == 1 else 0.8 * 2 / 3
        self._has_warned = False

    @property
    def duration(self) -> float:
        """The default H is the square root of a times this."""
        return self.dt / self.bound

    def check_bound(self, diffusivity: float) -> None:
        """For the largest diffusivity next to an interface."""
        needed = math.sqrt(diffusivity * self.duration)
        if self.given and needed > self.given * _ROUND_OFF:
            self._warn(
                f"width = {self.given:g} gives a dt / H^2 = "
                f"{diffusivity * self.dt / self.given**2:.3g} on an interface, above the bound "
                f"{self.bound:.3g}, so the run may diverge. Use width=None, or "
                f"dt <= {_rounded_down(self.dt * (self.given / needed) ** 2)}."
            )

    def check_subdomains(self, room: float, exchange: float = 0.0) -> None:
        """`room` is the share of H that fits in the tightest place."""
        crowding = max(exchange / self.exchange_limit, 1e-30)
        if room * _ROUND_OFF >= 1 and crowding <= _ROUND_OFF:
            return
        if not self.given:
            largest = self.dt * min(room, 1 / crowding) ** 2
            raise FeDDError(
                f"With dt = {self.dt:g}, the width H that ExplicitFlux needs does not fit in the "
                f"subdomains. The largest step that fits is dt = {_rounded_down(largest)}. Or use "
                "fewer and thicker subdomains, or Theta, which takes any step."
            )
        if room * _ROUND_OFF < 1:
            raise FeDDError(
                f"width = {self.given:g} does not fit in the subdomains. The largest that fits is "
                f"{_rounded_down(self.given * room)}. width=None takes the smallest that dt allows."
            )
        self._warn(
            f"The subdomains are too small for width = {self.given:g} and dt = {self.dt:g}, so the "
            f"run may diverge. Use larger ones, or dt <= {_rounded_down(self.dt / crowding)}."
        )

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(message)


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.floor(value * (1 + 1e-10) / unit) * unit:.3g}"
