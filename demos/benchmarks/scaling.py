"""How a step scales with the ranks and the unknowns, on a strip of subdomains of a fixed size."""

import argparse
import json
import os
import subprocess
import sys
from time import perf_counter

METHODS = ("Theta", "DouglasKim", "Schwarz", "ExplicitFlux", "InterfaceSystem")
WARM_UP = 40  # steps, in which the guesses of the Krylov solvers get good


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
    pure = dd.Theta(damping=0)
    method = {"Theta": pure, "Schwarz": dd.Schwarz(pure, 4)}.get(name) or getattr(dd, name)()
    return dd.Problem(F, u, t), method, dd.Decomposition.boxes(mesh, (boxes, 1)), 4 / side**2


def measure(name, boxes, side, steps):
    """Figures for one step, on the rank that has most."""
    from course import megabytes, reset_peak

    import fe_dd as dd
    from firedrake import COMM_WORLD, PETSc  # isort: skip

    PETSc.Options()["options_left"] = False
    PETSc.Log.begin()
    problem, method, parts, dt = strip(name, boxes, side)
    before = reset_peak()
    stepper = dd.TimeStepper(problem, method, parts, dt=dt)
    stepper.run(WARM_UP * dt)
    event, seconds = PETSc.Log.Event("fe_dd.step"), []
    counts = event.getPerfInfo()
    for part in (1, 2, 3):
        COMM_WORLD.barrier()
        began = perf_counter()
        stepper.run((WARM_UP + part * steps) * dt)
        seconds.append((perf_counter() - began) / steps)
    sent = {key: (value - counts[key]) / (3 * steps) for key, value in event.getPerfInfo().items()}
    figures = {
        "seconds": min(seconds),
        "megabytes": megabytes("VmHWM") - before,
        "unknowns": problem.fields[-1].dat.data_ro.size,
        "messages": sent["numMessages"],
        "bytes": sent["messageLength"],
        "reductions": sent["numReductions"],
    }
    return {key: max(COMM_WORLD.allgather(value)) for key, value in figures.items()}


def on_ranks(ranks, names, boxes, side, steps):
    words = [sys.executable, __file__, "--worker", json.dumps([names, boxes, side, steps])]
    done = subprocess.run(
        ["mpiexec", "-n", str(ranks), *words], stdout=subprocess.PIPE, env=os.environ, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def speed():
    names = METHODS[:4]
    tiny, small = on_ranks(1, names, 8, 10, 100), on_ranks(1, names, 8, 112, 20)
    two, large = on_ranks(2, names, 8, 112, 20), on_ranks(1, names, 80, 112, 20)
    half = on_ranks(1, names, 4, 112, 20)
    print("100,000 unknowns in 8 subdomains. Python takes at most the time of a tiny mesh's step.")
    print(f"{'':16} ms a step  Python  2 ranks  half  10 x: time  memory")
    for name in names:
        base = small[name]["seconds"]
        ratios = f"{tiny[name]['seconds'] / base:8.1%}{base / two[name]['seconds']:9.2f}"
        ratios += f"{base / half[name]['seconds']:6.2f}"
        growth = [large[name][key] / small[name][key] for key in ("seconds", "megabytes")]
        print(f"{name:16}{1e3 * base:10.1f}{ratios}{growth[0]:12.1f}{growth[1]:8.1f}")


def traffic():
    print("Two subdomains of 32 by 32 cells for each rank. Per step, on the busiest rank:")
    print(f"{'':16}{'ranks':>6}{'unknowns':>10}{'messages':>10}{'bytes':>9}{'reductions':>12}")
    results = {ranks: on_ranks(ranks, METHODS[1:], 2 * ranks, 32, 8) for ranks in (2, 4, 8, 16)}
    for name in METHODS[1:]:
        for ranks, result in results.items():
            one = result[name]
            sent = f"{one['messages']:10.1f}{one['bytes']:9.0f}{one['reductions']:12.1f}"
            print(f"{name:16}{ranks:6}{one['unknowns']:10}{sent}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=("speed", "traffic"))
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        names, *sizes = json.loads(given.worker)
        results = {name: measure(name, *sizes) for name in names}
        if os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0":
            print(json.dumps(results))
    else:
        for study in (speed, traffic):
            if given.study in (None, study.__name__):
                study()
