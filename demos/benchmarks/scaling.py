"""How the default method and the methods on subdomains scale with the ranks.

`speed` times the workloads on one rank and on two. `weak` and `traffic` count the work on a strip
that grows with the ranks, which does not depend on the machine.
"""

import argparse
import json
import subprocess
import sys
from time import perf_counter

METHODS = ("DouglasKim", "Schwarz", "ExplicitFlux", "InterfaceSystem")
WARM_UP = 40  # steps, in which the guesses of the Krylov solvers get good
# The scale at which a workload takes ten seconds or more on one core, and its rtol.
LARGE = {
    "plate": (7, 1e-4), "heat_sink": (3, 1e-4), "channel": (3.5, 1e-4), "pulsed": (12, 1e-4),
    "sudden": (4, 1e-4), "block_centered": (2.5, 1e-4), "gray_scott": (2.7, 1e-4),
    "freezing": (1, 2.9e-3), "trapping": (1.5, 1e-4), "laser": (1, 0.05), "melting": (1, 0.1),
    "front": (3, 0.1), "wells": (2, 0.013),
}  # fmt: skip


def strip(name, boxes, side):
    """Heat flow on `boxes` unit squares in a row, with a dt / h^2 = 4."""
    import firedrake as fd

    import fe_dd as dd

    is_mixed = name == "ExplicitFlux"
    mesh = fd.RectangleMesh(boxes * side, side, boxes, 1, quadrilateral=is_mixed)
    (x, y), t, lumped = fd.SpatialCoordinate(mesh), fd.Constant(0.0), fd.dx(scheme="KMV", degree=1)
    source = fd.cos(t) * fd.sin(3 * x) * fd.cos(2 * y)
    if is_mixed:
        W = fd.FunctionSpace(mesh, "RTCF", 1) * fd.FunctionSpace(mesh, "DQ", 0)
        u = fd.Function(W)
        (q, p), (w, v) = fd.split(u), fd.TestFunctions(W)
        F = fd.dot(q, w) * lumped + ((dd.Dt(p) + fd.div(q) - source) * v - p * fd.div(w)) * fd.dx
    else:
        V = fd.FunctionSpace(mesh, "CG", 1)
        u, v = fd.Function(V), fd.TestFunction(V)
        F = (dd.Dt(u) - source) * v * lumped + fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    method = dd.Schwarz(dd.Theta(damping=0), 4) if name == "Schwarz" else getattr(dd, name)()
    return dd.Problem(F, u, t), method, dd.Decomposition.boxes(mesh, (boxes, 1)), 4 / side**2


def logged(run):
    """PETSc's counts for the steps of a run. They leave out the messages inside MUMPS."""
    from firedrake import PETSc

    PETSc.Log.begin()
    before = (event := PETSc.Log.Event("fe_dd.step")).getPerfInfo()
    run()
    names = {"messages": "numMessages", "bytes": "messageLength", "reductions": "numReductions"}
    return {name: event.getPerfInfo()[key] - before[key] for name, key in names.items()}


def fixed_steps(name, steps=24):
    """The counts for one step, with two subdomains of 32 by 32 cells for each rank."""
    from firedrake import COMM_WORLD

    import fe_dd as dd

    problem, method, parts, dt = strip(name, 2 * COMM_WORLD.size, 32)
    (stepper := dd.TimeStepper(problem, method, parts, dt=dt)).run(WARM_UP * dt)
    counts = logged(lambda: stepper.run((WARM_UP + steps) * dt))
    return {key: count / steps for key, count in counts.items()}


def default_run(name):
    """The counts for a whole run, with a square of 110 by 110 cells for each rank."""
    import firedrake as fd

    import fe_dd as dd

    ranks = fd.COMM_WORLD.size
    V = fd.FunctionSpace(mesh := fd.RectangleMesh(110 * ranks, 110, ranks, 1), "CG", 1)
    u, v, t, (x, y) = (
        fd.Function(V),
        fd.TestFunction(V),
        fd.Constant(0.0),
        fd.SpatialCoordinate(mesh),
    )
    source = (1 + fd.sin(9 * t)) * fd.exp(3 * fd.cos(2 * fd.pi * x) * fd.cos(fd.pi * y))
    loss = {"linear": u, "reaction": u**3, "stiff": 1e4 * u**3}[name]
    F = (dd.Dt(u) + loss - source) * v * fd.dx(scheme="KMV", degree=1)
    F += (0.1 if name == "stiff" else 0.003) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    stats = (stepper := dd.TimeStepper(dd.Problem(F, u, t), rtol=1e-3)).stats
    counts = logged(lambda: stepper.run(1))
    iterations = stats.linear_iterations + stats.details.get("stages", 0)
    neighbours = len(set(V.dof_dset.halo.sf.getGraph()[2][:, 0]))
    work = {"method": stats.method, "steps": stats.steps, "iterations": iterations}
    return work | {"neighbours": neighbours} | counts


def timed_run(name):
    from firedrake import COMM_WORLD

    # isort: split
    import local_workloads
    import workloads

    import fe_dd as dd

    (scale, rtol), is_local = LARGE[name], name in local_workloads.WORKLOADS
    build, method = (workloads.WORKLOADS | local_workloads.WORKLOADS)[name], dd.LocalSteps()
    for work, share in (build(0.25), 0.02), (build(scale), 1):  # the first compiles the kernels
        COMM_WORLD.barrier()
        began, problem = perf_counter(), dd.Problem(work.F, work.u, work.t, work.bcs)
        stepper = dd.TimeStepper(problem, method if is_local else None, rtol=rtol)
        stepper.run(share * work.times[-1], times=work.times if share == 1 else None)
    size, stats = work.u.function_space().dim(), stepper.stats
    return {"seconds": perf_counter() - began, "unknowns": size, "steps": stats.steps}


def worker(function, names):
    """Print the largest value of each figure on any rank."""
    from firedrake import COMM_WORLD, PETSc

    PETSc.Options()["options_left"] = False
    found = [COMM_WORLD.allgather(globals()[function](name)) for name in names]
    PETSc.Sys.Print(json.dumps([{k: max(r[k] for r in one) for k in one[0]} for one in found]))


def on_ranks(ranks, function, names):
    words = [sys.executable, __file__, "--worker", json.dumps([function.__name__, names])]
    done = subprocess.run(["mpiexec", "-n", str(ranks), *words], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def speed(names):
    print(f"{'':16}{'unknowns':>10}{'1 rank':>9}{'2 ranks':>9}{'speed-up':>10}  steps")
    for name in names or LARGE:
        (one,), (two,) = (on_ranks(ranks, timed_run, [name]) for ranks in (1, 2))
        times = f"{one['seconds']:9.1f}{two['seconds']:9.1f}{one['seconds'] / two['seconds']:10.2f}"
        print(f"{name:16}{one['unknowns']:10,}{times}  {one['steps']}, {two['steps']}", flush=True)


def counts(function, names):
    results = {ranks: on_ranks(ranks, function, names) for ranks in (2, 4, 8, 16)}
    print(f"{'':16}{'ranks':>6}", *(f"{key:>11}" for key in results[2][0]))
    for number, name in enumerate(names):
        for ranks, rows in results.items():
            row = (round(v, 1) if isinstance(v, float) else v for v in rows[number].values())
            print(f"{name:16}{ranks:6}", *(f"{value:>11}" for value in row))


STUDIES = {
    "speed": speed,
    "weak": lambda names: counts(default_run, names or ["linear", "reaction", "stiff"]),
    "traffic": lambda names: counts(fixed_steps, names or METHODS),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=STUDIES)
    parser.add_argument("names", nargs="*", metavar="NAME", help="of workloads or methods")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        worker(*json.loads(given.worker))
    else:
        for study in [given.study] if given.study else STUDIES:
            STUDIES[study](given.names)
