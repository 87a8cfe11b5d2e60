"""The factors g(t) of loads and boundary values, as piecewise polynomials."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fe_dd.discrete.data import Factor
from fe_dd.errors import StepError

TERMS = 8
_SAMPLES, _FEWEST_SAMPLES = 1024, 16  # in a step, and in a segment
_MOST_SEGMENTS = 20_000


class Segment(NamedTuple):
    """A row of `polynomials` has the coefficients of one factor, in a time from 0 to 1."""

    length: float
    polynomials: NDArray


def segments(factors: Sequence[Factor], t: float, dt: float, tolerance: float) -> list[Segment]:
    """Halve the step until polynomials fit, or a jump is pinned down to the tolerance."""
    found: list[tuple[float, Segment]] = []
    starts, share, scale = np.zeros(1), 1.0, np.zeros(len(factors))
    while len(starts):
        nodes, basis, weights = _fit(max(int(_SAMPLES * share), _FEWEST_SAMPLES))
        # A switch at the very end of a segment belongs to the next, whatever the round-off.
        margin = min(1e-12 * dt + 1e-15 * abs(t), 0.1 * dt * share)
        times = (t + dt * starts)[:, None] + np.clip(
            dt * share * nodes, margin, dt * share - margin
        )
        values = np.reshape([g.on(times) for g in factors], (len(factors), *times.shape))
        if not np.isfinite(values).all():
            raise StepError("a load or a boundary value is NaN or infinite during it.")
        scale = np.maximum(scale, abs(values).max(axis=(1, 2)))
        orthogonal = values @ basis
        misses = abs(orthogonal @ basis.T - values).max(axis=2)
        allowed = tolerance * scale[:, None]
        if (misses > allowed).any():
            allowed = allowed + 4 * np.median([g.round_off(times) for g in factors], axis=2)
        fits = (misses <= allowed).all(axis=0) | (share < tolerance)
        polynomials = (orthogonal @ weights).transpose(1, 0, 2)
        found += [(starts[i], Segment(dt * share, polynomials[i])) for i in np.flatnonzero(fits)]
        share /= 2
        starts = np.concatenate([starts[~fits], starts[~fits] + share])
        if len(found) + len(starts) > _MOST_SEGMENTS:
            raise StepError("a load or a boundary value varies too fast. Use a smaller dt.")
    return [segment for _, segment in sorted(found, key=lambda pair: pair[0])]


@cache
def _fit(intervals: int) -> tuple[NDArray, NDArray, NDArray]:
    """Even nodes, polynomials that are orthonormal on them, and the coefficients of those."""
    nodes = np.linspace(0, 1, intervals + 1)
    basis, triangle = np.linalg.qr(np.vander(nodes, TERMS, increasing=True))
    return nodes, basis, np.linalg.inv(triangle).T
