"""The phi functions as polynomials in 1 / (1 + gamma z)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

_HIGHEST_DEGREE = 64


@dataclass(frozen=True)
class Region:
    """The z inside the parabola |Im z|^2 = width^2 (Re z + growth)."""

    width: float = 0.0
    growth: float = 0.0

    def boundary(self, gamma: float) -> NDArray:
        angles = np.pi * (np.arange(400) + 0.5) / 800
        depth = np.tan(angles) ** 2 / gamma
        return depth - self.growth + 1j * self.width * np.sqrt(depth)


@dataclass(frozen=True, eq=False)
class Polynomials:
    """(1 + gamma z) phi_k(-z) for k = 1, 2, as Chebyshev series in 2 / (1 + gamma z) - 1.

    The factor makes the functions end at gamma for z -> infinity, and lets a solve with
    M + gamma dt A stand in for one with M.
    """

    gamma: float
    coefficients: NDArray  # one row for each degree, one column for each k


@cache
def cheapest(region: Region, tolerance: float) -> Polynomials:
    """The lowest degree over a range of shifts."""
    gammas = 0.2 * 0.75 ** np.arange(9)
    fits = [fitted(region, tolerance, float(gamma)) for gamma in gammas]
    return min(fits, key=lambda fit: len(fit.coefficients))


@cache
def fitted(region: Region, tolerance: float, gamma: float) -> Polynomials:
    """The lowest degree that meets the tolerance on the region, or else the highest."""
    z = region.boundary(gamma)
    basis = chebvander(2 / (1 + gamma * z) - 1, _HIGHEST_DEGREE)
    target = (1 + gamma * z)[:, None] * phi(-z)
    scale = abs(basis).max(axis=0)
    q, r = np.linalg.qr(np.vstack([basis.real, basis.imag]) / scale)
    wanted = np.vstack([target.real, target.imag])
    projections = q.T @ wanted
    for terms in range(2, _HIGHEST_DEGREE + 2):
        # The error in exp(-z) is at most this one over gamma.
        if abs(q[:, :terms] @ projections[:terms] - wanted).max() <= gamma * tolerance:
            break
    coefficients = np.linalg.solve(r[:terms, :terms], projections[:terms])
    return Polynomials(gamma, coefficients / scale[:terms, None])


def phi(z: NDArray) -> NDArray:
    """phi_1 and phi_2, side by side."""
    is_small = abs(z) < 1
    safe, small = np.where(is_small, 1, z), np.where(is_small, z, 0)
    series = np.polyval(1 / np.cumprod(np.arange(2.0, 22))[::-1], small)
    first = np.where(is_small, 1 + z * series, (np.exp(safe) - 1) / safe)
    return np.stack([first, np.where(is_small, series, (first - 1) / safe)], axis=-1)
