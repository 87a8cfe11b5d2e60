"""Chooses the step lengths and margins of each level, and counts the work that is saved."""

import math
from typing import NamedTuple

from fe_dd.control.budget import ErrorBudget
from fe_dd.control.step_length import StepLength, StepProposal
from fe_dd.discrete.system import System
from fe_dd.methods.protocol import History

OVERHEAD = 2000  # the fixed cost of a step, expressed as a number of unknowns
MOST_REFINED = 0.5  # the largest fraction of a patch that a long step may refine
_TARGET_REFINED = 0.2  # the fraction that the length of a long step aims at
_EXPONENT = 0.7  # A patch grows in length and width, so dt goes with this power of its size.
_BEST_BALANCE = 3  # the cost of the steps inside a long step over its own, at the least total cost
_SOLVES_PER_STEP = 2  # half the true cost, so that a close comparison favours the local steps
_LEAST_GROWTH = 1.25  # the smallest growth of a long step that is worth new factors
_MOST_MISSES = 3  # long steps without a gain, after which a level takes plain steps for a while
_FIRST_PAUSE, _LONGEST_PAUSE = 8, 128  # the number of those plain steps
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
    """

    own: float = 0.0
    total: float = 0.0
    single_rate: float = 0.0

    @classmethod
    def of_step(cls, size: int, ratio: float, order: int, inner: "Work | None") -> "Work":
        """Return the work of one step on `size` unknowns, given that of the steps inside it."""
        cost = size + OVERHEAD
        if inner and inner.own:
            return cls(cost, cost + inner.total, inner.single_rate)
        # To fit into a long step, this step may have been shorter than its error demands.
        return cls(cost, cost, (order - 1) / max(StepProposal(ratio, order).growth, 1))


class Pace:
    """The step control that all patches at one depth share, since a patch lasts only one long step.

    It holds the step length and the speed of the front, and pauses refinement when that has not
    paid.
    """

    def __init__(self) -> None:
        self.length, self._speed = StepLength(), 0.0
        self._pause, self._misses, self._next_pause = 0, 0, _FIRST_PAUSE

    @property
    def refines(self) -> bool:
        """Whether long steps are allowed, that is, refinement is not paused."""
        return not self._pause

    def margin(self, dt: float) -> int:
        """Return how many layers of unknowns are refined around the active ones.

        A long step cannot foresee how far a front will move, so this uses its earlier speed.
        """
        return min(1 + round(_RESERVE * self._speed * dt), _MOST_LAYERS)

    def note_reach(self, layers: float, dt: float) -> None:
        """Update the front's speed from the layers of the margin that refinement has changed."""
        self._speed = max(layers / dt, self._speed / 2 if layers else 0)

    def note_no_gain(self) -> None:
        """Count a long step that has not paid, and pause refinement after several of them."""
        self._misses += 1
        if self._misses >= _MOST_MISSES:
            self.suspend()

    def suspend(self) -> None:
        """Pause refinement for some steps. Each pause is twice as long as the one before."""
        self._pause, self._misses = self._next_pause, _MOST_MISSES - 1
        self._next_pause = min(2 * self._next_pause, _LONGEST_PAUSE)

    def resume(self) -> None:
        """End a pause."""
        self._pause, self._misses = 0, 0

    def after_plain(self, ratio: float, order: int, may_refine: bool) -> StepProposal:
        """Return the outlook after a plain step. It is stretched if the next step may refine."""
        self._pause = max(self._pause - 1, 0)
        return StepProposal(
            ratio / _STRETCH ** (order + 1) if may_refine and self.refines else ratio, order
        )

    def after_long(
        self, ratio: float, size: int, refined: float, inner: Work, solves: int
    ) -> StepProposal:
        """Return the outlook after a long step, and note whether the step has paid.

        The total cost is least when a level and the patch inside it cost about the same, so the
        step length aims at that balance. `solves` is the cost of one single-rate step, as a number
        of solves for all `size` unknowns.
        """
        if not inner.own:
            return StepProposal(ratio / _STRETCH**3, 2)
        cost = size + OVERHEAD
        balance = max(math.sqrt(_BEST_BALANCE * cost / inner.own), 0.5)
        growth = min(balance, 10, (_TARGET_REFINED / refined) ** _EXPONENT)
        if _SOLVES_PER_STEP * (cost + inner.total) < solves * inner.single_rate * cost:
            self._misses, self._next_pause = 0, _FIRST_PAUSE
        elif growth < _LEAST_GROWTH:
            self.note_no_gain()
        return StepProposal.of_growth(growth, 2)._replace(least=_LEAST_GROWTH)

    def history(self) -> list[float]:
        return [self._speed, self._pause, self._misses, self._next_pause, *self.length.history()]

    def restore(self, history: list[float]) -> None:
        self._speed = history[0]
        self._pause, self._misses, self._next_pause = map(int, history[1:4])
        self.length.restore(history[4:])


class Paces(dict[int, Pace]):
    """The `Pace` of each depth, and the state that all levels share.

    Attributes
    ----------
    accumulation
        The error budget of the shortest steps, which are those with no steps inside them.
    shortest
        The length of the latest such step.
    sufficient
        The length that the error of the latest plain step would have allowed.
    """

    def __init__(self, system: System) -> None:
        self._stats, self._size = system.stats, int(system.norm.lengths.sum())
        self.accumulation, self.shortest = ErrorBudget(), math.inf
        self.sufficient = 0.0
        self._unknowns = self._steps = 0

    @property
    def is_new(self) -> bool:
        """Whether no step has been tried yet."""
        return not self._unknowns

    def __missing__(self, depth: int) -> Pace:
        return self.setdefault(depth, Pace())

    def share(self, dt: float) -> float:
        """Return the share of the tolerance for a long step.

        A long step may make as much error as all the shortest steps within its time.
        """
        share = self.accumulation.share.whole
        return min(0.5, share * max(1.0, dt / self.shortest))

    def count(self, unknowns: int = 0, shortest_steps: int = 0) -> None:
        """Add to the work so far."""
        self._unknowns, self._steps = self._unknowns + unknowns, self._steps + shortest_steps

    def report(self) -> None:
        """Write the number of local steps and the work saved to `stats.details`."""
        saved = 1 - self._unknowns / (self._size * self._steps)
        self._stats.details |= {"local steps": self._steps, "work saved": round(saved, 3)}

    def history(self) -> History:
        return {
            "paces": {str(depth): pace.history() for depth, pace in self.items()},
            "accumulation": self.accumulation.history(),
            "counts": [self.shortest, self.sufficient, self._unknowns, self._steps],
        }

    def restore(self, history: History) -> None:
        self.clear()
        for depth, saved in history["paces"].items():
            self[int(depth)].restore(saved)
        self.accumulation.restore(history["accumulation"])
        self.shortest, self.sufficient, *counts = history["counts"]
        self._unknowns, self._steps = map(int, counts)
