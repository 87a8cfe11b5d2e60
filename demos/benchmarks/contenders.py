"""The ways to solve a workload. Each takes it, the steps, and a function to tell progress."""

from functools import partial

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


def krylov(preconditioner, rtol, kind="cg"):
    options = {"ksp_type": kind, "pc_type": preconditioner, "ksp_rtol": rtol}
    return options | (
        {"sub_pc_type": "icc", "pc_asm_type": "basic"}
        if (preconditioner, kind) == ("asm", "cg")
        else {}
    )


def by_hand(solver, work, steps, tick):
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
    (change, rhs), last = matrix.createVecs(), matrix.createVecRight()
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
            last.axpby(2.0, -1.0, change)
            ksp.solve(rhs, last)
            change, last = last, change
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
    method = method(work, steps) if callable(method) else method
    stepper = dd.TimeStepper(
        problem, method, parts and parts(work), dt=work.t_end / steps, solver_parameters=solver
    )
    for done in sorted({round(steps * part / 16) for part in range(17)}):
        stepper.run(work.t_end * done / steps)
        tick(done / steps)
    return stepper.stats


def layers(count):
    return lambda work: dd.Decomposition.layers(work.mesh, count)


def by_tags(work):
    return dd.Decomposition.from_tags(work.mesh)


def boxes(count):
    return lambda work: dd.Decomposition.boxes(work.mesh, (count,) * 3)


def local_steps(work, steps):
    return dd.Schwarz(dd.Theta(), 8, tol=1e-6, substeps={"heater": 100})


GAUSS_1, GAUSS_2 = irksome.GaussLegendre(1), irksome.GaussLegendre(2)
# A likely winner comes first, since the others are cut off at its time.
_SYMMETRIC = {
    **{f"CG, ICC, {rtol:.0e}": krylov("icc", rtol) for rtol in (1e-5, 1e-4, 1e-3)},
    "CHOLMOD": CHOLMOD,
    "CG, GAMG, 1e-04": krylov("gamg", 1e-4),
    "CG, ASM, 1e-04": krylov("asm", 1e-4),
}
_GENERAL = {
    "LU": LU,
    "MUMPS": MUMPS,
    **{f"GMRES, ILU, {rtol:.0e}": krylov("ilu", rtol, "gmres") for rtol in (1e-5, 1e-4)},
    "GMRES, ASM, 1e-05": krylov("asm", 1e-5, "gmres"),
}
_BY_STAGES = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-5,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit": {"ksp_type": "preonly", "pc_type": "ilu"},
}
_SCHUR = {
    "ksp_type": "preonly",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "jacobi"},
    "fieldsplit_1": krylov("icc", 1e-3),
}


def contenders(name, work):
    """Group -> scheme -> solver -> function. The solvers of one scheme need the same steps."""
    solvers = _SYMMETRIC if work.is_symmetric else _GENERAL
    tuned = {key: value for key, value in solvers.items() if "ICC" in key or "ILU" in key}

    def with_solvers(method, parts=None, others=tuned):
        choices = {"default": None} | others if method == dd.Theta() else others | {"default": None}
        return {
            key: partial(ours, method, parts=parts, solver=value) for key, value in choices.items()
        }

    def of_irksome(scheme, choices):
        return {key: partial(by_irksome, scheme, value) for key, value in choices.items()}

    few = {key: value for key, value in solvers.items() if "ASM" not in key and "1e-05" not in key}
    coupled, loose = (
        {"GMRES, block ILU": _BY_STAGES},
        {"GMRES, ILU, 1e-05": {"ksp_type": "gmres", "ksp_rtol": 1e-5}},
    )
    if work.mesh.geometric_dimension == 2:  # in 3D, one factorisation of all stages takes minutes
        coupled, loose = {"MUMPS": MUMPS} | coupled, {"MUMPS": MUMPS} | loose
    groups = {
        "hand-written": {
            "Crank-Nicolson": {key: partial(by_hand, value) for key, value in solvers.items()}
        },
        "Irksome": {
            "Gauss 3": of_irksome(irksome.GaussLegendre(3), coupled),
            "Gauss 2": of_irksome(GAUSS_2, coupled),
            "Gauss 1": of_irksome(GAUSS_1, few),
        },
        "Theta": {"Theta": with_solvers(dd.Theta())},
        "other unsplit": {
            "SBP(4, 3)": with_solvers(dd.SBP(4, 3), others=loose),
            "SBP(8)": with_solvers(dd.SBP(8), others=loose),
        },
        "decomposition": {"DouglasKim, 8 layers": with_solvers(dd.DouglasKim(), layers(8))},
    }
    if name == "block_centered":
        loops = {key: partial(block_centered_by_hand, value) for key, value in _SYMMETRIC.items()}
        return {
            "hand-written": {"Crank-Nicolson": loops},
            "Irksome": {"Gauss 1": of_irksome(GAUSS_1, {"Schur": _SCHUR})},
            "decomposition": {
                "ExplicitFlux, second order": with_solvers(
                    dd.ExplicitFlux(time_order=2), boxes(2), {}
                )
            },
        }
    if name == "channel":
        direct = {"InterfaceSystem": with_solvers(dd.InterfaceSystem(dd.SBP(8)), by_tags, {})}
        groups["decomposition"] = direct | groups["decomposition"]
    if name == "gray_scott":
        groups["Irksome"]["Gauss 1"] = of_irksome(
            GAUSS_1, {"GMRES, ILU": krylov("ilu", 1e-2, "gmres")}
        )
        strang = dd.SequentialSplitting("reaction", strang=True, rest_scheme=dd.Theta(), tol=1e-3)
        groups["other unsplit"] = {
            "Strang splitting": with_solvers(strang, others={"CG, ICC, 1e-04": krylov("icc", 1e-4)})
        }
        groups["Theta"] = {"Theta": with_solvers(dd.Theta(), others={})}
        groups["decomposition"] = {
            "DouglasKim, 8 layers": with_solvers(dd.DouglasKim(), layers(8), {})
        }
    if name == "pulsed":
        groups["Irksome"] = dict(reversed(groups["Irksome"].items()))
        groups["decomposition"] = {
            "Schwarz, 100 local steps": with_solvers(local_steps, by_tags, {})
        }
    return groups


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
        by_hand(solver, work, count, lambda done: None)
        results.append(work.u.copy(deepcopy=True))
    work.u.assign((4 * results[1] - results[0]) / 3)
