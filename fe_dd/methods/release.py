"""Checks that a node which ends a step on a bound belongs there, whatever the data have done."""

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.control.breakpoints import Interval
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.integrator import Step
from fe_dd.control.interpolation import lagrange
from fe_dd.discrete.system import System
from fe_dd.errors import OverstepError
from fe_dd.linalg.parallel import anywhere

# The data are close to a polynomial during a step, so a few values of the rate give all others.
_KNOTS, _SHARES = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2, (np.arange(64) + 0.5) / 64
_VALUES = np.array([lagrange(_KNOTS, share) for share in _SHARES])


def require_held(
    system: System, before: PETSc.Vec, step: Step, interval: Interval, tolerance: ErrorNorm
) -> None:
    """Raise `OverstepError` if a node has left its bound on the way, or cannot have reached it."""
    assert system.bounds and step.estimate
    u, (low, high), t, dt = step.state.u, system.bounds.ends, interval.t, interval.dt
    inwards = ((u.array_r <= low) * 1.0 - (u.array_r >= high)) * system.free
    (held,) = np.nonzero(inwards)
    if not anywhere(system.comm, len(held) > 0):
        return
    rates, work = np.empty((len(_KNOTS), len(held))), system.zeros()
    for row, time in zip(rates, (t + dt * _KNOTS).tolist(), strict=True):
        inside = step.estimate.interpolant(time).clip(low, high)
        inside[held] = u.array_r[held]
        system.rate(system.norm.vector(inside), time, work)
        row[:] = work.array_r[held]
    masses = system.total_mass(u, t + dt).getDiagonal().array_r[held]
    speeds = np.divide(inwards[held], masses, out=np.zeros(len(held)), where=masses != 0)
    moves, ways = dt / len(_SHARES) * _VALUES @ (rates * speeds), abs(u.array_r - before.array_r)
    # What is left of the way to the bound, if the node is held whenever it gets there.
    left = np.maximum(ways[held] + moves.sum(axis=0), moves[::-1].cumsum(axis=0).max(axis=0))
    is_arriving, ways = tolerance.at_nodes(ways, u)[held] > 1, ways * abs(inwards)
    ways[held] = np.where(is_arriving, left.clip(0, ways[held]), moves.clip(0).sum(axis=0))
    if tolerance.ratios(ways, u).max() > 1:
        is_far = tolerance.at_nodes(ways, u)[held] > 1
        share = _SHARES[moves[:, is_far].argmax(axis=0)].min(initial=0.7)
        raise OverstepError("a node leaves its bound.", max(system.comm.allreduce(share, min), 0.1))
