"""Newton's method for a slab whose equations are nonlinear, or whose matrices depend on time."""

from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.assembly.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.sparse import combination, local_rows
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.methods.sbp.schur import SchurSolvers
from fe_dd.methods.sbp.slab import Slab, SlabMatrix, linear_rates
from fe_dd.solvers.block_solver import require_solved
from fe_dd.solvers.krylov import weighted_gmres
from fe_dd.solvers.limiter import has_turned_over, limited
from fe_dd.solvers.newton import Linearisation, Newton, Solve, jacobian_serves

_TOLERANCE, _MOST_ITERATIONS = 1e-6, 300  # of GMRES, inside Newton's method


class SlabNewton:
    """Solves the equations of `SlabIntegrator` for the changes W at all time points.

    The approximate Jacobian is a `SchurSolver` with the coefficients frozen in the middle of a
    slab. Its factors are kept for later slabs while the iteration converges fast. If even new
    factors converge too slowly, they precondition GMRES on the exact Jacobian of the slab.
    """

    def __init__(self, system: System, schur: SchurSolvers) -> None:
        self._system, self._schur = system, schur
        points, norm = len(schur.time), system.norm
        self._newton = Newton(system, points)
        self._norm, self._free = norm.on(np.tile(norm.fields, points)), np.tile(system.free, points)
        self._start, self._rate = system.zeros(), system.zeros()
        self._rhs, self._work, self._stored = (Slab(system, points) for _ in range(3))
        self._jacobians, self._factors_serve = 0, True
        self._sampled: tuple[float, float, int] | None = None

    def solve(
        self,
        u: PETSc.Vec,
        t: float,
        dt: float,
        times: NDArray,
        change: Slab,
        tolerance: InnerTolerance | None,
    ) -> None:
        """Find the changes from u. On entry, `change` holds those of the Dirichlet unknowns."""
        system = self._system
        u.copy(self._start)
        self._sample_matrices(times, dt)
        linear_rates(system, self._linear.operators, u, times, self._rhs)
        if system.stored:
            self._minus_stored_at_start = system.zeros()
            system.stored.add_to(self._minus_stored_at_start, -1.0, t, u)
        equation = partial(self._defect, times), partial(self._linearise, times, dt)
        is_false_root = partial(self._has_turned_over, times[-1])
        self._newton.solve(*equation, change.whole, system.norm(u), dt, is_false_root, tolerance)

    def _sample_matrices(self, times: NDArray, dt: float) -> None:
        """Assemble M and A at the time points, unless that is already done for this slab."""

        def sampled(matrix: Cached[PETSc.Mat]) -> list[PETSc.Mat]:
            if not matrix.depends_on_time:
                return [matrix.at(times[0])] * len(times)
            return [matrix.at(t) for t in times]

        system = self._system
        if self._sampled != (stamp := (times[0], dt, system.edits)):
            matrices = sampled(system.mass), sampled(system.operator)
            self._linear = SlabMatrix(system, self._schur.time / dt, *matrices)
            self._sampled = stamp

    def _state(self, change: NDArray) -> PETSc.Vec:
        """Return u0 + change, in the system's scratch vector."""
        np.add(self._start.array_r, change, out=self._system.scratch.array)
        return self._system.scratch

    def _has_turned_over(self, t: float, x: PETSc.Vec) -> bool:
        end = self._state(self._work.rows_of(x)[-1]).copy()
        return has_turned_over(self._system, t, self._start, end)

    def _defect(self, times: NDArray, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Write the right side minus the left side of the slab's equations at the changes x."""
        system, total, changes = self._system, self._work, self._work.rows_of(x)
        self._linear.mult(x, total.whole)
        for i, t in enumerate(times):
            if system.nonlinear:
                system.nonlinear.add_to(total.at[i], 1.0, t, self._state(changes[i]))
            if system.capacity:
                system.capacity.add_to(total.at[i], 1.0, t, *self._state_and_rate(changes, i))
            if system.stored:
                gain = self._minus_stored_at_start.copy(self._stored.at[i])
                system.stored.add_to(gain, 1.0, t, self._state(changes[i]))
        if system.stored:
            total.values += self._linear.time @ self._stored.values
        out.waxpy(-1.0, total.whole, self._rhs.whole)

    def _state_and_rate(self, changes: NDArray, point: int) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Return u and its time derivative at one time point."""
        np.matmul(self._linear.time[point], changes, out=self._rate.array)
        return self._state(changes[point]), self._rate

    def _jacobian(self, changes: NDArray, times: NDArray) -> SlabMatrix:
        """Return the exact Jacobian of the slab."""
        system, linear, stores = self._system, self._linear, []
        masses, operators = list(linear.masses), list(linear.operators)
        for i, t in enumerate(times):
            u, rate = self._state_and_rate(changes, i)
            if system.nonlinear:
                operators[i] = _sum(operators[i], system.nonlinear.jacobian(t, u))
            if system.capacity:
                operators[i] = _sum(operators[i], system.capacity.jacobian(t, u, rate))
                masses[i] = _sum(masses[i], system.capacity.jacobian(t, u, rate, of=1))
            if system.stored:
                stores.append(system.stored.jacobian(t, u))
        return SlabMatrix(system, linear.time, masses, operators, stores)

    def _linearise(self, times: NDArray, dt: float, x: PETSc.Vec, is_exact: bool) -> Linearisation:
        """Return a solver for the Jacobian at x: the frozen one, or GMRES if `is_exact`."""
        system, changes, linear = self._system, self._work.rows_of(x), self._linear
        middle = self._state(changes.mean(axis=0)), times[0] + dt / 2
        mass, operator = system.total_mass(*middle), system.jacobian(*middle)
        # A linear problem's exact matrices are already assembled, so it always takes GMRES, and
        # keeps its old factors for as long as they precondition well.
        is_exact = is_exact or system.has_matrices
        self._jacobians += not (system.has_matrices and self._factors_serve)
        frozen = self._schur.get(dt, (self._jacobians, system.edits), mass, operator)
        rows = local_rows(combination((abs(linear.time).max(), mass), (1.0, operator)))
        sums = system.norm.row_sums(rows) * system.free[:, None]
        scaling = Scaling(self._norm, np.tile(sums, (len(changes), 1)))

        def lagged(rhs: PETSc.Vec, y: PETSc.Vec, *_: object) -> None:
            frozen.solve(self._work.rows_of(rhs), self._work.rows_of(y, writable=True))

        if not is_exact:
            return Linearisation(lagged, scaling, ())
        exact = self._jacobian(changes, times)
        solve = partial(self._solve_exactly, exact, lagged, scaling)
        limit = partial(self._limit, exact, changes, times, dt)
        return Linearisation(solve, scaling, (exact.mult, exact.mult_transpose), lagged, limit)

    def _limit(
        self, jacobian: SlabMatrix, changes: NDArray, times: NDArray, dt: float, step: PETSc.Vec
    ) -> NDArray:
        """Return the fraction of a Newton step that each unknown takes under nonlinear storage."""
        shares, shift = [], dt / len(times)
        for i, row in enumerate(self._work.rows_of(step)):
            slope, mass, operator = jacobian.stores[i], jacobian.masses[i], jacobian.operators[i]
            diagonal = slope.getDiagonal() + mass.getDiagonal() + shift * operator.getDiagonal()
            u = self._start.array_r + changes[i]
            shares.append(limited(self._system, times[i], u, row, slope, diagonal.array_r))
        return np.concatenate(shares)

    def _solve_exactly(
        self,
        matrix: SlabMatrix,
        frozen: Solve,
        scaling: Scaling,
        rhs: PETSc.Vec,
        x: PETSc.Vec,
        sizes: NDArray,
        allowed: NDArray | None,
    ) -> None:
        """Solve with the exact Jacobian by GMRES, and note whether the factors still serve."""
        weights = scaling.weights(scaling.scales(sizes, self._norm(rhs))) * self._free
        x.array[:], iterations, reason = weighted_gmres(
            matrix.mult,
            lambda r, y: frozen(r, y, sizes),
            rhs,
            weights,
            _TOLERANCE,
            _MOST_ITERATIONS,
        )
        self._system.stats.count("slab iterations", iterations)
        self._factors_serve = jacobian_serves(_TOLERANCE ** (1 / max(iterations, 1)), 1.0)
        require_solved(reason, "GMRES on the slab")


def _sum(first: PETSc.Mat, second: PETSc.Mat) -> PETSc.Mat:
    return combination((1.0, first), (1.0, second))
