"""The interpolants through the values of a solution at some times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


def lagrange(knots: NDArray, t: float) -> NDArray:
    """Return the weight of the value at each knot in the polynomial's value at t."""
    points = knots.tolist()
    return np.array([math.prod((t - b) / (a - b) for b in points if b != a) for a in points])


@dataclass(frozen=True)
class Polynomial:
    """The interpolant of an array for each of the times."""

    times: NDArray
    values: Sequence[NDArray] | NDArray

    def __call__(self, t: float) -> NDArray:
        # Sum the changes from the last value, so that a large offset in u adds no round-off.
        return self.values[-1] + lagrange(self.times, t)[:-1] @ self._changes

    @cached_property
    def _changes(self) -> NDArray:
        return (np.asarray(self.values) - self.values[-1])[:-1]


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """The interpolant by straight lines of a row for each of the times. Its end pieces go on."""

    times: NDArray
    rows: NDArray

    def __call__(self, t: float) -> NDArray:
        times, rows = self.times, self.rows
        after = min(max(int(times.searchsorted(t)), 1), len(times) - 1)
        share = (t - times[after - 1]) / (times[after] - times[after - 1])
        return rows[after - 1] + share * (rows[after] - rows[after - 1])
