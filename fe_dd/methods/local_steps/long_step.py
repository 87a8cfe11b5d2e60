"""A step that may be far too long for a part of the mesh, and must not fail there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.caching import Derived
from fe_dd.discrete.data import Rule, Source, Sources
from fe_dd.discrete.system import System
from fe_dd.linalg.sparse import combination
from fe_dd.methods.local_steps.tr_bdf2 import Step, rule, tr_bdf2
from fe_dd.solvers.stage import Stage, StageSolver


def long_step(system: System, solver: StageSolver, u: PETSc.Vec, t: float, dt: float) -> Step:
    """`tr_bdf2` on the equations linearised at u, since Newton's method need not converge.

    Its totals are those of the true equations, so what they leave is what the linearisation misses.
    """
    start, tangent = u.copy(), _Tangent(system, u.copy(), t)
    if system.has_matrices:
        step = tr_bdf2(system, solver, u, t, dt)
    else:
        linear = _linearised(system, tangent, start, t)
        step = tr_bdf2(linear, StageSolver(linear, solver.factorise), u, t, dt)
        tangent.add_to(added := system.zeros(), rule(t, dt))
        step.totals[1] -= added.array_r
    step.totals[2] = losses(system, step.values, step.totals[0], t, dt)
    return step


def losses(system: System, values: NDArray, integral: NDArray, t: float, dt: float) -> NDArray:
    """All terms but the load, integrated by the midpoint rule at the mean of u.

    For a constant linear term that is exactly what the step has used, however stiff it is.
    """
    start, change, mean = (system.zeros() for _ in range(3))
    start.array[:], change.array[:] = values[0], values[-1] - values[0]
    mean.array[:] = integral / dt
    total = system.operator.at(t + dt / 2) @ mean
    if system.nonlinear:
        system.nonlinear.add_to(total, 1.0, t + dt / 2, mean)
    total.scale(dt)
    Stage(system, start, t, dt, 0.5).add_storage(total, 1.0, change)
    return total.array


class Masked(Source):
    """Some rows of a load."""

    def __init__(self, load: Source, mask: NDArray) -> None:
        self._load, self._mask = load, mask

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        for coefficient, vector in self._load.terms(rule):
            (masked := vector.duplicate()).array[:] = np.where(self._mask, vector.array_r, 0)
            yield coefficient, masked


class _Tangent(Source):
    """N'(u) u - N(u, t) at one u."""

    def __init__(self, system: System, u: PETSc.Vec, t: float) -> None:
        self._term, self._u = system.nonlinear, u
        self.slope = self._term.jacobian(t, u) if self._term else None
        self._product = self.slope @ u if self.slope else None

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        for weight, t in rule:
            if weight and self._term and self._product:
                self._term.add_to(vector := self._product.copy(), -1.0, t, self._u)
                yield weight, vector


def _linearised(system: System, tangent: _Tangent, u: PETSc.Vec, t: float) -> System:
    mass, operator, slope = system.mass, system.operator, tangent.slope
    if system.stored or system.capacity:
        total = system.total_mass(u, t)
        mass = Derived([], lambda: total)
    if slope:
        operator = Derived([operator], lambda matrix: combination((1.0, matrix), (1.0, slope)))
    return replace(
        system,
        mass=mass,
        stored=None,
        capacity=None,
        operator=operator,
        nonlinear=None,
        load=Sources(system.load, tangent),
    )
