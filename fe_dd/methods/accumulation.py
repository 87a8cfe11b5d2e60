"""Shares the tolerance out among the steps whose errors add up."""

import math

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.linalg.tolerance import Share
from fe_dd.solvers.stage import Stage

_PERIOD = 8  # steps between two looks at the rate of decay
_BUDGET, _STEPS_AHEAD = 3.0, 1.5  # of the tolerance, of which 10 are promised


class Accumulation:
    """With the errors of n steps still present, the next step gets 2 / (n + 4) of the tolerance.

    These shares add up as log n, and need no knowledge of how long the run will be. The errors are
    taken to decay as fast as the equations damp u', which is the error of a shift in time. That
    is not at all for a wave or a front, and within a period for a forced diffusion.

    Where the error is measured, a step may also have a part of what is left of a budget.
    """

    def __init__(self) -> None:
        self._steps = self._total = self._present = 0.0
        self._decays = [0.0, 0.0]
        self._measured = _BUDGET

    @property
    def share(self) -> Share:
        # What does not show in u', such as a drift in the total heat, may not decay.
        cautious = 2 / (4 + max(self._present, math.sqrt(self._total)))
        return Share(max(cautious, (_BUDGET - self._measured) / _STEPS_AHEAD), cautious)

    def measure(self, accumulated: float | None) -> None:
        """Take the error of all steps so far over the tolerance, if a scheme knows it."""
        self._measured = _BUDGET if accumulated is None else max(accumulated, 0.9 * self._measured)

    def add(
        self,
        system: System,
        before: PETSc.Vec,
        u: PETSc.Vec,
        t: float,
        dt: float,
        ratio: float,
        spreads: NDArray,
    ) -> None:
        """Count a step that ends at t, and has used the given part of its share."""
        self._steps, weight = self._steps + 1, min(1.0, 4 * ratio)
        if self._steps % _PERIOD == 0 and self._total > 2:
            self._decays = [self._decays[1], dt * _decay_rate(system, before, u, t, spreads)]
        # A little noise in a stiff mode would look like a fast decay, so the lesser one counts.
        kept = math.exp(-np.clip(min(self._decays), -0.5, 0.5))
        self._total += weight
        self._present = min(kept * self._present + weight, self._total)

    def rescale(self, growth: float) -> None:
        """Earlier errors count for less once more is allowed, and the other way round."""
        self._total /= max(growth, 1)
        self._present = min(self._present / growth, self._total)

    def history(self) -> list[float]:
        return [self._steps, self._total, self._present, self._measured, *self._decays]

    def restore(self, history: list[float]) -> None:
        self._steps, self._total, self._present, self._measured, *self._decays = history


def _decay_rate(
    system: System, before: PETSc.Vec, u: PETSc.Vec, t: float, spreads: NDArray
) -> float:
    """The Rayleigh quotient of the step's change, as a mean over the fields."""
    norm, change = system.norm, u - before
    earlier, later, stored = (system.zeros() for _ in range(3))
    system.rate(before, t, earlier)
    system.rate(u, t, later)
    Stage(system, before, t, 0.0).add_storage(stored, 1.0, change)
    products = (change.array_r * one.array_r for one in (earlier - later, stored))
    losses, contents = map(norm.sums, products)
    with np.errstate(all="ignore"):
        rates, weights = losses / contents, (norm(change) / spreads) ** 2
    known = np.isfinite(rates) & np.isfinite(weights) & (weights > 0)
    return float(np.average(rates[known], weights=weights[known])) if known.any() else 0.0
