"""The solution during one step, including the local steps inside it."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.interpolation import lagrange
from fe_dd.methods.local_steps.patch import Link


class DenseOutput(NamedTuple):
    """A polynomial in time, and the spans of the shorter steps that replace it in a patch.

    All calls are collective.

    Attributes
    ----------
    knots, values
        Fractions of the step, and a row of u for each.
    link, inner
        The link to the patch and the spans of its steps, if the step was refined.
    """

    t: float
    dt: float
    knots: NDArray
    values: NDArray
    link: Link | None = None
    inner: Sequence["DenseOutput"] = ()

    def interpolate(self, t: float, u: PETSc.Vec) -> None:
        """Write the solution at the time t into u, taking each unknown from its finest level."""
        u.array[:] = self._finest(
            t, lambda one: lagrange(one.knots, (t - one.t) / one.dt) @ one.values
        )

    def lengths(self, t: float) -> NDArray:
        """Return the length of the step that each unknown takes at the time t."""
        return self._finest(t, lambda one: np.full(one.values.shape[1], one.dt))

    def _finest(self, t: float, value: Callable[["DenseOutput"], NDArray]) -> NDArray:
        values = value(self)
        if self.link:
            inner = self.inner[max(bisect_left(self.inner, t, key=lambda one: one.t) - 1, 0)]
            self.link.merge(inner._finest(t, value), values)
        return values
