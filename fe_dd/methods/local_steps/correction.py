"""Joins the shorter steps of a patch to the long step around it, so that nothing is lost."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.methods.local_steps.long_step import losses
from fe_dd.methods.local_steps.patch import Link
from fe_dd.methods.local_steps.tr_bdf2 import GAINS, INTEGRAL, LOSSES, Step
from fe_dd.solvers.stage import Stage, StageSolver

_LAST_SLACK = 0.01  # no outer level makes up for what the last solve leaves


def merge(
    outer: System,
    inner: System,
    link: Link,
    step: Step,
    u: NDArray,
    totals: NDArray,
    t: float,
    dt: float,
) -> None:
    """Put the last values and the totals of a patch in place of the long step's own."""
    values = link.restricted(step.values[[0, -1]])
    integral = link.restricted(step.totals[INTEGRAL])
    # The rim gets the fluxes of the cells that have taken the short steps.
    gains = np.where(inner.free, 0, totals[LOSSES] - losses(inner, values, integral, t, dt))
    changes = link.extended(within := totals[INTEGRAL] - integral)
    step.totals[INTEGRAL] += changes
    if not inner.operator.depends_on_time:
        # A constant matrix is cut and not assembled, so the rim's own rows are not a balance.
        gains -= (inner.operator.at(t) @ inner.norm.vector(within)).array_r
        step.totals[LOSSES] += (outer.operator.at(t) @ outer.norm.vector(changes)).array_r
    step.totals[LOSSES] += link.extended(gains)
    link.put_back(u, step.values[-1])
    for row in (GAINS, LOSSES):
        link.put_back(totals[row], step.totals[row])


def correct(solver: StageSolver, step: Step, u: PETSc.Vec, t: float, is_last: bool) -> NDArray:
    """Move u by what the step's totals leave, and return that change."""
    system, factored, total = solver.system, step.factored, np.zeros(u.local_size)
    if system.stored:  # its slope may have changed a hundredfold
        matrix = factored.slopes._replace(storage=system.total_mass(u, t)).shifted(factored.shift)
        factored = factored._replace(solver=solver.factorise(matrix, None, system.options))
    for _ in range(1 + (system.stored is not None and is_last)):
        rhs = system.norm.vector(step.totals[GAINS] - step.totals[LOSSES])
        change = factored.solved(rhs, system.norm(u), _LAST_SLACK if is_last else 1.0)
        gain = factored.shift * (factored.slopes.rate @ change)
        Stage(system, u, t, 0.0).add_storage(gain, 1.0, change)
        step.totals[INTEGRAL] += factored.shift * change.array_r
        step.totals[LOSSES] += gain.array_r
        u.axpy(1.0, change)
        total += change.array_r
    step.values[1:] += np.outer(step.knots[1:], total)
    return total
