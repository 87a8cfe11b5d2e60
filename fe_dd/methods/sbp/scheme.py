"""One slab of summation by parts in time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.sparse import combination, local_rows
from fe_dd.methods.protocol import Scheme, StepResult
from fe_dd.methods.sbp.operators import Operator
from fe_dd.methods.sbp.schur import Factors, SchurSolver
from fe_dd.methods.sbp.slab import Slab, SlabMatrix
from fe_dd.solvers.block_solver import require_solved
from fe_dd.solvers.implicit import FactorCache
from fe_dd.solvers.krylov import weighted_gmres
from fe_dd.solvers.limiter import has_turned_over, limited
from fe_dd.solvers.newton import Linearisation, Newton, Solve, jacobian_serves

_TOLERANCE, _MOST_ITERATIONS = 1e-6, 300  # of GMRES, inside Newton's method


class SlabScheme(Scheme):
    """Finds the changes W_i = u(t_i) - u0 at the time points t_i of a slab, all at once:

        (T (H - H0))_i + (M + C_i) (T W)_i = R(u0 + W_i, t_i),    T = (D + P^-1 e_0 e_0^T) / dt

    The second term of T is the penalty that imposes u0 weakly. The last point starts the next slab.
    With constant M and A this is solved directly. Otherwise, that solver with the coefficients
    frozen serves Newton's method, for as many slabs as it stays good. If even a new one is too
    inexact, it is the preconditioner of GMRES on the Jacobians of all time points.

    Attributes
    ----------
    nodes
        The time points, as fractions of the step.
    """

    lacks_multipliers = True

    def __init__(self, system: System, operator: Operator, factors: Factors, dt: float) -> None:
        self._system, self._factors, self.nodes = system, factors, operator.nodes
        self.order, self.widest_gap = operator.order, np.diff(operator.nodes).max()
        self._time = operator.derivative.toarray()
        self._time[0, 0] += 1 / operator.weights[0]
        points, norm = len(self.nodes), system.norm
        self._start, self._norm = system.zeros(), norm.on(np.tile(norm.fields, points))
        self._rhs, self._change, self._work = (Slab(system, points) for _ in range(3))
        self._frozen, self._jacobians = FactorCache[SchurSolver](system), 0
        self._free, self._newton = np.tile(system.free, points), None
        self._factors_serve = True
        self._sampled: tuple[float, float, int] | None = None
        if (
            system.mass.depends_on_time
            or system.operator.depends_on_time
            or not system.has_matrices
        ):
            self._newton = Newton(system, points)
            self._stored, self._rate = Slab(system, points), system.zeros()
        else:
            self._direct(system.start, dt)
        system.stats.details["time points"] = points

    def step(self, u: PETSc.Vec, t: float, dt: float) -> StepResult:
        system, dofs, change = self._system, self._system.boundary.dofs, self._change
        times = t + dt * self.nodes
        times[[0, -1]] = system.jumps.inside(t, dt)
        values = np.array([system.boundary.values(time) for time in times])
        u.copy(self._start)
        change.values[:] = 0
        change.values[:, dofs] = values - u.array_r[dofs]
        if self._newton:
            self._sample_matrices(times, dt)
            self._fill_rhs(self._linear.operators, times)
            if system.stored:
                self._before = system.zeros()
                system.stored.add_to(self._before, -1.0, t, u)
            equation = partial(self._defect, times), partial(self._linearise, times, dt)
            is_false_root = partial(self._has_turned_over, times[-1])
            self._newton.solve(*equation, change.whole, system.norm(u), dt, is_false_root)
        else:
            self._fill_rhs([system.operator.at(t)] * len(times), times)
            self._direct(t, dt).solve(self._rhs.values, change.values)
        # The penalty leaves a jump at the start, which is about ten times a gross error.
        error = 0.1 * change.values[0]
        change.values += u.array_r
        u.array[:] = change.values[-1]
        u.array[dofs] = values[-1]
        return StepResult(change.at, error)

    def change_dt(self, dt: float) -> bool:
        self._frozen.expire()
        return True

    def _fill_rhs(self, operators: Sequence[PETSc.Mat], times: NDArray) -> None:
        system, product = self._system, self._system.scratch
        for i, (operator, t, out) in enumerate(zip(operators, times, self._rhs.at, strict=True)):
            if not i or operator is not operators[0]:
                operator.mult(self._start, product)
            out.axpby(-1.0, 0.0, product)
            system.load.add_to(out, [(1.0, t)])
        self._rhs.values[:, system.boundary.dofs] = 0

    def _sample_matrices(self, times: NDArray, dt: float) -> None:
        def sampled(matrix: Cached[PETSc.Mat]) -> list[PETSc.Mat]:
            if not matrix.depends_on_time:
                return [matrix.at(times[0])] * len(times)
            return [matrix.at(t) for t in times]

        system = self._system
        if self._sampled != (stamp := (times[0], dt, system.edits)):
            matrices = sampled(system.mass), sampled(system.operator)
            self._linear, self._sampled = SlabMatrix(system, self._time / dt, *matrices), stamp

    def _direct(self, t: float, dt: float) -> SchurSolver:
        system = self._system
        matrices = system.mass.at(t), system.operator.at(t)
        return self._factored(dt, (system.mass.version, system.operator.version), *matrices)

    def _factored(
        self, dt: float, versions: object, mass: PETSc.Mat, operator: PETSc.Mat
    ) -> SchurSolver:
        def build(earlier: SchurSolver | None) -> SchurSolver:
            del earlier  # its memory goes first
            return SchurSolver(self._system, self._time / dt, mass, operator, self._factors)

        return self._frozen.get(dt, versions, build)

    def _state(self, change: NDArray) -> PETSc.Vec:
        np.add(self._start.array_r, change, out=self._system.scratch.array)
        return self._system.scratch

    def _has_turned_over(self, t: float, x: PETSc.Vec) -> bool:
        end = self._state(self._work.rows_of(x)[-1]).copy()
        return has_turned_over(self._system, t, self._start, end)

    def _defect(self, times: NDArray, x: PETSc.Vec, out: PETSc.Vec) -> None:
        system, total, changes = self._system, self._work, self._work.rows_of(x)
        self._linear.mult(x, total.whole)
        for i, t in enumerate(times):
            if system.nonlinear:
                system.nonlinear.add_to(total.at[i], 1.0, t, self._state(changes[i]))
            if system.capacity:
                system.capacity.add_to(total.at[i], 1.0, t, *self._state_and_rate(changes, i))
            if system.stored:
                gain = self._before.copy(self._stored.at[i])
                system.stored.add_to(gain, 1.0, t, self._state(changes[i]))
        if system.stored:
            total.values += self._linear.time @ self._stored.values
        out.waxpy(-1.0, total.whole, self._rhs.whole)

    def _state_and_rate(self, changes: NDArray, point: int) -> tuple[PETSc.Vec, PETSc.Vec]:
        np.matmul(self._linear.time[point], changes, out=self._rate.array)
        return self._state(changes[point]), self._rate

    def _jacobian(self, changes: NDArray, times: NDArray) -> SlabMatrix:
        system, linear, stores = self._system, self._linear, []
        masses, operators = list(linear.masses), list(linear.operators)
        for i, t in enumerate(times):
            states = self._state_and_rate(changes, i)
            terms = [(operators, system.nonlinear, 1, 0)]
            terms += [(operators, system.capacity, 2, 0), (masses, system.capacity, 2, 1)]
            for matrices, term, count, of in terms:
                if term:
                    slope = term.jacobian(t, *states[:count], of=of)
                    matrices[i] = combination((1.0, matrices[i]), (1.0, slope))
            if system.stored:
                stores.append(system.stored.jacobian(t, states[0]))
        return SlabMatrix(system, linear.time, masses, operators, stores)

    def _linearise(self, times: NDArray, dt: float, x: PETSc.Vec, is_exact: bool) -> Linearisation:
        system, changes, linear = self._system, self._work.rows_of(x), self._linear
        middle = self._state(changes.mean(axis=0)), times[0] + dt / 2
        mass, operator = system.total_mass(*middle), system.jacobian(*middle)
        # Exact matrices of a linear problem are at hand, so GMRES can make old factors last.
        is_exact = is_exact or system.has_matrices
        self._jacobians += not (system.has_matrices and self._factors_serve)
        frozen = self._factored(dt, (self._jacobians, system.edits), mass, operator)
        rows = local_rows(combination((abs(linear.time).max(), mass), (1.0, operator)))
        sums = system.norm.row_sums(rows) * system.free[:, None]
        scaling = Scaling(self._norm, np.tile(sums, (len(changes), 1)))

        def lagged(rhs: PETSc.Vec, y: PETSc.Vec, _: NDArray) -> None:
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
    ) -> None:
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
