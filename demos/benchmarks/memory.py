"""Resident memory over a long run with output, and over many steppers built and dropped."""

import gc
import sys
import tempfile
from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

METHODS = [
    dd.Theta(damping=0),
    dd.DouglasKim(),
    dd.ETD(tol=1e-4),
    dd.Schwarz(dd.Theta(damping=0), window=2),
    dd.SBP(),
    dd.RationalKrylov(),
    dd.ExplicitFlux(),
    dd.InterfaceSystem(),
    dd.SequentialSplitting("reaction"),
    dd.IterativeSplitting(iterations=2),
]


def resident():
    """In MB, on the rank that has most."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return max(COMM_WORLD.allgather(pages * 4096 / 2**20))


def heat(cells, method):
    mesh, t = UnitSquareMesh(cells, cells), Constant(0.0)
    parts = dd.Decomposition.layers(mesh, 4)
    if isinstance(method, dd.ExplicitFlux):
        u = Function(W := FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0))
        (q, p), (w, v) = split(u), TestFunctions(W)
        F = ((Dt(p) + div(q) + p - sin(t)) * v + 100 * dot(q, w) - p * div(w)) * dx
        return dd.Problem(F, u, t), parts
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = ((Dt(u) + u - sin(t)) * v + 0.01 * inner(grad(u), grad(v))) * dx
    return dd.Problem(F, u, t, DirichletBC(V, cos(t), 1)), parts


def over_steps(method, folder, has_probes=False):
    problem, parts = heat(16, method)
    stepper, output = (
        dd.TimeStepper(problem, method, parts, dt=1e-3),
        Path(folder, f"{type(method).__name__}{has_probes}.pvd"),
    )
    recorded = output.with_suffix(".csv"), {"middle": (0.5, 0.5)}, {"side": 2}
    probes = dd.Probes(problem, *recorded) if has_probes else None
    stepper.run(1.5, output, every=10, probes=probes)
    before = resident()
    stepper.run(11.5, output, every=10, probes=probes)
    return resident() - before


def over_steppers(method):
    (problem, parts), marks = heat(48, method), []
    for count in (20, 200):
        for _ in range(count):
            dd.TimeStepper(problem, method, parts, dt=1e-3).step()
        marks.append(resident())
    return marks[1] - marks[0]


if __name__ == "__main__":
    PETSc.Sys.Print(f"{'growth in MB':22}{'10,000 steps':>14}{'200 steppers':>14}")
    with tempfile.TemporaryDirectory() as folder:
        for method in METHODS:
            growth = over_steps(method, COMM_WORLD.bcast(folder)), over_steppers(method)
            PETSc.Sys.Print(f"{type(method).__name__:22}{growth[0]:14.1f}{growth[1]:14.1f}")
            sys.stdout.flush()
        growth = over_steps(dd.Theta(damping=0), COMM_WORLD.bcast(folder), has_probes=True)
        PETSc.Sys.Print(f"{'Theta with probes':22}{growth:14.1f}")
        COMM_WORLD.barrier()
