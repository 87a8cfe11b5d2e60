"""Estimates, without a solve, on how much of the mesh the solution changes."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Expr

from fe_dd.discrete.data.loads import Load
from fe_dd.discrete.system import System
from fe_dd.linalg.norm import Norm

_FAINT = 0.01  # A value counts as active above this fraction of the largest in its field.
_WIDE = 0.25  # A load is wide if it is active on more than this fraction of the unknowns.


def active_share(norm: Norm, values: NDArray) -> float:
    """Return the fraction of the unknowns whose value is active.

    With several fields, return the smallest fraction that is not zero.
    """
    shares = norm.sums(abs(values) > _FAINT * norm.largest(values)[norm.fields]) / norm.lengths
    return float(shares[shares > 0].min()) if shares.any() else 0.0


def wide_factors(system: System) -> list[Expr]:
    """Return the factor g of each load g(t) f(x) that acts on much of the mesh."""
    assert isinstance(system.load, Load)
    timed = [(g, f) for g, f in system.load.separated if g.has_clock]
    shares = _driven_shares(system, [f.at(0.0) for _, f in timed])
    return [g.expression for (g, _), share in zip(timed, shares, strict=True) if share > _WIDE]


def is_spread_out(system: System, u: PETSc.Vec, t: float) -> bool:
    """Return whether u changes on much of the mesh, and no load is confined to a part of it."""
    load = system.load
    assert isinstance(load, Load)
    if not load.moving_form.empty():
        return False
    shares = _driven_shares(system, [f.at(0.0) for _, f in load.separated])
    if not any(shares):
        system.rate(u, t, rate := system.zeros())
        shares = _driven_shares(system, [rate])
    return any(shares) and all(share > _WIDE for share in shares if share)


def is_unstable(system: System, u: PETSc.Vec, t: float) -> bool:
    """Return whether a reaction amplifies errors on much of the mesh, as for a Fisher front."""
    if not system.nonlinear:
        return False
    rates, _ = growth_rates(system, system.total_mass(u, t), system.nonlinear.jacobian(t, u))
    return active_share(system.norm, np.maximum(rates, 0)) > _WIDE


def growth_rates(
    system: System, mass: PETSc.Mat, *slopes: PETSc.Mat | None
) -> tuple[NDArray, NDArray]:
    """Return the rate at which its own field makes each unknown grow, and its lumped mass.

    `slopes` are the parts of A + N'.
    """
    masses, losses = _row_sums(system, mass), sum(_row_sums(system, one) for one in slopes if one)
    # Leave out rows whose mass sums to about zero, as at the vertices of quadratic elements.
    diagonal = mass.getDiagonal().array_r
    has_mass = system.free & (masses * diagonal > 0.3 * diagonal**2)
    return np.divide(-losses, masses, np.zeros_like(masses), where=has_mass), masses


def _row_sums(system: System, matrix: PETSc.Mat) -> NDArray:
    """Return the sum of each row over the columns of the row's own field."""
    norm, sums = system.norm, np.zeros(len(system.free))
    for field, member in enumerate(norm.members):
        sums[member] = (matrix @ norm.vector(norm.fields == field)).array_r[member]
    return sums


def _driven_shares(system: System, loads: list[PETSc.Vec]) -> list[float]:
    """Return the active share of the rate of change of u that each load would cause."""
    if not loads:
        return []
    with system.problem.values() as u:
        masses = system.total_mass(u, system.start).getDiagonal().array_r
    has_mass = system.free & (masses != 0)
    rates = (np.divide(one.array_r, masses, np.zeros_like(masses), where=has_mass) for one in loads)
    return [active_share(system.norm, rate) for rate in rates]
