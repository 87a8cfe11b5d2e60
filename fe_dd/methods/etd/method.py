"""ETD1 and ETD2."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.arguments import one_of, real
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import Linearised, System
from fe_dd.errors import FeDDError, StepError
from fe_dd.linalg.norm import relative
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import used_rows
from fe_dd.methods.etd.exponential import Exponential
from fe_dd.methods.protocol import Scheme
from fe_dd.problem.symbolic import generic
from fe_dd.solvers.constraints import Constraints

_UNSTABLE = 0.9  # of the first stage. An explicit decay is corrected by all of it at dt N' = 2.


@dataclass(frozen=True)
class ETD:
    """Exponential time differencing: exact for the linear part, with the rest interpolated in time.

    Parameters
    ----------
    order
        1 holds loads and boundary values at the end of the step. 2 interpolates them linearly.
    tol
        The error of the phi functions in one step, relative to `u`. A step costs about 2.5 solves
        for each digit.
    """

    order: int = 2
    tol: float = 1e-10

    is_unsplit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("order", self.order, (1, 2))
        real("tol", self.tol, 1e-12, 1e-2)

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        if system.whole is not system and not Constraints(system.whole, system.start).is_solvable:
            raise FeDDError(
                "Inside Schwarz, ETD loses its order on these equations without Dt, which tie down "
                "the other fields. Take Theta or SBP as the local scheme, or ETD alone."
            )
        tolerance = float(self.tol)
        if accuracy := system.options.accuracy:
            tolerance = min(max(1e-3 * accuracy.rtol, 1e-12), 1e-6)
            options = replace(system.options, tolerance=max(tolerance / 100, 1e-12))
            system = replace(system, options=options)
        return ETDScheme(system, self.order, tolerance, dt)


def _needs_jacobian(system: System) -> bool:
    """A nonlinear term is stiff if it has a derivative, or stands in an equation without Dt."""
    whole, problem = system.whole, system.problem
    if system.terms.dual_nonlinear or not all(one.is_linear for one in system.couplings):
        # A point or a facet has no mass to hold it back.
        return True
    if not (system.nonlinear and system.terms.is_semilinear and whole.has_constraints):
        return not system.terms.is_semilinear
    slopes = whole.assembler.matrix(generic(system.terms.jacobian, problem.state, problem.clock))
    rows = used_rows(slopes.at(system.start).mult, whole.norm) & whole.without_rate(system.start)
    return anywhere(system.comm, rows.any())


class ETDScheme(Scheme):
    """With R = b - A u - N(u), and L the matrix that is treated exactly:

        a = u0 + dt phi_1 M^-1 R(u0, t0)
        u1 = a + dt phi_2 M^-1 (R(a, t1) - R(u0, t0) + L (a - u0))

    The first order stops at a, with the data of t1. L is A in the middle of the step, or the
    Jacobian at u0 if the diffusion or an equation without Dt is nonlinear. For a linear problem
    with constant A the bracket does not depend on a, and both lines are one sum.
    """

    lacks_multipliers = True

    def __init__(self, system: System, order: int, tolerance: float, dt: float) -> None:
        self._system, self._order, self._tolerance = system, order, tolerance
        self._jacobian = Linearised(system) if _needs_jacobian(system) else None
        self._matrix = self._jacobian or system.operator
        self._exponential = Exponential(system, self._matrix, tolerance, dt)
        self._first, self._second, self._change, self._moved = (system.zeros() for _ in range(4))
        self._prepare(dt)
        system.stats.block_sizes = self._exponential.blocks.sizes.tolist()

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        if self._order == 1:
            frozen = self._hold_data(u, t, dt, t + dt)
            self._require_mild(u, frozen, dt)
            return
        system, first, second, change = self._system, self._first, self._second, self._change
        middle, dofs, (start, end) = t + dt / 2, system.boundary.dofs, system.jumps.inside(t, dt)
        jump = system.boundary.values(start) - u.array_r[dofs]
        u.array[dofs] = system.boundary.values(start)
        self._linearise(u)
        system.rate(u, start, first, dt)
        self._move_boundary(u, end)
        if system.options.accuracy:  # a consistent M carries a jump inside
            self._moved.array[dofs] += jump
        is_one_sum = not system.nonlinear and not self._matrix.depends_on_time
        with_mass = first - system.mass.at(middle) @ self._moved
        if not is_one_sum:
            self._exponential.apply(with_mass, None, middle, dt, change)
            u.axpy(1.0, change)
            self._require_mild(u, middle, dt)
            with_mass.set(0)
        system.rate(u, end, second, dt)
        second.axpy(-1.0, first)
        if not is_one_sum:
            second.axpy(dt, self._matrix.at(middle) @ change)
        self._exponential.apply(with_mass, second, middle, dt, change)
        u.axpy(1.0, change)

    def change_dt(self, dt: float) -> bool:
        self._exponential.change_dt(dt)
        self._prepare(dt)
        return True

    def _prepare(self, dt: float) -> None:
        if not self._jacobian:
            self._exponential.prepare(self._system.start + dt / 2)

    def predict(self, u: PETSc.Vec, t: float, dt: float) -> bool:
        """The first guess of Hoang, Ju and Wang for ETD2: a step with the data of its start."""
        if self._order == 2:
            self._hold_data(u, t, dt, t)
        return self._order == 2

    def _hold_data(self, u: PETSc.Vec, t: float, dt: float, at: float) -> float:
        """Returns the time at which the matrices were taken."""
        system, rate = self._system, self._first
        self._move_boundary(u, at)
        self._linearise(u)
        system.rate(u, at, rate, dt)
        frozen = at if self._matrix.depends_on_time else t + dt / 2
        rate.axpy(-1.0, system.mass.at(frozen) @ self._moved)
        self._exponential.apply(rate, None, frozen, dt, self._change)
        u.axpy(1.0, self._change)
        return frozen

    def _require_mild(self, a: PETSc.Vec, t: float, dt: float) -> None:
        """Raise if the explicit terms would undo the first stage, which has just led to a.

        Such a step may well stay bounded, and settle at a state that the equation does not have.
        """
        system = self._system
        if not system.nonlinear:
            return
        missed = system.remainder(self._start, a, self._matrix.at(t), t) * dt
        sizes, moved = system.norm.largest(a), system.norm.largest(a - self._start)
        sizes = np.where(sizes + moved > 0, sizes + moved, np.inf)
        allowed = sizes * (_UNSTABLE * relative(moved, sizes) + max(1e-9, 100 * self._tolerance))
        capacities = abs(system.mass.at(t).getDiagonal().array_r)
        undamped = abs(missed.array_r) / 2 / allowed[system.norm.fields] > capacities
        if not anywhere(system.comm, undamped.any()):
            return
        self._exponential.apply(system.zeros(), missed, t, dt, correction := system.zeros())
        if not (system.norm.largest(correction) > allowed).any():
            return
        if self._jacobian:
            raise StepError(
                f"the Jacobian, which ETD holds fixed for a step, changes too much in dt = {dt:g}. "
                "Use a smaller dt, or Theta."
            )
        raise StepError(
            f"the nonlinear terms, which ETD takes explicitly, are too fast for dt = {dt:g}. "
            "Use a smaller dt or Theta, or split a reaction off with SequentialSplitting."
        )

    def _move_boundary(self, u: PETSc.Vec, t: float) -> None:
        dofs, values = self._system.boundary.dofs, self._system.boundary.values(t)
        self._moved.array[dofs] = values - u.array_r[dofs]
        u.array[dofs] = values

    def _linearise(self, u: PETSc.Vec) -> None:
        if self._system.nonlinear:
            self._start = u.copy()
            if self._jacobian:
                self._jacobian.linearise(u)
