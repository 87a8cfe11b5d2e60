"""Functions of time as piecewise polynomials."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fe_dd.discrete.signals import Window, between
from fe_dd.errors import StepError
from fe_dd.linalg.roots import uneven

TERMS = 8
_SAMPLES, _FEWEST_SAMPLES = 1024, 16  # in a step, and in a segment
_MOST_SEGMENTS = 20_000
_SHORTEST = 1e-13  # of a step

Rows = Callable[[NDArray], NDArray]  # from times to a row for each function


class Segment(NamedTuple):
    """A row of `polynomials` has the coefficients of one function, in a time from 0 to 1."""

    length: float
    polynomials: NDArray


def fitted(
    functions: Rows, starts: NDArray, lengths: NDArray, window: Window, samples: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Least-squares polynomials on some intervals, which must be in order.

    Returns, by function and interval, their coefficients, their largest error, and the largest
    magnitude of the function. The errors are also taken at the times of the window.
    """
    nodes, basis, weights = _fit(samples)
    # A switch at the very end of a segment belongs to the next, whatever the round-off.
    margins = np.minimum(1e-12 + 1e-15 * abs(starts) / lengths, 0.1)[:, None]
    values = functions(starts[:, None] + lengths[:, None] * np.clip(nodes, margins, 1 - margins))
    with np.errstate(all="ignore"):
        orthogonal = values @ basis
        misses, sizes = abs(orthogonal @ basis.T - values).max(axis=2), abs(values).max(axis=2)
        polynomials = orthogonal @ weights
        times = between(window.times, starts[0], starts[-1] + lengths[-1])
        owners = np.searchsorted(starts, times) - 1
        shares = (times - starts[owners]) / lengths[owners]
        inside = abs(shares - 0.5) < 0.5 - margins[owners, 0]
        owners, shares, values = owners[inside], shares[inside], functions(times[inside])
        estimates = np.zeros_like(values)
        for power in reversed(range(TERMS)):
            estimates = estimates * shares + polynomials[:, owners, power]
        for largest, more in ((misses, estimates - values), (sizes, values)):
            np.maximum.at(largest.T, owners, abs(more).T)
    return polynomials, misses, sizes


def cuts(starts: NDArray, lengths: NDArray, window: Window) -> NDArray:
    """Where to part each interval: at the switch or row nearest to its middle, or else there."""
    middles, slack = starts + lengths / 2, 1e-12 * lengths + 1e-15 * abs(starts)
    best, gaps = middles.copy(), lengths / 2 - slack
    for times in (window.switches, window.rows):
        after = np.searchsorted(times, middles)
        for side in (-1, 0) if len(times) else ():
            candidates = times[np.clip(after + side, 0, len(times) - 1)]
            is_nearer = abs(candidates - middles) < gaps
            best[is_nearer], gaps[is_nearer] = (
                candidates[is_nearer],
                abs(candidates - middles)[is_nearer],
            )
    return best


def segments(
    functions: Rows, round_off: Rows, t: float, dt: float, window: Window, tolerance: float
) -> list[Segment]:
    """Part a step until polynomials fit, relative to the size of each function."""
    found: list[tuple[float, Segment]] = []
    starts, lengths, scale, level = np.array([t]), np.array([dt]), 0.0, 0
    while len(starts):
        samples = max(_SAMPLES >> level, _FEWEST_SAMPLES)
        polynomials, misses, sizes = fitted(functions, starts, lengths, window, samples)
        if not np.isfinite(sizes).all():
            raise StepError("a load or a boundary value is NaN or infinite during it.")
        scale = np.maximum(scale, sizes.max(axis=1, keepdims=True))
        allowed = tolerance * scale
        if (misses > allowed).any():
            times = starts[:, None] + np.outer(lengths, uneven(_FEWEST_SAMPLES))
            allowed = allowed + 4 * np.median(round_off(times), axis=2)
        fits = (misses <= allowed).all(axis=0) | (lengths < _SHORTEST * dt + 1e-14 * abs(t))
        found += [(starts[i], Segment(lengths[i], polynomials[:, i])) for i in np.flatnonzero(fits)]
        starts, lengths = starts[~fits], lengths[~fits]
        middles = cuts(starts, lengths, window)
        # Exact halves let equal segments share their exponential.
        first = np.where(middles == starts + lengths / 2, lengths / 2, middles - starts)
        starts, lengths = np.ravel([starts, middles], "F"), np.ravel([first, lengths - first], "F")
        level += 1
        if len(found) + len(starts) > _MOST_SEGMENTS:
            raise StepError("a load or a boundary value varies too fast. Use a smaller dt.")
    return [segment for _, segment in sorted(found, key=lambda pair: pair[0])]


@cache
def _fit(intervals: int) -> tuple[NDArray, NDArray, NDArray]:
    """Nodes, polynomials that are orthonormal on them, and the coefficients of those."""
    nodes = uneven(intervals)
    basis, triangle = np.linalg.qr(np.vander(nodes, TERMS, increasing=True))
    return nodes, basis, np.linalg.inv(triangle).T
