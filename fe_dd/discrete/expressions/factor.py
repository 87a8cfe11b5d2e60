"""Scalar functions of time alone."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from fe_dd.discrete.expressions.nodal_program import Program
from fe_dd.problem.symbolic import by_components, terminals


class Factor:
    """A scalar g(t), evaluated by NumPy without a kernel.

    The constructor raises `UnknownOperation` if only Firedrake can evaluate g.
    """

    def __init__(self, g: Expr, clock: fd.Constant) -> None:
        self.expression, self.has_clock = g, clock in terminals(g)
        self._program = Program([by_components(g)], [clock])

    def __call__(self, t: float) -> float:
        return float(self._program(np.float64(t))[0])

    def on(self, times: NDArray) -> NDArray:
        """Return g at an array of times."""
        return np.broadcast_to(self._program(times)[0], times.shape)

    def round_off(self, times: NDArray) -> NDArray:
        """Estimate the round-off error of `on`, by perturbing each intermediate result.

        The error can be large relative to g, as in 1 - cos(t) for small t.
        """
        random = np.random.default_rng(0)
        shaken = self._program(times, jitter=lambda: 1 + random.uniform(-1e-15, 1e-15, times.shape))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(abs(shaken[0] - self.on(times)))
