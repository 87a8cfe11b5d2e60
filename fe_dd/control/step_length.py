"""Chooses the length of the next step from the errors of the previous steps."""

import math
from dataclasses import replace
from typing import NamedTuple

from fe_dd.control.values import Value

_TARGET_RATIO = 0.3  # the next step aims at this fraction of the allowed error
_CEILING_GROWTH = 1.03  # the factor on the ceiling after each accepted step


class StepProposal(NamedTuple):
    """An integrator's prediction for its next step, from which the length is chosen.

    Attributes
    ----------
    ratio, order
        The error of another step of the same length divided by the allowed error, and its order.
    may_grow
        Whether the next step may be longer.
    least, most
        The smallest growth of dt that is worth a new factorisation, and the largest growth that the
        method can take.
    accumulated
        The `total` of the estimate, if it is so reliable that steps may use what it leaves.
    """

    ratio: float
    order: float
    may_grow: bool = True
    least: float = 1.6
    most: float = 10.0
    accumulated: float | None = None

    @classmethod
    def of_growth(cls, growth: float, order: int) -> "StepProposal":
        """Return the proposal that asks for dt to grow by the given factor."""
        return cls(_TARGET_RATIO / growth ** (order + 1), order)

    @property
    def growth(self) -> float:
        """The factor on dt that would bring the error ratio to its target."""
        return float((_TARGET_RATIO / max(self.ratio, 1e-30)) ** (1 / (self.order + 1)))


class StepLength(Value):
    """The length of the next step. A change needs a factorisation, so changes are rare and large.

    Attributes
    ----------
    dt
        That length, or NaN if no error has told it yet.
    ceiling
        After a failure, it keeps later steps below the length that failed. It rises slowly.
    order, last
        The order that was proposed, and the length that was taken, in the last accepted step.
    failures
        The number of attempts since then.
    """

    dt: float = math.nan
    ceiling: float = math.inf
    order: float = 0
    last: float = math.inf
    failures: int = 0

    def accepted(self, taken: float, proposal: StepProposal | None) -> "StepLength":
        """Follow an accepted step. `taken` is below dt if the step has landed on a stop."""
        ceiling = self.ceiling * _CEILING_GROWTH
        if proposal is None:
            return StepLength(math.nan, ceiling, last=taken)
        dt, growth = self.dt, min(proposal.growth, proposal.most)
        wanted = min(taken * growth, self.ceiling)
        if proposal.ratio > 1:
            dt = min(wanted, dt)
        elif proposal.may_grow and (proposal.order != self.order or wanted >= proposal.least * dt):
            dt = wanted
        # The error of a short step says little about the error of a much longer step.
        dt = min(dt, taken * max(proposal.least, growth))
        return StepLength(dt, ceiling, proposal.order, taken)

    def rejected(self, taken: float, ratio: float, order: float, is_first: bool) -> "StepLength":
        """Follow too large an error. A first step is a guess, and may shrink more.

        One fixed range for the factor costs `BDF` a fifth more steps on the benchmark `pulsed`.
        """
        least, most = 0.01 if is_first else 0.1, (0.7, 0.5, 0.2)[min(self.failures, 2)]
        dt = taken * min(max(0.9 * StepProposal(ratio, order).growth, least), most)
        return replace(self, dt=dt, failures=self.failures + 1)

    def failed(self, taken: float) -> "StepLength":
        """Follow a step that gave no error estimate, as after NaN."""
        dt = taken * min(0.25, 10.0 ** (1 - self.failures))
        return replace(self, dt=dt, ceiling=taken / 2, failures=self.failures + 1)
