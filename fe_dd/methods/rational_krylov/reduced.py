"""The projected equations, solved by the exponential of a small matrix."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from fe_dd.methods.rational_krylov.basis import Basis
from fe_dd.methods.rational_krylov.signals import TERMS, Segment


class Reduced:
    """s' = loads g - operator y on the first vectors of a basis, where s = y + lifted g.

    s is the projection of u, which stays continuous when a boundary value jumps.

    Attributes
    ----------
    inputs
        g, at the end of the last segment.
    peak
        The largest norm of s so far.
    """

    def __init__(self, basis: Basis, size: int) -> None:
        self._operator, self._lifted = basis.operator[:size, :size], basis.lifted[:size]
        self._loads = basis.loads[:size] + self._operator @ self._lifted
        self._lift_products, self._state = basis.lift_products, basis.initial[:size]
        self._flows: dict[float, NDArray] = {}
        self.inputs, self.peak = np.zeros(len(basis.factors)), float(np.linalg.norm(self._state))

    @property
    def coordinates(self) -> NDArray:
        """y."""
        return self._state - self._lifted @ self.inputs

    @property
    def norm(self) -> float:
        """Of u: s, and the part of the lifts that the basis misses."""
        g, inside = self.inputs[: len(self._lift_products)], self._lifted @ self.inputs
        missed = max(g @ self._lift_products @ g - inside @ inside, 0.0)
        return float(np.sqrt(self._state @ self._state + missed))

    def round_off(self, duration: float) -> float:
        """The fastest rate leaves errors in the slowest, which act for as long as that lasts."""
        slowest, fastest = self._extreme_rates
        return 1e-16 * fastest * min(duration, 1 / slowest if slowest > 0 else duration)

    @cached_property
    def _extreme_rates(self) -> tuple[float, float]:
        rates = np.linalg.eigvalsh(np.nan_to_num(self._operator + self._operator.T)) / 2
        return rates.min(initial=np.inf), rates.max(initial=0)

    def follow(self, segments: Iterable[Segment]) -> None:
        with np.errstate(all="ignore"):
            for length, polynomials in segments:
                if length not in self._flows:
                    self._flows[length] = self._flow(length)
                self._state = self._flows[length] @ np.append(self._state, polynomials)
                self.peak = max(self.peak, float(np.sqrt(self._state @ self._state)))
                self.inputs = polynomials.sum(axis=1)

    def _flow(self, length: float) -> NDArray:
        """From s and the coefficients of g to s at the end. The coefficients join the unknowns."""
        size, count = self._loads.shape
        scales = length * np.linalg.norm(self._loads, axis=0)
        rates = np.zeros((size + count * TERMS,) * 2)
        rates[:size, :size] = -length * self._operator
        rates[:size, size::TERMS] = length * self._loads / np.where(scales > 0, scales, 1)
        rates[size:, size:] = np.kron(np.eye(count), np.diag(np.arange(1.0, TERMS), 1))
        flow = expm(rates)[:size] if size else rates[:0]
        flow[:, size:] *= np.repeat(scales, TERMS)
        return flow
