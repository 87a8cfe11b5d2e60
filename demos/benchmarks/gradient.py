"""What a gradient costs, beside a forward run and beside the same gradient through Irksome.

The control is the conductivity of each cell of a plate, and the functional is a misfit at 20 times.
Both take steps of second order and of the same length. A gradient is a taped run and its adjoint.

There are two accuracies, measured from the gradient with exact solves. For each, a short run picks
Irksome's fastest solver with exact factors and its fastest with incomplete ones. fe_dd keeps its
defaults.
"""

import argparse
import gc
import time
from pathlib import Path

import irksome
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from loops import CHOLMOD, LU, krylov

import fe_dd as dd
from fe_dd import Dt

MESH, DT = Path(__file__).parents[2] / "meshes" / "square.geo", 0.005
TIGHT, LOOSE = 1e-6, 1e-3
lumped = dx(scheme="KMV", degree=1)


class Plate:
    def __init__(self, mesh, is_linear):
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.k = Function(FunctionSpace(mesh, "DG", 0))
        self.k.interpolate(0.02 / (2 + cos(3 * pi * x) * cos(2 * pi * y)))
        f = Function(V).interpolate(sin(2 * pi * x) * sin(3 * pi * y) * exp(x * y))
        self.u = u = Function(V).interpolate(sin(pi * x) * sin(pi * y))
        self.target, v = Function(V).interpolate(x * y), TestFunction(V)
        self.t, self.is_linear = Function(FunctionSpace(mesh, "R", 0)), is_linear
        self.F = (Dt(u) - 20 * sin(7 * pi * self.t) * f) * v * lumped
        self.F += self.k * (1 if is_linear else 1 + u**2) * inner(grad(u), grad(v)) * dx(degree=1)
        self.bcs, self.J = [DirichletBC(V, 0, "on_boundary")], 0.0

    def add_misfit(self, _=None):
        self.J += assemble((self.u - self.target) ** 2 * lumped)


def by_fe_dd(plate, steps):
    problem = dd.Problem(plate.F, plate.u, plate.t, plate.bcs)
    stepper = dd.TimeStepper(problem, dd.Theta(damping=0), dt=DT)
    stepper.run(steps * DT, times=steps // 10, callback=plate.add_misfit)


def by_irksome(parameters):
    def run(plate, steps):
        trial = {plate.u: TrialFunction(plate.u.function_space())}
        stepper = irksome.TimeStepper(
            replace(plate.F, trial) if plate.is_linear else plate.F,
            irksome.GaussLegendre(1),
            plate.t,
            Constant(DT),
            plate.u,
            bcs=plate.bcs,
            solver_parameters={"mat_type": "aij"} | parameters,
            constant_jacobian=plate.is_linear,
        )
        for step in range(1, steps + 1):
            stepper.advance()
            plate.t.assign(step * DT)
            if step % 10 == 0:
                plate.add_misfit()

    return run


def irksome_solvers(is_linear):
    """An exact one, and two families. The adjoint gets the same options, so no Jacobian lags."""
    tolerances, once = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8), {"snes_type": "ksponly"}
    if is_linear:
        iterative = {f"CG, ICC, {one:g}": krylov("icc", one) | once for one in tolerances}
        return CHOLMOD | once, {"CHOLMOD": CHOLMOD | once}, iterative

    def by_gmres(name, preconditioner):
        def options(rtol, newton):
            gmres = {"ksp_type": "gmres", "ksp_rtol": rtol, "snes_linesearch_type": "basic"}
            return preconditioner | gmres | ({"snes_rtol": newton} if newton else once)

        pairs = [(1e-3, None), (1e-4, None), (1e-3, 1e-2), (1e-6, 1e-5), (1e-7, 1e-5), (1e-8, 1e-6)]
        return {f"GMRES, {name}, {a:g}, Newton to {b or 1:g}": options(a, b) for a, b in pairs}

    lagged = LU | {"snes_lag_preconditioner": 50, "snes_lag_preconditioner_persists": True}
    exact = krylov("ilu", 1e-12, "gmres") | {"snes_rtol": 1e-11}
    return exact, by_gmres("old LU", lagged), by_gmres("ILU", {"pc_type": "ilu"})


def timed(call, *arguments):
    gc.collect()
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def measure(run, mesh, is_linear, steps, replays=False):
    """The gradient, and the seconds of each part. Building the stepper counts as part of a run."""
    plate, seconds = Plate(mesh, is_linear), {}
    with set_working_tape(Tape()):
        continue_annotation()
        seconds["taped run"] = timed(run, plate, steps)[1]
        pause_annotation()
        reduced = ReducedFunctional(plate.J, Control(plate.k))
        slope, seconds["adjoint"] = timed(reduced.derivative)
        if replays:
            seconds["replay"] = timed(reduced, Function(plate.k).assign(1.01 * plate.k))[1]
            seconds["later adjoint"] = timed(reduced.derivative)[1]
    return slope.dat.data_ro.copy(), seconds


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def tuned(mesh, is_linear):
    """For each accuracy, the fastest solver of each family."""
    exact, *families = irksome_solvers(is_linear)
    expected = measure(by_irksome(exact), mesh, is_linear, 10)[0]
    chosen = {accuracy: {} for accuracy in (TIGHT, LOOSE)}
    for family in families:
        trials = {
            name: measure(by_irksome(one), mesh, is_linear, 10) for name, one in family.items()
        }
        for accuracy, best in chosen.items():
            good = [name for name in family if distance(trials[name][0], expected) < accuracy]
            if name := min(good, key=lambda name: sum(trials[name][1].values()), default=None):
                best[name] = family[name]
    return chosen


def compare(mesh, is_linear, steps):
    def report(name, run, reference=None, replays=False):
        slope, seconds = measure(run, mesh, is_linear, steps, replays)
        parts = ", ".join(f"{part} {one:.1f} s" for part, one in seconds.items())
        off = "" if reference is None else f", off by {distance(slope, reference):.0e}"
        print(f"  {name}: {parts}{off}", flush=True)
        return slope, seconds["taped run"] + seconds["adjoint"]

    for run in (by_fe_dd, by_irksome({})):  # compile the kernels
        measure(run, UnitSquareMesh(3, 3), is_linear, 10)
    measure(by_fe_dd, mesh, is_linear, 10)
    forward = timed(by_fe_dd, Plate(mesh, is_linear), steps)[1]
    slope, ours = report("fe_dd", by_fe_dd, replays=True)
    print(f"  A forward run takes {forward:.1f} s, and a gradient {ours / forward:.2f} of those.")
    theirs, reference = {}, None
    for accuracy, solvers in tuned(mesh, is_linear).items():
        for name in solvers.keys() - theirs.keys():
            found, theirs[name] = report(f"Irksome, {name}", by_irksome(solvers[name]), reference)
            reference = found if reference is None else reference
        ratio = min(theirs.values()) / ours
        print(f"  To {accuracy:g}, Irksome takes {ratio:.1f} times as long.", flush=True)
    print(f"  The two schemes' gradients differ by {distance(slope, reference):.0e}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--kinds", nargs="+", default=["linear", "nonlinear"])
    options = parser.parse_args()
    mesh, _ = dd.read_mesh(MESH, size=1.075 / options.unknowns**0.5)
    for kind in options.kinds:
        print(f"{kind}, {mesh.num_vertices():,} unknowns, {options.steps} steps", flush=True)
        compare(mesh, kind == "linear", options.steps)
