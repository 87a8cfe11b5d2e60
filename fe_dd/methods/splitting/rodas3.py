"""The Rosenbrock method Rodas3, for the reaction at all nodes at once."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.discrete.terms.reaction import Reaction
from fe_dd.errors import StepError
from fe_dd.linalg.parallel import anywhere, reduced

_CHUNK = 8192  # nodes at a time, to stay in cache. Gray-Scott's reaction is a third slower without.
_MOST_STEPS, _MOST_PASSES = 20_000, 6


class Rodas3:
    """Integrates the ODEs of all nodes at once, each node with its own step lengths.

    Rodas3 (Sandu and others) is an L-stable Rosenbrock method of third order, with four stages
    and an embedded error estimate. Arrays of values have the shape (species, nodes).
    """

    def __init__(self, reaction: Reaction, tolerance: float, comm: MPI.Intracomm) -> None:
        self._reaction, self._tolerance, self._comm = reaction, tolerance, comm

    def integrate(self, values: NDArray, t: float, dt: float) -> None:
        """Move `values` from t to t + dt, in place. Collective.

        The error is relative to each value, plus a thousandth of the largest value of its species.
        A species that is zero everywhere has no size yet. A first pass leaves its error
        uncontrolled, and later passes use the size that it has reached.
        """
        comm, start = self._comm, values.copy()
        present = self._largest(values)
        sizes = np.where(present > 0, present, np.inf)
        for _ in range(_MOST_PASSES if np.isfinite(present).all() else 0):
            values[:] = start
            for first in range(0, values.shape[1], _CHUNK):
                chunk = slice(first, first + _CHUNK)
                with np.errstate(all="ignore"):
                    self._integrate_chunk(values[:, chunk], chunk, t, dt, sizes[:, None])
            if anywhere(comm, np.isnan(values).any()):
                raise StepError(
                    "the reaction blows up or is undefined at some nodes. Check its terms and the "
                    "initial value."
                )
            if present.all():
                return
            reached = np.maximum(present, self._largest(values))
            if all((sizes <= 10 * reached) | (reached == 0)):
                return
            sizes = np.where(reached > 0, reached, np.inf)

    def _largest(self, values: NDArray) -> NDArray:
        """Return the largest magnitude of each species over all ranks."""
        return reduced(self._comm, abs(values).max(axis=1, initial=0), MPI.MAX)

    def _integrate_chunk(
        self, values: NDArray, chunk: slice, t: float, dt: float, sizes: NDArray
    ) -> None:
        """Integrate some nodes in place, with adaptive steps. Nodes that fail are set to NaN."""
        remaining, length = np.full((2, values.shape[1]), dt)
        active: NDArray = np.arange(values.shape[1])
        u = values
        for attempt in range(_MOST_STEPS):
            h = np.minimum(length, remaining)
            nodes = chunk.start + active if attempt else chunk  # a slice needs no copy
            new, error = self._step(u, t + dt - remaining, h, nodes)
            allowed = self._tolerance * (1e-3 * sizes + np.maximum(abs(u), abs(new)))
            ratio = np.nan_to_num((abs(error) / allowed).max(axis=0), nan=np.inf, posinf=np.inf)
            is_accepted = ratio <= 1
            u = np.where(is_accepted, new, u)
            remaining = np.where(is_accepted, remaining - h, remaining)
            if not remaining.any():
                values[:, active] = u
                return
            length = h * np.clip(0.8 / np.cbrt(ratio), 0.1, 6)
            values[:, active], unfinished = u, remaining > 0
            u, active = u[:, unfinished], active[unfinished]
            remaining, length = remaining[unfinished], length[unfinished]
            if length.min() < 1e-14 * dt:
                break
        values[:, active] = np.nan

    def _step(
        self, u: NDArray, t: NDArray, h: NDArray, nodes: NDArray | slice
    ) -> tuple[NDArray, NDArray]:
        """Return the values after a step of length h, and the estimate of their error."""
        reaction = self._reaction
        jacobian = reaction.jacobian(u, t, nodes)
        inverse = _inverse(np.eye(len(u))[:, :, None] * (2 / h) - jacobian)

        def solve(rhs: NDArray) -> NDArray:
            return np.einsum("ijn,jn->in", inverse, rhs)

        rate = first = second = reaction.rates(u, t, nodes)
        if reaction.has_clock:
            drift = (reaction.rates(u, t + 1e-4 * h, nodes) - rate) / 1e-4
            first, second = rate + drift / 2, rate + 1.5 * drift
        k1 = solve(first)
        k2 = solve(second + 4 * k1 / h)
        u, gap = u + 2 * k1, k1 - k2
        k3 = solve(reaction.rates(u, t + h, nodes) + gap / h)
        u = u + k3
        k4 = solve(reaction.rates(u, t + h, nodes) + (gap - 8 / 3 * k3) / h)
        # Rodas3 is exact for u' = u^2, so its estimate misses a step across a pole. Reject
        # any step that is longer than the time scale of growth.
        skips_growth = h * np.einsum("iin->in", jacobian) > 1
        return u + k4, np.where(skips_growth, np.inf, k4)


def _inverse(matrices: NDArray) -> NDArray:
    """Return the inverses of matrices that are stacked along the last axis.

    A singular matrix gives NaN or infinity, and raises no error.
    """
    if len(matrices) == 1:
        return 1 / matrices
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    try:
        return np.linalg.inv(matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
