"""The one-step method of all levels: TR-BDF2, with Hosea and Shampine's error estimate."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.data import Rule
from fe_dd.discrete.system import System
from fe_dd.solvers.stage import Factored, Stage, StageSolver

_D, _W = 1 - np.sqrt(0.5), np.sqrt(2) / 4
NODES, WEIGHTS = np.array([0, 2 * _D, 1]), np.array([_W, _W, _D])
_ESTIMATE = np.array([4 * _W - 1, -1, 2 * _D]) / 3


class Step(NamedTuple):
    """Its arrays have a column for each of this rank's unknowns, the prescribed ones included.

    Attributes
    ----------
    values
        u at the `NODES`.
    totals
        The integrals over the step of u, of the load, and of all other terms.
    truncation
        The error is the answer of the factors to it.
    """

    values: NDArray
    totals: NDArray
    truncation: PETSc.Vec
    factored: Factored


def rule(t: float, dt: float) -> Rule:
    return list(zip((dt * WEIGHTS).tolist(), (t + dt * NODES).tolist(), strict=True))


def tr_bdf2(system: System, solver: StageSolver, u: PETSc.Vec, t: float, dt: float) -> Step:
    """Move u in place: by the trapezoidal rule to the inner node, and from there by BDF2."""
    values, loads, rates = np.empty((3, 3, u.local_size))
    times, work, stored = (t + dt * NODES).tolist(), system.zeros(), system.zeros()

    def note(node: int) -> None:
        work.set(0)
        system.load.add_to(work, [(1.0, times[node])])
        values[node], loads[node] = u.array_r, work.array_r
        system.rate(u, times[node], work)
        rates[node] = work.array_r

    def take(stage: Stage, share: float) -> None:
        solver.move(stage, u)
        stage.add_storage(stored, share, u - stage.start)

    solver.linear.cache.expire()
    note(0)
    take(Stage(system, start := u.copy(), t, times[1] - t, 0.5), _W / _D)
    note(1)
    change, known = u - start, None
    if system.stored:
        system.stored.add_to(known := system.zeros(), _W / _D, times[1], u)
        system.stored.add_to(known, 1 - _W / _D, t, start)
    u.waxpy(1 / NODES[1], change, start)
    change.scale(1 / NODES[1] - _W / _D)
    shift = 0.5 * (times[1] - t)
    take(last := Stage(system, u.copy(), t, shift, end=times[2], lead=change, stored=known), 1.0)
    note(2)
    losses = dt * WEIGHTS @ (loads - rates) + stored.array_r
    work.array[:] = dt * _ESTIMATE @ rates
    totals = np.array([dt * WEIGHTS @ values, dt * WEIGHTS @ loads, losses])
    return Step(values, totals, work, solver.factored(last) or _factored(solver, last))


def _factored(solver: StageSolver, stage: Stage) -> Factored:
    """Newton's method has none if there was nothing to solve."""
    slopes = stage.slopes(stage.system.zeros())
    factors = solver.factorise(slopes.shifted(stage.shift), None, stage.system.options)
    return Factored(slopes, stage.shift, stage.end, factors)
