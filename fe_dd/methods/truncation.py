"""Milne's device: the error of a theta step, from the differences of the latest results."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fe_dd.control.integrator import State
from fe_dd.discrete.system import System


class Truncation(NamedTuple):
    """What a theta step under a tolerance returns as its `error`. That error is at most::

        |theta - 1/2| dt^2 |u''| + dt^3 |u'''| / 12 + splitting

    This needs no solve. It holds for a nonlinear R too, since the defect of a multistep formula
    depends only on the derivatives of u. That is not so for a method with stages.

    Attributes
    ----------
    splitting
        A bound on the distance of each unknown from the result of the exact theta step.
    """

    theta: float
    splitting: NDArray | float = 0.0

    @staticmethod
    def holds_for(system: System) -> bool:
        """Return whether the storage is a constant M. Otherwise a step errs even if u'' is zero."""
        return not (system.stored or system.capacity or system.mass.depends_on_time)

    def error(self, points: Sequence[State]) -> NDArray:
        """Return the error of an exact theta step between the last two of at least four results."""
        times = np.array([one.t for one in points[-4:]])
        values = np.array([one.u.array_r for one in points[-4:]])
        times = (times - times[-1]) / (times[-1] - times[-2])
        for k in (1, 2):  # divided differences, scaled to dt^k times the k-th derivative
            values = k * np.diff(values, axis=0) / (times[k:] - times[:-k])[:, None]
        third = 3 * (values[1] - values[0]) / (times[3] - times[0])
        return (self.theta - 0.5) * abs(values[1]) + abs(third) / 12
