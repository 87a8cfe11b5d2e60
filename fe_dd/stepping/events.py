"""Ends a run where a function of the user's changes its sign."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from fe_dd.arguments import real
from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors

_PRECISION = 1e-10  # of a step


class Event:
    """Watches `until`, which is called with `u` at its time.

    Parameters
    ----------
    revisit
        Sets `u` to a time of the last step.
    """

    def __init__(
        self, until: Callable[[float], object], revisit: Callable[[float], None], comm: MPI.Comm
    ) -> None:
        self._until, self._revisit, self._comm = until, revisit, comm

    def start(self, t: float) -> None:
        self._t, self._value = t, self._evaluate(t)

    def has_happened(self, t: float) -> bool:
        """If so, the present is moved back to just after it, so that a later run can go on."""
        known = {self._t: self._value, t: self._evaluate(t)}
        start, first, self._t, self._value = self._t, self._value, t, known[t]
        if not first or np.sign(known[t]) == np.sign(first):
            return False

        def value(at: float) -> float:
            nonlocal t
            if at not in known:
                self._revisit(t := at)
                known[at] = self._evaluate(at)
            return known[at]

        brentq(value, start, t, xtol=_PRECISION * (t - start), rtol=4e-14, maxiter=200)
        after = min(at for at, one in known.items() if np.sign(one) != np.sign(first))
        if after != t:
            self._revisit(after)
        return True

    def _evaluate(self, t: float) -> float:
        with shared_errors(self._comm):
            value = self._until(t)
            if isinstance(value, bool | np.bool_):
                value = 1 if value else -1
            number = real(f"What until gives at t = {t:g}", value)
        first, *others = self._comm.allgather(number)
        if not all(math.isclose(one, first, rel_tol=1e-6) for one in others):
            raise FeDDError(
                "until must give the same number on all ranks. Reduce it over them, as assemble "
                "and norm do."
            )
        return first
