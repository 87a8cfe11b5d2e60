"""A step that may be far too long for a part of the mesh, and must not fail there."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.caching import Derived
from fe_dd.discrete.system import System
from fe_dd.linalg.sparse import combination
from fe_dd.methods.local_steps.tr_bdf2 import GAINS, INTEGRAL, LOSSES, NODES, WEIGHTS, Step, tr_bdf2
from fe_dd.solvers.stage import Stage, StageSolver


def long_step(solver: StageSolver, loads: NDArray, u: PETSc.Vec, t: float, dt: float) -> Step:
    """`tr_bdf2` on the equations linearised at u, since Newton's method need not converge.

    Its totals are those of the true equations, so what they leave is what the linearisation misses.
    """
    system, added = solver.system, np.zeros_like(loads)
    if not system.has_matrices:
        slope = system.nonlinear.jacobian(t, u) if system.nonlinear else None
        if system.nonlinear and slope:
            product = slope @ u
            for row, time in zip(added, (t + dt * NODES).tolist(), strict=True):
                system.nonlinear.add_to(tangent := product.copy(), -1.0, time, u)
                row[:] = tangent.array_r
        solver = StageSolver(_linearised(system, slope, u, t), solver.factorise)
    step = tr_bdf2(solver, loads + added if system.nonlinear else loads, u, t, dt)
    if not system.has_matrices or system.operator.depends_on_time or system.mass.depends_on_time:
        step.totals[GAINS] = dt * WEIGHTS @ loads
        step.totals[LOSSES] = losses(system, step.values, step.totals[INTEGRAL], t, dt)
    return step


def losses(system: System, values: NDArray, integral: NDArray, t: float, dt: float) -> NDArray:
    """All terms but the load, integrated by the midpoint rule at the mean of u.

    For a constant linear term that is exactly what the step has used, however stiff it is.
    """
    start, change, mean = map(
        system.norm.vector, (values[0], values[-1] - values[0], integral / dt)
    )
    total = system.operator.at(t + dt / 2) @ mean
    if system.nonlinear:
        system.nonlinear.add_to(total, 1.0, t + dt / 2, mean)
    total.scale(dt)
    Stage(system, start, t, dt, 0.5).add_storage(total, 1.0, change)
    return total.array


def _linearised(system: System, slope: PETSc.Mat | None, u: PETSc.Vec, t: float) -> System:
    mass, operator = system.mass, system.operator
    if system.stored or system.capacity:
        total = system.total_mass(u, t)
        mass = Derived([], lambda: total)
    if slope:
        operator = Derived([operator], lambda matrix: combination((1.0, matrix), (1.0, slope)))

    return replace(system, mass=mass, stored=None, capacity=None, operator=operator, nonlinear=None)
