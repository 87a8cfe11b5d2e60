"""Divides the tolerance among the steps whose errors add up."""

import math
from collections.abc import Callable

import numpy as np

from fe_dd.control.error_norm import Share
from fe_dd.control.integrator import Estimate
from fe_dd.control.values import Value

_PERIOD = 8  # steps between two estimates of the decay rate
_BUDGET = 3.0  # for the measured error, in multiples of the tolerance. The promise is 10.
_STEPS_AHEAD = 1.5  # the remaining budget is divided among this many steps


class ErrorBudget(Value):
    """Tracks how many earlier errors are still present, and gives the next step its share.

    While the errors of n steps are present, the next step gets 2 / (n + 4) of the tolerance. The
    sum of these shares grows only as log n, and they do not depend on the length of the run.

    An error is assumed to decay as fast as the equations damp u', which is the error of a shift in
    time. For a wave or a front it does not decay at all, and for forced diffusion it decays within
    a period.

    If the method measures the accumulated error, a step may instead use a part of what remains of a
    fixed budget.

    Attributes
    ----------
    total, present
        The number of steps that have used their share, and of those whose errors have not decayed.
    measured
        The accumulated error over the tolerance.
    decays
        The last two estimates of the decay rate, times dt.
    error
        The estimate of the error of the whole run, over the tolerance.
    strictness
        A factor on all shares, for a run whose errors have proved to grow.
    """

    steps: int = 0
    total: float = 0.0
    present: float = 0.0
    measured: float = _BUDGET
    decays: tuple[float, float] = (0.0, 0.0)
    error: float = 0.0
    strictness: float = 1.0

    @property
    def share(self) -> Share:
        """The share of the tolerance for the next step."""
        # Errors that do not show in u', such as a drift in the total heat, may never decay.
        # So at least the square root of all steps counts as present.
        cautious = 2 / (4 + max(self.present, math.sqrt(self.total)))
        whole = max(cautious, (_BUDGET - self.measured) / _STEPS_AHEAD * (self.strictness == 1))
        return Share(self.strictness * whole, self.strictness * cautious)

    def after(self, estimate: Estimate, decay: Callable[[], float], growth: float) -> "ErrorBudget":
        """Count an accepted step.

        `decay` estimates the decay rate times dt. `growth` is the factor by which the step has
        raised the tolerance.
        """
        ratio, measured = estimate.ratios.max(), estimate.proposal and estimate.proposal.accumulated
        steps, weight, decays = self.steps + 1, min(1.0, 4 * ratio), self.decays
        if steps % _PERIOD == 0 and self.total > 2:
            decays = decays[1], decay()
        # Noise in a stiff mode looks like a fast decay, so use the smaller of the last two rates.
        kept = math.exp(-np.clip(min(decays), -0.5, 0.5))
        present = min(kept * self.present + weight, self.total + weight) / growth
        total = (self.total + weight) / max(growth, 1)
        measured = _BUDGET if measured is None else max(measured, 0.9 * self.measured)
        error = (min(kept, growth) * self.error + ratio * self.share.whole) / growth
        error = error if estimate.total is None else estimate.total
        return ErrorBudget(
            steps, total, min(present, total), measured, decays, float(error), self.strictness
        )
