"""Error against time, and time against subdomains: Figures 7 and 8 of Ålund and Nordström.

Times are CPU seconds on one rank, with set-up, after a run that compiles the kernels.
"""

from pathlib import Path
from time import process_time

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from sbp_rates import Wave
from scipy.sparse import eye_array, kron

import fe_dd as dd
from fe_dd.discrete.system import discretise
from fe_dd.linalg.sparse import from_rows, local_rows
from fe_dd.methods.interface_system.broken import BrokenSpace
from fe_dd.methods.interface_system.differences import FiniteDifferences
from fe_dd.methods.interface_system.lifted import broken_system

SLAB = 0.01  # the published spacing of 0.005, with three points


def stepping(method, blocks, dt):
    def run(wave):
        wave.solve(method, dd.Decomposition.boxes(wave.mesh, (blocks, blocks)), dt)

    return run


def single_domain(wave):
    """M u' + A u = b for SBP(4,2) on one block, whose unknowns are those of u."""
    wave.restart()
    whole = dd.Decomposition.boxes(wave.mesh, (1, 1))
    differences = FiniteDifferences(wave.V, whole, BrokenSpace(wave.V, whole), 4)
    return broken_system(discretise(wave.problem), differences)


def space_time_lu(wave):
    """One LU of the whole slab, by MUMPS."""
    system, time, u = single_domain(wave), dd.SBP().operator, wave.u.dat.data
    mass, operator = local_rows(system.mass.at(0.0)), local_rows(system.operator.at(0.0))
    penalty = np.eye(3)[0] / time.weights[0] / SLAB
    in_time = time.derivative.toarray() / SLAB + np.diag(penalty)
    whole = from_rows((kron(mass, in_time) + kron(operator, eye_array(3))).tocsr(), system.comm)
    lu = PETSc.PC().create(system.comm)
    lu.setOperators(whole), lu.setType("lu"), lu.setFactorSolverType("mumps"), lu.setUp()
    (x, rhs), load = whole.createVecs(), system.zeros()
    for slab in range(round(1 / SLAB)):
        for i, node in enumerate(time.nodes):
            load.array[:] = penalty[i] * (mass @ u) if penalty[i] else 0
            system.load.add_to(load, [(1.0, (slab + node) * SLAB)])
            rhs.array[i::3] = load.array_r
        lu.apply(rhs, x)
        u[:] = x.array_r[2::3]


def runge_kutta(wave):
    """The pair and tolerances of ode45. One block is its best case, with no penalty to resolve."""
    system = single_domain(wave)
    mass = system.mass.at(0.0).getDiagonal()

    def rate(_, t, u, out):
        system.rate(u, t, out)
        out.pointwiseDivide(out, mass)

    ts = PETSc.TS().create(system.comm)
    ts.setType("rk"), ts.setRKType("5dp"), ts.setRHSFunction(rate, system.zeros())
    ts.setTolerances(rtol=1e-3, atol=1e-6), ts.setTimeStep(1e-3), ts.setMaxTime(1.0)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    with wave.u.dat.vec as u:
        ts.solve(u)


def measured(run, cells, degree=1):
    wave = Wave(UnitSquareMesh(cells // degree, cells // degree, quadrilateral=True), degree)
    wave.restart()
    start = process_time()
    run(wave)
    return process_time() - start, wave.error(at_vertices=degree == 1)


def error_against_time(axes):
    published, tuned = dd.InterfaceSystem(dd.SBP(), 4), dd.InterfaceSystem(dd.SBP(4, 3), 4)
    runs = {
        "interface system, 3 x 3": (stepping(published, 3, SLAB), 1),
        "one block, space-time LU": (space_time_lu, 1),
        "one block, Schur form": (stepping(published, 1, SLAB), 1),
        "explicit Runge-Kutta": (runge_kutta, 1),
        "interface system, 4 slabs of order 4": (stepping(tuned, 3, 0.25), 1),
        "unsplit SBP on Q3, 4 slabs of order 4": (stepping(dd.SBP(4, 3), 1, 0.25), 3),
    }
    sizes = 10, 20, 30
    print(f"{'seconds and error for N =':<40}" + "".join(f"{n:<17}" for n in sizes))
    for name, (run, degree) in runs.items():
        measured(run, 27, degree)
        results = [measured(run, 3 * (n - 1), degree) for n in sizes]
        print(f"{name:<40}" + "".join(f"{s:.2f} {e:.2e}    " for s, e in results), flush=True)
        axes.loglog(*np.transpose(results), "o-", label=name)
    axes.set(xlabel="CPU seconds", ylabel="L2 error at t = 1")
    axes.legend(fontsize=7, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


def time_against_subdomains(axes):
    counts, method = range(1, 7), dd.InterfaceSystem(dd.SBP(4, 3), 4)
    for points in (48, 96):
        results = [measured(stepping(method, m, 0.1), m * round(points / m)) for m in counts]
        rule = dd.InterfaceSystem.subdomains_per_side(points)
        print(f"{points} x {points} points, M = 1 to 6 (the rule gives {rule})")
        print("".join(f"{s:.2f} {e:.2e}    " for s, e in results), flush=True)
        axes.plot(counts, [s for s, _ in results], "o-", label=f"{points} x {points} points")
    axes.set(xlabel="subdomains along a side", ylabel="CPU seconds", ylim=0)
    axes.legend(fontsize=7)


if __name__ == "__main__":
    if COMM_WORLD.size > 1:
        raise SystemExit("Run this comparison on one rank.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    error_against_time(left)
    time_against_subdomains(right)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/sbp_timings.png", dpi=90)
