"""The error that a step may make in each field."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.values import Value
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.scaling import induced
from fe_dd.linalg.tolerance import InnerTolerance

_ROUND_OFF = 1e-12  # relative to a field's size
# A field's spread counts as at least this fraction of what the other fields could induce in it,
# since a smaller spread may be only their numerical noise.
_COUPLED = 1e-4
_FADING = 0.7  # the factor by which an excused error shrinks in each step


class Share(NamedTuple):
    """The fractions of the tolerance that one step may use.

    `whole` is for its total error, and `unseen` for the errors that its error estimate misses.
    """

    whole: float = 1.0
    unseen: float = 1.0


class Extent(Value):
    """What is known of the size of each field.

    Attributes
    ----------
    bounds
        The least and the greatest value so far, as two rows. With `atol` they are the present ones.
    least
        With `atol`, the least present magnitude.
    expected
        The spread that the data are expected to produce by the next output time.
    excused
        An error that is allowed for a few steps, since no shorter step would do better.
    stored
        The largest change in the total of the stored quantity H. While latent heat is absorbed, an
        error that is tiny in u can be large in H.
    gains
        How the sizes of the fields depend on each other. See `Scaling`.
    """

    bounds: NDArray
    least: NDArray | float = 0.0
    expected: NDArray | float = 0.0
    excused: NDArray | float = 0.0
    stored: NDArray | float = 0.0
    gains: NDArray | None = None

    def including(self, bounds: NDArray) -> "Extent":
        """Return the extent that also covers these bounds."""
        return replace(self, bounds=_hull(self.bounds, bounds))


_UNKNOWN, _ALL = Extent(np.array([[np.inf], [-np.inf]])), Share()


@dataclass(frozen=True, eq=False)
class ErrorNorm:
    """The allowed error of one step, as a `Share` of the tolerance of the run.

    That tolerance is `rtol` times each field's spread so far or, with `atol`, it is `atol + rtol
    |u|` at each node. The allowed error never falls below round-off. All calls that take a vector
    are collective.

    Attributes
    ----------
    ignored
        The mask of the unknowns of index 2, whose errors follow from those of the other unknowns.
    is_exact
        Whether the solves within a step must be exact all the same, as an adjoint assumes.
    """

    norm: Norm
    rtol: float
    atol: NDArray | None = None
    ignored: NDArray | None = None
    is_exact: bool = False
    extent: Extent = _UNKNOWN
    share: Share = _ALL

    def ratios(self, error: NDArray, u: PETSc.Vec, share: float | None = None) -> NDArray:
        """Return each field's ratio of `error` to the allowed error of a step to u."""
        if self.atol is not None:
            return self.norm.largest(self.at_nodes(error, u, share))
        if self.ignored is not None:
            error = np.where(self.ignored, 0, error)
        return _quotient(self.norm.largest(error), self._allowed(self.extremes(u), share))

    def at_nodes(self, error: NDArray, u: PETSc.Vec, share: float | None = None) -> NDArray:
        """Return the ratio of `error` to the allowed error at each of this rank's unknowns."""
        ratios = _quotient(abs(error), self.nodal(u, share))
        return ratios if self.ignored is None else np.where(self.ignored, 0, ratios)

    def nodal(self, u: PETSc.Vec, share: float | None = None) -> NDArray:
        """Return the allowed error at each of this rank's unknowns, or one number for all."""
        allowed, fields = self._allowed(self.extremes(u), share), self.norm.fields
        if self.atol is None:
            return allowed[fields] if self.norm.count > 1 else allowed
        usual = self.atol[fields] + self.rtol * abs(u.array_r)
        return np.maximum(allowed[fields], (share or self.share.whole) * usual)

    def extremes(self, u: PETSc.Vec) -> NDArray:
        """Return the least and the greatest value of each field, in u or before, as two rows."""
        values = u.array_r if self.ignored is None else np.where(self.ignored, 0, u.array_r)
        bounds = np.array(self.norm.bounds(values))
        # With atol, round-off follows the present size of a decaying field.
        return _hull(self.extent.bounds, bounds) if self.atol is None else bounds

    def updated(self, u: PETSc.Vec) -> "ErrorNorm":
        """Return the norm for the steps that follow an accepted step to u."""
        least = 0.0 if self.atol is None else self.norm.bounds(abs(u.array_r))[0]
        return self.knowing(
            bounds=self.extremes(u), least=least, excused=_FADING * self.extent.excused
        )

    def knowing(self, **sizes: NDArray | float | None) -> "ErrorNorm":
        """Return the norm with other values for some fields of its `Extent`."""
        return replace(self, extent=replace(self.extent, **sizes))  # type: ignore[arg-type]

    def growth(self, before: PETSc.Vec, u: PETSc.Vec, updated: "ErrorNorm") -> float:
        """Return the factor by which a step to u raises the tolerance, as the least over fields."""
        old, new = self.spreads, updated.spreads
        if self.atol is not None:
            old, new = (self.atol + self.rtol * self.norm(one) for one in (before, u))
        known = (old > 0) & (new > 0)
        return float((new[known] / old[known]).min()) if known.any() else 1.0

    @cached_property
    def spreads(self) -> NDArray:
        """Each field's largest minus its smallest value so far, or else its expected spread."""
        return self._spreads(self.extent.bounds)

    @property
    def has_spread(self) -> NDArray:
        """For each field, whether it has moved by more than round-off."""
        return self.spreads * self.rtol > self._round_off(self.extent.bounds)

    @cached_property
    def inner(self) -> InnerTolerance | None:
        """The errors that the solves within the step may leave, or None if they must be exact."""
        if self.is_exact:
            return None
        (whole, unseen), stored = self.share, self.extent.stored + np.zeros(self.norm.count)
        allowed = self._allowed(self.extent.bounds)
        if self.atol is not None:
            allowed = np.maximum(allowed, whole * (self.atol + self.rtol * self.extent.least))
        imbalance = np.where(stored > 0, whole * self.rtol * stored, np.inf)
        return InnerTolerance(allowed, allowed * unseen / whole, imbalance)

    def _spreads(self, bounds: NDArray) -> NDArray:
        spreads = np.maximum(bounds[1] - bounds[0], self.extent.expected)
        return np.maximum(spreads, _COUPLED * self._induced(spreads))

    def _round_off(self, bounds: NDArray) -> NDArray:
        return _ROUND_OFF * self._induced(abs(bounds).max(axis=0))

    def _induced(self, sizes: NDArray) -> NDArray:
        return sizes if self.extent.gains is None else induced(self.extent.gains, sizes)

    def _allowed(self, bounds: NDArray, share: float | None = None) -> NDArray:
        least = np.maximum(self._round_off(bounds), self.extent.excused)
        if self.atol is not None:
            return least
        return np.maximum(least, (share or self.share.whole) * self.rtol * self._spreads(bounds))


def inner_tolerance(tolerance: ErrorNorm | None) -> InnerTolerance | None:
    """Return what the solves within a step may leave, or None if they must be exact."""
    return tolerance.inner if tolerance else None


def on_layout(tolerance: ErrorNorm | None, norm: Norm) -> ErrorNorm | None:
    """Return the same tolerance for vectors of another layout, as on some subdomains."""
    if tolerance is None or tolerance.norm is norm:
        return tolerance
    return replace(tolerance, norm=norm, ignored=None)


def _hull(first: NDArray, second: NDArray) -> NDArray:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _quotient(errors: NDArray, allowed: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0, errors / allowed)
    return np.where(np.isnan(ratios), np.inf, ratios)
