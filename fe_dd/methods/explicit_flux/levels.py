"""Backward differences of first and second order, for steps of any length."""

from typing import NamedTuple

from firedrake.petsc import PETSc

from fe_dd.control.values import Value


class EarlierLevel(Value):
    """The solution u_(-1), which lies a time `gap` before the present one."""

    u: PETSc.Vec
    gap: float


class BackwardDifference(NamedTuple):
    """Writes u'(t + dt) as (u1 - known) / shift.

    At first order, known = u0 and shift = dt. At second order, with r = dt / gap::

        known = u0 + r^2 / (1 + 2 r) (u0 - u_(-1)),      shift = dt (1 + r) / (1 + 2 r)

    Attributes
    ----------
    extrapolated
        The prediction of u1.
    earlier
        The earlier level for the next step.
    """

    known: PETSc.Vec
    shift: float
    extrapolated: PETSc.Vec
    earlier: EarlierLevel


def backward_difference(
    u: PETSc.Vec, earlier: EarlierLevel | None, dt: float
) -> BackwardDifference:
    """Return the difference for a step from u, which is of first order without an earlier level."""
    if earlier is None:
        return BackwardDifference(u, dt, u, EarlierLevel(u, dt))
    ratio, known, extrapolated = dt / earlier.gap, u.duplicate(), u.duplicate()
    extrapolated.waxpy(-1.0, earlier.u, u)
    known.waxpy(ratio**2 / (1 + 2 * ratio), extrapolated, u)
    extrapolated.aypx(ratio, u)
    # Two close levels would make the next difference noisy, so a short step keeps the older one.
    kept = EarlierLevel(earlier.u, earlier.gap + dt) if ratio < 0.5 else EarlierLevel(u, dt)
    return BackwardDifference(known, dt * (1 + ratio) / (1 + 2 * ratio), extrapolated, kept)
