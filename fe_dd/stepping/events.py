"""Finds the time at which the user's `until` changes its sign."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from fe_dd.arguments import real
from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.stepping.driver import Driver
from fe_dd.stepping.position import Position

_PRECISION = 1e-10  # an event is located to this fraction of a step
_AGREEMENT = 1e-6  # two evaluations of `until` for the same u agree to this fraction


class Event:
    """Watches the sign of `until`, which is always called with `u` at the time of its argument."""

    def __init__(self, until: Callable[[float], object], driver: Driver) -> None:
        self._until, self._driver, self._comm = until, driver, driver.problem.mesh.comm
        self._value = self._evaluate(driver.position)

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
        """Return `after`, or the position just past a change of sign on the way there.

        A later run then does not find the same event again.
        """
        before, first = self._driver.position, self._value
        self._value = self._evaluate(after)
        if not first or np.sign(self._value) == np.sign(first):
            return after
        start = before.t
        known, found = {start: first, after.t: self._value}, after

        def value(t: float) -> float:
            nonlocal found
            if t not in known:
                known[t] = self._evaluate(position := self._driver.revisited(after, t))
                if np.sign(known[t]) != np.sign(first) and t < found.t:
                    found, self._value = position, known[t]
            return known[t]

        xtol = _PRECISION * (after.t - start)
        brentq(value, start, after.t, xtol=xtol, rtol=4e-14, maxiter=200)
        u = before.engine.integrator.complete(before.present)
        return found._replace(due={"event": (self._value, first, start, u)})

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
