"""The loops that solve a workload. Each takes it, the steps, and a function to tell progress."""

import explicit_flux
import irksome
import numpy as np
from firedrake import *
from petsctools import OptionsManager

import fe_dd as dd

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
CHOLMOD = DIRECT | {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
MUMPS = DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
LU = DIRECT | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "amd"}
LINEAR, QUADRATIC = (2.0, -1.0), (3.0, -3.0, 1.0)  # the weights of the last changes in a guess


def krylov(preconditioner, rtol, kind="cg"):
    options = {"ksp_type": kind, "pc_type": preconditioner, "ksp_rtol": rtol}
    return options | (
        {"sub_pc_type": "icc", "pc_asm_type": "basic"}
        if (preconditioner, kind) == ("asm", "cg")
        else {}
    )


def by_hand(solver, work, steps, tick, guess=QUADRATIC):
    """Crank-Nicolson from an extrapolated guess, with reactions by Adams-Bashforth."""
    dt, dofs = (
        work.t_end / steps,
        np.concatenate([np.zeros(0, int), *(bc.nodes for bc in work.bcs)]),
    )
    stiffness = assemble(work.operator, mat_type="aij").petscmat
    matrix = assemble(
        work.mass + Constant(dt / 2) * work.operator, bcs=work.bcs, mat_type="aij"
    ).petscmat
    if work.reaction:  # the stored zeros between species would double the work
        stiffness, matrix = map(explicit_flux.without_zeros, (stiffness, matrix))
        masses, earlier = assemble(work.mass, diagonal=True).dat.data_ro, None
    matrix.setOption(PETSc.Mat.Option.SPD, work.is_symmetric)
    loads = [(g, assemble(form).dat.data_ro) for g, form in work.loads]
    ksp, options = _solver(matrix, solver)
    rhs, *changes = (matrix.createVecRight() for _ in range(1 + len(guess)))
    with work.u.dat.vec as u, options.inserted_options():
        for step in range(steps):
            stiffness.mult(u, rhs)
            rhs.scale(-dt)
            for g, vector in loads:
                rhs.array[:] += dt / 2 * (g(step * dt) + g((step + 1) * dt)) * vector
            if work.reaction:
                rates = masses * np.transpose(work.rates(*u.array_r.reshape(-1, 2).T))
                rhs.array[:] += (
                    dt * (1.5 * rates - 0.5 * (rates if earlier is None else earlier)).ravel()
                )
                earlier = rates
            rhs.array[dofs] = 0
            change = changes.pop()
            change.scale(guess[-1])
            change.maxpy(guess[:-1], changes)
            ksp.solve(rhs, change)
            changes.insert(0, change)
            u.axpy(1.0, change)
            tick((step + 1) / steps)


def block_centered_by_hand(solver, work, steps, tick):
    """The same, on the matrix with the flux eliminated."""
    dt, equations = work.t_end / steps, explicit_flux.BlockCentered.of(work.cube)
    matrix = equations.stiffness * (dt / 2)
    matrix.setDiagonal(equations.capacity, PETSc.InsertMode.ADD_VALUES)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp, options = _solver(matrix, solver)
    change, rhs = matrix.createVecs()
    with work.u.sub(1).dat.vec as p, options.inserted_options():
        for step in range(steps):
            equations.stiffness.mult(p, rhs)
            decay = np.exp(-explicit_flux.DECAY * dt * np.array([step, step + 1])).mean()
            rhs.axpby(dt * decay, -dt, equations.load)
            ksp.solve(rhs, change)
            p.axpy(1.0, change)
            tick((step + 1) / steps)


def _solver(matrix, parameters):
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    guess = {"ksp_initial_guess_nonzero": parameters["ksp_type"] != "preonly"}
    options = OptionsManager(parameters | guess, None)
    options.set_from_options(ksp)
    return ksp, options


def by_irksome(scheme, solver, work, steps, tick):
    """The Jacobian is factored once. A nonlinear problem has it lagged, with a loose tolerance."""
    dt = Constant(work.t_end / steps)
    parameters = {"mat_type": "aij", "snes_lag_jacobian_persists": True} | solver
    if work.reaction:
        parameters |= {"snes_linesearch_type": "basic", "snes_rtol": 1e-3, "snes_lag_jacobian": 20}
    else:
        parameters |= {"snes_type": "ksponly", "snes_lag_jacobian": -2}
    stepper = irksome.TimeStepper(
        work.F, scheme, work.t, dt, work.u, bcs=work.bcs, solver_parameters=parameters
    )
    for step in range(steps):
        stepper.advance()
        work.t.assign(float(work.t) + float(dt))
        tick((step + 1) / steps)


def ours(method, work, steps, tick, parts=None, solver=None):
    """Building the problem and the decomposition counts too. Returns the statistics."""
    problem = dd.Problem(work.F, work.u, work.t, work.bcs)
    stepper = dd.TimeStepper(
        problem, method, parts and parts(work.mesh), dt=work.t_end / steps, solver_parameters=solver
    )
    for done in sorted({-(-steps // share) for share in (16, 8, 4, 2, 1)}):
        stepper.run(work.t_end * done / steps)
        tick(done / steps)
    return stepper.stats


def reference_run(name, work):
    """Leaves a solution in u whose error in time is far below the target."""
    work.restart()
    if name == "block_centered":
        block_centered_by_hand(krylov("icc", 1e-9), work, 200, lambda done: None)
        return
    # Richardson's extrapolation of Crank-Nicolson, which owes nothing to fe_dd.
    steps = {"channel": 600, "pulsed": 1200, "gray_scott": 800}.get(name, 300)
    solver, results = krylov("icc", 1e-7) if work.is_symmetric else LU, []
    for count in (steps, 2 * steps):
        work.restart()
        by_hand(solver, work, count, lambda done: None, LINEAR)
        results.append(work.u.copy(deepcopy=True))
    work.u.assign((4 * results[1] - results[0]) / 3)
