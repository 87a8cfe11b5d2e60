"""The solution during one step, including the local steps inside it."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fe_dd.control.interpolation import lagrange
from fe_dd.linalg.scatter import Scatter


class DenseOutput(NamedTuple):
    """A polynomial in time, and the outputs of the shorter steps that replace it in a patch.

    All calls are collective.

    Attributes
    ----------
    knots, values
        Fractions of the step, and a row of u for each.
    solved, inner
        If the step was refined: the scatter to the patch's free unknowns, and its outputs.
    """

    t: float
    dt: float
    knots: NDArray
    values: NDArray
    solved: Scatter | None = None
    inner: Sequence["DenseOutput"] = ()

    def at(self, t: float) -> NDArray:
        """Return the solution at the time t, taking each unknown from its finest level."""
        return self._finest(t, lambda one: lagrange(one.knots, (t - one.t) / one.dt) @ one.values)

    def lengths(self, t: float) -> NDArray:
        """Return the length of the step that each unknown takes at the time t."""
        return self._finest(t, lambda one: np.full(one.values.shape[1], one.dt))

    def _finest(self, t: float, value: Callable[["DenseOutput"], NDArray]) -> NDArray:
        values = value(self)
        if self.solved:
            inner = self.inner[max(bisect_left(self.inner, t, key=lambda one: one.t) - 1, 0)]
            return self.solved.extended(inner._finest(t, value), others=values)
        return values
