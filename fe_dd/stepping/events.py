"""Finds the time at which the user's `until` changes its sign."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fe_dd.arguments import real
from fe_dd.control.times import time_epsilon, uneven
from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.stepping.driver import Driver
from fe_dd.stepping.position import Position

_PRECISION = 1e-10  # an event is located to this fraction of a step
_AGREEMENT = 1e-6  # two evaluations of `until` for the same u agree to this fraction
_INSIDE = uneven(3)[1:-1]  # where `until` is evaluated on the interpolant of each step
_BRIEFEST = 1e-4  # two crossings are not sought within less than this fraction of a step


class Event:
    """Watches the sign of `until`, which is always called with `u` at the time of its argument."""

    def __init__(self, until: Callable[[float], object], driver: Driver) -> None:
        self._until, self._driver, self._comm = until, driver, driver.problem.mesh.comm
        self._value = self._evaluate(driver.position)
        self._earlier: dict[float, float] = {}  # the last value before the present time

    def is_due(self, position: Position) -> bool:
        """Return whether an earlier run has found this event at the present time, unreported."""
        if "event" not in position.due or self._driver.watch.is_edited(position.snapshot.changes):
            return False
        value, first, t, u = position.due["event"]
        if abs(self._value - value) > _AGREEMENT * abs(value - first):
            return False
        # Another `until` may have the same value here, but it has not just changed its sign.
        earlier = position.engine.integrator.init(u, t)
        return self._evaluate(position._replace(present=earlier)) * first > 0

    def first(self, after: Position) -> Position:
        """Return `after`, or the position just past the first change of sign on the way there.

        A later run then does not find the same event again.
        """
        driver, before = self._driver, self._driver.position
        start, length = before.t, after.t - before.t
        known = {**self._earlier, start: self._value}

        def value(t: float) -> float:
            if t not in known:
                known[t] = self._evaluate(after if t == after.t else driver.revisited(after, t))
            return known[t]

        # A fixed step has no interpolant, and has to be taken again for each time within it.
        for share in () if driver.arguments.is_fixed else _INSIDE:
            value(float(start + share * length))
        value(after.t)
        finest = max(_BRIEFEST * length, 4 * time_epsilon(after.t))
        while (middle := _doubtful(*_sorted(known), start, finest)) is not None:
            value(middle)
        times, values = _sorted(known)
        self._value, self._earlier = values[-1], {times[-2]: values[-2]}
        if (index := _first_change(times, values, start)) is None:
            return after
        first, low, high = values[index - 1], float(times[index - 1]), float(times[index])
        brentq(value, low, high, xtol=_PRECISION * length, rtol=1e-15, maxiter=200)
        t = min(t for t in known if t > low and np.sign(known[t]) != np.sign(first))
        found, self._value = after if t == after.t else driver.revisited(after, t), known[t]
        earlier = before if low == start else driver.revisited(after, low)
        u = before.engine.integrator.complete(earlier.present)
        return found._replace(due={"event": (self._value, float(first), low, u)})

    def _evaluate(self, position: Position) -> float:
        self._driver.publish(position)
        with shared_errors(self._comm):
            value = self._until(position.t)
            if isinstance(value, bool | np.bool_):
                value = 1 if value else -1
            number = real(f"The value of until at t = {position.t:g}", value)
        first, *others = self._comm.allgather(number)
        if not all(math.isclose(one, first, rel_tol=_AGREEMENT) for one in others):
            raise FeDDError(
                "until must give the same number on all ranks. Reduce it over them, as assemble "
                "and norm do."
            )
        return first


def _sorted(known: dict[float, float]) -> tuple[NDArray, NDArray]:
    times, values = np.array(sorted(known.items())).T
    return times, values


def _first_change(times: NDArray, values: NDArray, start: float) -> int | None:
    """Return the index of the first value after `start` that has left a sign."""
    signs = np.sign(values)
    (changes,) = np.nonzero((signs[1:] != signs[:-1]) & (signs[:-1] != 0) & (times[:-1] >= start))
    return int(changes[0]) + 1 if len(changes) else None


def _doubtful(times: NDArray, values: NDArray, start: float, finest: float) -> float | None:
    """Return the middle of the first gap in which the curvature allows two more crossings."""
    gaps, rises = np.diff(times), np.diff(values)
    bends = np.pad(abs(np.diff(rises / gaps)) / (gaps[1:] + gaps[:-1]), 1)
    bulges = np.maximum(bends[1:], bends[:-1]) * gaps**2  # four times that of a parabola
    is_clear = (values[1:] * values[:-1] > 0) & (
        bulges < np.minimum(abs(values[1:]), abs(values[:-1]))
    )
    is_clear |= (2 * bulges <= abs(rises)) | (gaps <= finest) | (times[:-1] < start)
    (doubts,) = np.nonzero(~is_clear[: _first_change(times, values, start)])
    return float(times[doubts[0]] + gaps[doubts[0]] / 2) if len(doubts) else None
