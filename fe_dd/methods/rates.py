"""Estimates how fast the equations change u, and how fast they damp a change."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.solvers.stage import Stage


def time_scale(system: System, u: PETSc.Vec, t: float) -> float:
    """Return roughly the shortest time scale of the equations at u."""
    matrices = system.jacobian(u, t), system.total_mass(u, t)
    slopes, masses = (abs(one.getDiagonal().array_r) for one in matrices)
    rates = np.divide(slopes, masses, out=0 * slopes, where=(masses > 0) & system.free)
    fastest = system.norm.largest(np.nan_to_num(rates, posinf=0)).max()
    return max(float(1 / fastest) if fastest else 1e-6, 1e-11 * abs(t))


def decay_rate(
    system: System, before: PETSc.Vec, u: PETSc.Vec, t: float, spreads: NDArray
) -> float:
    """Return the Rayleigh quotient of a step's change, as a weighted mean over the fields."""
    norm, change = system.norm, u - before
    earlier, later, stored = (system.zeros() for _ in range(3))
    system.rate(before, t, earlier)
    system.rate(u, t, later)
    Stage(system, before, t, 0.0).add_storage(stored, 1.0, change)
    products = (change.array_r * one.array_r for one in (earlier - later, stored))
    losses, contents = map(norm.sums, products)
    with np.errstate(all="ignore"):
        rates, weights = losses / contents, (norm(change) / spreads) ** 2
    known = np.isfinite(rates) & np.isfinite(weights) & (weights > 0)
    return float(np.average(rates[known], weights=weights[known])) if known.any() else 0.0
