"""The loops that solve a workload.

Each takes it, an effort and a `Watch`. The effort is the number of steps up to each of the
workload's times, or sets the tolerance of a loop that chooses its steps.
"""

from itertools import pairwise

import irksome
import numpy as np
from firedrake import *
from operators import Jacobian, Operators
from petsctools import OptionsManager

import fe_dd as dd

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
CHOLMOD = DIRECT | {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
MUMPS = DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
LU = DIRECT | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "amd"}
LINEAR, QUADRATIC = (2.0, -1.0), (3.0, -3.0, 1.0)  # the weights of the last changes in a guess


def tolerance(effort):
    """As the error of a third-order method with so many steps, so that one search serves all."""
    return float(f"{min(effort**-3, 0.1):.1e}")


def krylov(preconditioner, rtol, kind="cg"):
    options = {"ksp_type": kind, "pc_type": preconditioner, "ksp_rtol": rtol}
    is_symmetric_schwarz = (preconditioner, kind) == ("asm", "cg")
    return options | (
        {"sub_pc_type": "icc", "pc_asm_type": "basic"} if is_symmetric_schwarz else {}
    )


def by_hand(solver, work, steps, watch, guess=QUADRATIC):
    """Crank-Nicolson from an extrapolated guess, with reactions by Adams-Bashforth."""
    operators, earlier = Operators(work), None
    stiffness, masses = operators.stiffness, PETSc.Vec().createWithArray(operators.masses)
    rhs, *changes = (masses.duplicate() for _ in range(1 + len(guess)))
    ksp, options = _solver(matrix := stiffness.copy(), solver)
    dt = np.nan
    for start, end in pairwise([0.0, *work.times]):
        if dt != (dt := (end - start) / steps):
            stiffness.copy(matrix, PETSc.Mat.Structure.SAME)
            matrix.scale(dt / 2)
            matrix.setDiagonal(masses, PETSc.InsertMode.ADD_VALUES)
            matrix.setOption(PETSc.Mat.Option.SPD, work.is_symmetric)
        with operators.unknown.dat.vec as u, options.inserted_options():
            for t in start + dt * np.arange(steps):
                stiffness.mult(u, rhs)
                rhs.scale(-dt)
                # A load may be switched at either end.
                operators.add_loads(rhs.array, dt / 2, t + 1e-9 * dt, t + dt - 1e-9 * dt)
                if work.reaction:
                    rates = dt * operators.masses * operators.rates(u.array_r)
                    rhs.array[:] += 1.5 * rates - 0.5 * (rates if earlier is None else earlier)
                    earlier = rates
                change = changes.pop()
                change.scale(guess[-1])
                change.maxpy(guess[:-1], changes)
                ksp.solve(rhs, change)
                changes.insert(0, change)
                u.axpy(1.0, change)
                watch.tick(1 / (steps * len(work.times)))
        watch.record()


def by_newton(solver, work, steps, watch, accuracy=1e-2, lag=1):
    """BDF2 for stiff nonlinear terms, on steps that grow linearly after a sudden start.

    Newton's method starts from a linear guess, and keeps its Jacobian while that converges fast.
    The conduction is assembled only for one in `lag` Jacobians.
    """
    operators = Operators(work)
    jacobian = Jacobian(work, operators, lag=lag)
    ksp, options = _solver(jacobian.matrix, solver | {"ksp_initial_guess_nonzero": False})
    residual, correction = jacobian.matrix.createVecs()
    times, factored_for = (
        work.times[0] * np.linspace(0, 1, steps + 1) ** (1 + work.is_stiff),
        np.inf,
    )
    with operators.unknown.dat.vec as u, options.inserted_options():
        change, gain, stored, last = 0.0, 0.0, operators.stored(u.array_r), np.inf
        for start, end in pairwise(times):
            dt, before = end - start, u.array_r.copy()
            ratio, size = dt / last, np.inf
            shift = (1 + 2 * ratio) / ((1 + ratio) * dt)
            known = shift * stored + ratio**2 / ((1 + ratio) * dt) * gain
            _move(work, u.array, ratio * change)
            for iteration in range(31):
                operators.losses(end, u, residual)
                residual.array[:] += shift * operators.stored(u.array_r) - known
                previous, size = size, residual.norm()
                first = size if not iteration else first
                if size <= accuracy * first:
                    break
                if iteration == 30 or not np.isfinite(size):
                    raise ConvergenceError
                if size > 0.3 * previous or shift < 0.7 * factored_for:
                    jacobian.update(u.array_r, shift * operators.stored(u.array_r, 1))
                    factored_for = shift
                ksp.solve(residual, correction)
                _move(work, u.array, -correction.array_r)
            change, now, last = u.array_r - before, operators.stored(u.array_r), dt
            gain, stored = now - stored, now
            watch.tick(1 / steps)
    watch.record()


def _move(work, u, change):
    if (point := work.melting_point) is not None:
        change = np.where((u - point) * (u + change - point) < 0, point - u, change)
    u += change


def _solver(matrix, parameters):
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    guess = {"ksp_initial_guess_nonzero": parameters["ksp_type"] != "preonly"}
    options = OptionsManager(guess | parameters, None)
    options.set_from_options(ksp)
    return ksp, options


def by_ts(parameters, work, effort, watch, is_imex=False):
    """PETSc's TS. A linear problem gets a new matrix only when the shift changes."""
    operators, is_fixed = Operators(work), parameters.get("ts_adapt_type") == "none"
    # ARKIMEX is fastest with a unit mass matrix, but CG needs the symmetry.
    is_unit = is_imex or (parameters["ksp_type"] == "gmres" and not work.enthalpy)
    rows = 1 / operators.masses if is_unit or not (work.is_symmetric or work.enthalpy) else None
    jacobian, is_linear = Jacobian(work, operators, rows, not is_imex), work.is_linear or is_imex
    built_for = None

    def function(ts, t, u, rate, out):
        watch.tick(0)  # a step may be rejected without end
        operators.losses(t, u, out, not is_imex)
        out.array[:] += operators.stored(u.array_r, 1) * rate.array_r
        if rows is not None:
            out.array[:] *= rows

    def derivative(ts, t, u, rate, shift, *_):
        nonlocal built_for
        if not (is_linear and built_for and abs(shift / built_for - 1) < 1e-9):
            diagonal, built_for = shift * operators.stored(u.array_r, 1), shift
            if work.enthalpy:
                diagonal += operators.stored(u.array_r, 2) * rate.array_r
            jacobian.update(u.array_r, diagonal)

    def reaction(ts, t, u, out):
        out.array[:] = operators.rates(u.array_r)

    ts = PETSc.TS().create(COMM_SELF)
    ts.setIFunction(function, jacobian.matrix.createVecLeft())
    ts.setIJacobian(derivative, jacobian.matrix)
    if is_imex:
        ts.setRHSFunction(reaction, jacobian.matrix.createVecLeft())
    if rows is None:
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
    ts.setPostStep(lambda ts: watch.tick(is_fixed / (effort * len(work.times))))
    usual = {"ts_max_snes_failures": -1, "ts_exact_final_time": "matchstep", "ts_max_steps": 10**5}
    usual |= {"ts_error_if_step_fails": False, "snes_linesearch_type": "basic"}
    usual |= {"ts_rtol": tolerance(effort), "ts_atol": tolerance(effort) / 10}
    usual |= {"snes_type": "ksponly"} if is_linear else {}
    (options := OptionsManager(usual | parameters, None)).set_from_options(ts)
    ts.setTimeStep(work.times[0] / 1000)
    for start, end in pairwise([0.0, *work.times]):
        if is_fixed:
            ts.setTimeStep((end - start) / effort)
        ts.setMaxTime(end)
        with operators.unknown.dat.vec as u, options.inserted_options():
            ts.solve(u)
        if ts.reason != PETSc.TS.ConvergedReason.CONVERGED_TIME:
            raise ConvergenceError
        watch.record()
    return ts.getStepNumber()


def by_irksome(scheme, solver, work, steps, watch, **options):
    """Fixed steps. The Jacobian of a linear problem is assembled once for each step length."""
    dt = Constant(work.times[0] / steps)
    parameters = {"mat_type": "aij", "snes_lag_jacobian_persists": True}
    if work.is_linear:
        parameters |= {"snes_type": "ksponly", "snes_lag_jacobian": -2}
    stepper = irksome.TimeStepper(
        work.F,
        scheme,
        work.t,
        dt,
        work.u,
        bcs=work.bcs,
        solver_parameters=parameters | solver,
        **options,
    )
    for start, end in pairwise([0.0, *work.times]):
        if start:
            dt.assign((end - start) / steps)
            with stepper.solver.inserted_options():  # petsc4py has no other way to renew the lag
                stepper.solver.snes.setFromOptions()
        for step in range(steps):
            if work.is_stiff:  # as by hand, the steps grow linearly
                dt.assign((end - start) * (2 * step + 1) / steps**2)
            stepper.advance()
            work.t.assign(float(work.t) + float(dt))
            watch.tick(1 / (steps * len(work.times)))
        watch.record()


def by_adaptive_irksome(scheme, solver, work, effort, watch):
    """Its tolerance is on the absolute error per unit time, in the L2 norm."""
    dt, steps, size = Constant(work.times[0] / 100), 0, np.sqrt(assemble(1 * dx(work.mesh)))
    parameters = {"mat_type": "aij"} | ({"snes_type": "ksponly"} if work.is_linear else {}) | solver
    control = {"dtmin": 1e-12 * work.times[0], "max_reject": 30, "KI": 0.3 / scheme.embedded_order}
    control["gamma0_params"] = krylov("jacobi", 1e-3)
    stepper = irksome.TimeStepper(
        work.F,
        scheme,
        work.t,
        dt,
        work.u,
        bcs=work.bcs,
        solver_parameters=parameters,
        adaptive_parameters=control,
    )
    stepper.print = lambda text: watch.tick(0)
    for end in work.times:
        stepper.tol = 100 * size * tolerance(effort) / end
        while (left := end - float(work.t)) > 1e-10 * end:
            stepper.dt_max = left
            try:
                work.t.assign(float(work.t) + stepper.advance()[1])
                steps += 1
            except ConvergenceError:  # Irksome leaves this to its caller
                watch.tick(0)
                _shorten(stepper)
        watch.record()
    return steps


def _shorten(stepper):
    stepper.stages.zero()
    stepper.dt.assign(float(stepper.dt) / 4)
    if float(stepper.dt) < stepper.dt_min:
        raise ConvergenceError


def by_default(work, effort, watch, method=None, parts=0):
    """What a user gets who gives only `rtol`. Building the problem and any layers counts too."""
    parts = dd.Decomposition.layers(work.mesh, parts) if parts else None
    problem = dd.Problem(work.F, work.u, work.t, work.bcs)
    stepper = dd.TimeStepper(problem, method, parts, rtol=tolerance(effort))
    stepper.run(work.times[-1], times=work.times, callback=lambda t: watch.record())
    return stepper.stats.steps


def by_method(method, work, steps, watch, parts=None, solver=None):
    """Fixed steps of one of fe_dd's methods."""
    (end,), problem = work.times, dd.Problem(work.F, work.u, work.t, work.bcs)
    stepper = dd.TimeStepper(
        problem, method, parts and parts(work.mesh), dt=end / steps, solver_parameters=solver
    )
    for before, done in pairwise(sorted({0, *(-(-steps // share) for share in (16, 8, 4, 2, 1))})):
        stepper.run(end * done / steps)
        watch.tick((done - before) / steps)
    watch.record()
