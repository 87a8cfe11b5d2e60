"""One slab of summation by parts in time."""

import math

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.errors import StepError
from fe_dd.linalg.garbage import clear_queue
from fe_dd.methods.protocol import Scheme
from fe_dd.methods.sbp.operators import Operator
from fe_dd.methods.sbp.schur import Factors, SchurSolver
from fe_dd.methods.sbp.slab import Slab
from fe_dd.methods.sbp.varying import SlabMatrix, VaryingSolver
from fe_dd.solvers.newton import Newton, Solve

_LINEAR_TOLERANCE, _NEWTON_TOLERANCE = 1e-12, 1e-6
_WITH_OLD_FACTORS, _WITH_NEW_FACTORS = 25, 2000  # the most GMRES iterations
_WORTH_A_FACTORISATION = 60  # iterations lost to old factors


class SlabScheme(Scheme):
    """Finds the changes W_i = u(t_i) - u0 at the time points t_i of a slab, all at once:

        M (T W)_i + A W_i + N(u0 + W_i) = b(t_i) - A u0,    T = (D + P^-1 e_0 e_0^T) / dt

    The second term of T is the penalty that imposes u0 weakly. The last point starts the next slab.
    With constant M and A this is solved directly. Otherwise, that solver with the coefficients
    frozen serves GMRES or Newton's method, for as many slabs as it stays good.

    Attributes
    ----------
    nodes
        The time points, as fractions of the step.
    """

    def __init__(self, system: System, operator: Operator, factors: Factors, dt: float) -> None:
        self._system, self._factors, self.nodes = system, factors, operator.nodes
        self._time = operator.derivative.toarray()
        self._time[0, 0] += 1 / operator.weights[0]
        points = len(self.nodes)
        self._start, self._scratch = system.zeros(), system.zeros()
        self._rhs, self._change = Slab(system, points), Slab(system, points)
        self._frozen: list[tuple[float, SchurSolver]] = []
        self._versions = (0, 0)
        self._first_iterations = self._extra_iterations = 0
        self._sampled: tuple[float, float, int] | None = None
        self._varies = system.mass.depends_on_time or system.operator.depends_on_time
        if self._varies or system.nonlinear:
            self._varying = VaryingSolver(system, points)
            self._linear = SlabMatrix(system, points) if system.nonlinear else self._varying.matrix
        if system.nonlinear:
            self._newton = Newton(system, self._change.whole)
            self._reaction = Slab(system, points)
        else:
            self._solver(system.start, dt)
        system.stats.details["time points"] = points

    @property
    def node_values(self) -> list[PETSc.Vec]:
        """The solution at each time point of the last slab."""
        return [self._start + change for change in self._change.at]

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        system, dofs, change = self._system, self._system.boundary.dofs, self._change
        times = t + dt * self.nodes
        values = np.array([system.boundary.values(time) for time in times])
        u.copy(self._start)
        change.values[:] = 0
        change.values[:, dofs] = values - u.array_r[dofs]
        if self._varies or system.nonlinear:
            self._sample_matrices(t, dt)
        self._fill_rhs(u, t, dt)
        if system.nonlinear:
            self._solve_nonlinear(t, dt)
        elif self._varies:
            self._solve_varying(t, dt)
        else:
            self._solver(t, dt).solve(self._rhs.values, change.values)
        u.array[:] += change.values[-1]
        u.array[dofs] = values[-1]

    def _fill_rhs(self, u: PETSc.Vec, t: float, dt: float) -> None:
        system, rhs = self._system, self._rhs
        if system.operator.depends_on_time:
            for operator, out in zip(self._linear.operators, rhs.at, strict=True):
                operator.mult(u, out)
            rhs.values *= -1
        else:
            system.operator.at(t).mult(u, self._scratch)
            np.negative(self._scratch.array_r, out=rhs.values)
        for node, out in zip(self.nodes, rhs.at, strict=True):
            system.load.add_to(out, [(1.0, t + node * dt)])
        rhs.values[:, system.boundary.dofs] = 0

    def _sample_matrices(self, t: float, dt: float) -> None:
        def sampled(matrix: Cached[PETSc.Mat]) -> list[PETSc.Mat]:
            if not matrix.depends_on_time:
                return [matrix.at(t)] * len(self.nodes)
            return [matrix.at(t + node * dt).copy() for node in self.nodes]

        system, linear = self._system, self._linear
        if self._sampled != (t, dt, system.edits) or not self._varies:
            linear.time, linear.masses = self._time / dt, sampled(system.mass)
            linear.operators = sampled(system.operator)
            self._sampled = t, dt, system.edits
            clear_queue(system.comm)

    def _solver(self, t: float, dt: float, anew: bool = False) -> SchurSolver:
        """The direct solver for the coefficients in the middle of this slab or an earlier one."""
        system = self._system
        if not self._varies:
            system.mass.at(t), system.jacobian.at(t)
            versions = system.mass.version, system.jacobian.version
            anew, self._versions = anew or versions != self._versions, versions
        for length, solver in () if anew else self._frozen:
            if math.isclose(length, dt, rel_tol=1e-12):
                return solver
        del self._frozen[0 if anew else 1 :]  # the usual step stays beside a shortened one
        clear_queue(system.comm)
        mass, jacobian = system.mass.at(t + dt / 2), system.jacobian.at(t + dt / 2)
        self._frozen.append(
            (dt, SchurSolver(system, self._time / dt, mass, jacobian, self._factors))
        )
        return self._frozen[-1][1]

    def _solve_varying(self, t: float, dt: float) -> None:
        change = self._change.values
        rhs = self._rhs.values - self._linear.times(change)
        is_stale = self._extra_iterations > _WORTH_A_FACTORISATION
        patience = self._first_iterations + _WITH_OLD_FACTORS
        for anew in (True,) if is_stale else (False, True):
            frozen, most = self._solver(t, dt, anew), _WITH_NEW_FACTORS if anew else patience
            count = self._varying.solve(rhs, change, frozen, _LINEAR_TOLERANCE, most)
            if count is not None:
                if anew or not self._first_iterations:
                    self._first_iterations, self._extra_iterations = count, 0
                self._extra_iterations += max(count - self._first_iterations, 0)
                return
        raise StepError(
            "GMRES did not solve the slab: the coefficients change too much within it, or the "
            "data hold NaN. Try a smaller dt."
        )

    def _solve_nonlinear(self, t: float, dt: float) -> None:
        system, slab, exact = self._system, self._change, self._varying.matrix
        nonlinear, times, calls = system.nonlinear, t + dt * self.nodes, 0
        assert nonlinear
        exact.time, exact.masses, exact.operators = self._linear.time, self._linear.masses, ()

        def state(change: NDArray) -> PETSc.Vec:
            np.add(self._start.array_r, change, out=self._scratch.array)
            return self._scratch

        def residual(x: PETSc.Vec, out: PETSc.Vec) -> None:
            changes, total = slab.rows_of(x), self._reaction
            np.subtract(self._linear.times(changes), self._rhs.values, out=total.values)
            for change, time, row in zip(changes, times, total.at, strict=True):
                nonlinear.add_to(row, 1.0, state(change), time)
            total.values[:, system.boundary.dofs] = 0
            total.whole.copy(out)

        def factor(x: PETSc.Vec) -> Solve:
            """First one Jacobian for the whole slab. If that is too slow, one for each point."""
            nonlocal calls
            changes, calls = slab.rows_of(x), calls + 1
            if calls > 1:
                exact.operators = []
                for change, time in zip(changes, times, strict=True):
                    nonlinear.linearise(state(change))
                    exact.operators.append(system.jacobian.at(time).copy())
            if calls != 2:
                nonlinear.linearise(state(changes.mean(axis=0)))
                self._solver(t, dt, anew=True)
            return _newton_step(self._varying, self._frozen[-1][1], slab)

        size = self._start.norm() * math.sqrt(len(times))
        self._newton.solve(residual, factor, slab.whole, size, key=dt)


def _newton_step(varying: VaryingSolver, frozen: SchurSolver, like: Slab) -> Solve:
    def solve(rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        arrays = like.rows_of(rhs), like.rows_of(x, writable=True)
        if not varying.matrix.operators:
            frozen.solve(*arrays)
        elif varying.solve(*arrays, frozen, _NEWTON_TOLERANCE, _WITH_NEW_FACTORS) is None:
            arrays[1][:] = np.nan

    return solve
