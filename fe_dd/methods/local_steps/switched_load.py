"""Averages loads g(t) f(x) that switch or pulse within a long step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.times import between, uneven
from fe_dd.discrete.data.loads import Source
from fe_dd.discrete.data.products import Rule
from fe_dd.discrete.data.segments import fitted
from fe_dd.discrete.data.signals import Window
from fe_dd.discrete.expressions.factor import Factor

_SAMPLES = uneven(256)  # the fractions of a step between which g is sampled for its mean
_FIT_SAMPLES = 32  # for the polynomial that g is compared with
_ROUGH = 1e-3  # g is averaged if a polynomial misses it by more than this fraction of its size.


class StepMean(NamedTuple):
    """What a long step takes in place of a factor g(t).

    Attributes
    ----------
    value
        The mean of g over the step, or None if g is smooth and is taken as it is.
    miss
        A bound on the error in the integral of g, from the start of the step to any time in it.
    """

    value: float | None = None
    miss: float = 0.0

    @classmethod
    def of(cls, g: Factor, t: float, dt: float, window: Window | None) -> "StepMean":
        if not (g.has_clock and window):
            return cls()
        _, misses, sizes = fitted(
            lambda at: g.on(at)[None], np.r_[t], np.r_[dt], window, _FIT_SAMPLES
        )
        if misses.item() <= _ROUGH * sizes.item():
            return cls(None, dt * max(misses.item() - 1e-12 * sizes.item(), 0))
        edges = t + dt * _SAMPLES
        mean = float(g.on((edges[1:] + edges[:-1]) / 2) @ np.diff(_SAMPLES))
        # The window's times include the peak of each pulse, and each switch.
        edges = np.union1d(edges, between(window.times, t, t + dt))
        ends = (g.on(edges[:-1] + share * np.diff(edges)) for share in (1e-6, 1 - 1e-6))
        deviations = np.cumsum((sum(ends) / 2 - mean) * np.diff(edges))
        return cls(mean, float(abs(deviations).max()))


class Averaged(Source):
    """A sum of products g(t) f(x), in which each g is replaced as its `StepMean` says."""

    def __init__(self, load: Source, means: list[StepMean]) -> None:
        self._load, self._means = load, means

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        weights = sum(weight for weight, _ in rule)
        for (own, vector), mean in zip(self._load.terms(rule), self._means, strict=True):
            yield own if mean.value is None else weights * mean.value, vector

    def misses(self, t: float) -> NDArray | float:
        """Return a bound on the error in the integral of the load, for each unknown."""
        pairs = zip(self._load.terms([(1.0, t)]), self._means, strict=True)
        return sum(mean.miss * abs(vector.array_r) for (_, vector), mean in pairs if mean.miss)
