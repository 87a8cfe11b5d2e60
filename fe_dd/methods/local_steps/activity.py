"""Tells without a solve how much of the mesh is active."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Expr

from fe_dd.discrete.data import Load
from fe_dd.discrete.system import System
from fe_dd.linalg.norm import Norm

_FAINT = 0.01  # of the largest value in a field
_WIDE = 0.25  # of the unknowns


def active_share(norm: Norm, values: NDArray, faint: float = _FAINT) -> float:
    """Of the unknowns, in the field in which it is least but not zero."""
    shares = norm.sums(abs(values) > faint * norm.largest(values)[norm.fields]) / norm.lengths
    return float(shares[shares > 0].min()) if shares.any() else 0.0


def wide_factors(system: System) -> list[Expr]:
    """The g of the loads g(t) f(x) that act on much of the mesh."""
    assert isinstance(system.load, Load)
    return [
        g.expression
        for g, f in system.load.separated
        if g.has_clock and active_share(system.norm, _rates(system, f.at(0.0))) > _WIDE
    ]


def is_spread_out(system: System, u: PETSc.Vec, t: float) -> bool:
    """Whether u changes on much of the mesh, and no load is confined to a part of it."""
    load = system.load
    assert isinstance(load, Load)
    if not load.moving_form.empty():
        return False
    shares = [active_share(system.norm, _rates(system, f.at(0.0))) for _, f in load.separated]
    if any(0 < share <= _WIDE for share in shares):
        return False
    system.rate(u, t, rate := system.zeros())
    return any(shares) or active_share(system.norm, _rates(system, rate)) > _WIDE


def _rates(system: System, load: PETSc.Vec) -> NDArray:
    with system.problem.values() as u:
        masses = system.total_mass(u, system.start).getDiagonal().array_r
    return np.divide(load.array_r, masses, np.zeros_like(masses), where=system.free & (masses != 0))
