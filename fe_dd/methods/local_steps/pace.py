"""What the levels learn as they go: how long their steps may be, and whether refinement pays."""

import math
from dataclasses import replace
from typing import NamedTuple

from fe_dd.control.error_control import AdaptiveControl
from fe_dd.control.step_length import StepProposal
from fe_dd.control.values import Value

OVERHEAD = 2000  # the fixed cost of a step, expressed as a number of unknowns
_TARGET_REFINED = 0.2  # the fraction that the length of a long step aims at
_EXPONENT = 0.7  # A patch grows in length and width, so dt goes with this power of its size.
_BEST_BALANCE = 3  # the cost of the steps inside a long step over its own, at the least total cost
_SOLVES_PER_STEP = 2  # half the true cost, so that a close comparison favours the local steps
_LEAST_GROWTH = 1.25  # the smallest growth of a long step that is worth new factors
_MOST_MISSES = 3  # long steps without a gain, after which a level takes plain steps for a while
_PAUSE = 8  # the number of those plain steps
_MOST_LAYERS, _RESERVE = 128, 1.3  # the widest margin, and the safety factor on a front's speed
_STRETCH = 4  # A step is tried this much longer than its error allows, to see if refinement pays.


class Work(NamedTuple):
    """The cost of a sequence of steps. It counts unknowns, not time, so that runs are repeatable.

    Attributes
    ----------
    own
        The unknowns of these steps, with `OVERHEAD` added for each step.
    total
        The same, including all the shorter steps inside them.
    single_rate
        An estimate of the number of steps that `BDF` would have needed.
    shortest
        The number of steps with no steps inside them.
    """

    own: float = 0.0
    total: float = 0.0
    single_rate: float = 0.0
    shortest: int = 0

    @classmethod
    def of_step(cls, size: int, ratio: float, order: int, cost: float = 1.0) -> "Work":
        """Return the work of one step on `size` unknowns, with no steps inside it.

        `cost` is relative to an implicit step.
        """
        # To fit into a long step, this step may have been shorter than its error demands.
        single_rate = (order - 1) / max(StepProposal(ratio, order).growth, 1)
        return cls(cost * (size + OVERHEAD), cost * (size + OVERHEAD), single_rate, 1)

    def inside(self, size: int) -> "Work":
        """Return the work of a long step on `size` unknowns that has these steps inside it."""
        return self._replace(own=size + OVERHEAD, total=size + OVERHEAD + self.total)

    def plus(self, other: "Work") -> "Work":
        return Work._make(a + b for a, b in zip(self, other, strict=True))


class Pace(Value):
    """What all patches at one depth share, since a patch lasts only one long step.

    Attributes
    ----------
    control
        The control with which the last patch ended. The stepper holds that of the whole mesh.
    speed
        The layers of unknowns that a front has crossed in unit time.
    misses
        The number of long steps in a row that have not paid.
    pause
        The number of plain steps to take before the next long step.
    paused
        The time that such steps have covered since a long step last paid.
    """

    control: AdaptiveControl | None = None
    speed: float = 0.0
    misses: int = 0
    pause: int = 0
    paused: float = 0.0

    def margin(self, dt: float) -> int:
        """Return how many layers of unknowns are refined around the active ones.

        A long step cannot foresee how far a front will move, so this uses its earlier speed.
        """
        return min(1 + round(_RESERVE * self.speed * dt), _MOST_LAYERS)

    def after_reach(self, layers: float, dt: float) -> "Pace":
        """Learn the front's speed from the layers of the margin that refinement has changed."""
        return replace(self, speed=max(layers / dt, self.speed / 2 if layers else 0))

    def after_miss(self) -> "Pace":
        """Count a long step that has not paid, and pause for longer the more have not."""
        misses = self.misses + 1
        return replace(self, misses=misses, pause=_PAUSE * max(misses + 1 - _MOST_MISSES, 0))

    def after_plain(self, dt: float) -> "Pace":
        return replace(self, pause=self.pause - 1, paused=self.paused + dt) if self.pause else self

    def after_long(
        self, size: int, refined: float, inner: Work, solves: int
    ) -> tuple["Pace", StepProposal]:
        """Note whether a long step with a patch has paid, and propose the next.

        The total cost is least when a level and the patch inside it cost about the same, so the
        step length aims at that balance. `solves` is the cost of one single-rate step, as a number
        of solves for all `size` unknowns.
        """
        cost = size + OVERHEAD
        balance = max(math.sqrt(_BEST_BALANCE * cost / inner.own), 0.5)
        growth = min(balance, (_TARGET_REFINED / refined) ** _EXPONENT)
        proposal = StepProposal.of_growth(growth, 2)._replace(least=_LEAST_GROWTH)
        if _SOLVES_PER_STEP * (cost + inner.total) < solves * inner.single_rate * cost:
            return replace(self, misses=0, paused=0.0), proposal
        return self.after_miss() if growth < _LEAST_GROWTH else self, proposal


def stretched(ratio: float, order: int) -> StepProposal:
    """Return the proposal for a long step, after a step that needed no patch."""
    return StepProposal(ratio / _STRETCH ** (order + 1), order)
