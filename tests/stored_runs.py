"""Runs that a release has left unfinished, whose files every later release must continue.

`python tests/stored_runs.py` stores the samples of the present format that do not exist yet.
"""

import json
import tarfile
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from firedrake import *
from support import CHECKOUT, by_position, lumped

import fe_dd as dd
from fe_dd import Dt
from fe_dd.output.checkpoint_file import VERSION

END, DT = 1.0, 1 / 16
SAMPLES = CHECKOUT / "tests/output"


@cache
def square():
    return UnitSquareMesh(8, 4)


def heat(reaction):
    V = FunctionSpace(square(), "CG", 1)
    u, v, t, (x, y) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(square())
    F = (Dt(u) + reaction(u, t) - cos(3 * t)) * v * lumped + 0.05 * inner(grad(u), grad(v)) * dx
    u.interpolate(1 + sin(pi * x) * (1 + y))
    return dd.Problem(F, u, t, DirichletBC(V, 1 + sin(t), 1))


def linear():
    return heat(lambda u, t: SpatialCoordinate(square())[0] * u)


def nonlinear():
    return heat(lambda u, t: u**3 / 8)


def mixed():
    W = FunctionSpace(square(), "RT", 1) * FunctionSpace(square(), "DG", 0)
    u, t = Function(W), Constant(0.0)
    (q, p), (r, w) = split(u), TestFunctions(W)
    x, y = SpatialCoordinate(square())
    u.sub(1).interpolate(sin(pi * x) * sin(pi * y))
    return dd.Problem((20 * dot(q, r) - p * div(r) + (Dt(p) + div(q) - t) * w) * dx, u, t)


def torch():
    """A source that moves along a rod, which is long enough for local steps to pay."""
    V = FunctionSpace(mesh := UnitIntervalMesh(2048), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    source = exp(-(((SpatialCoordinate(mesh)[0] - 0.2 - 0.2 * t) / 0.002) ** 2))
    return dd.Problem((Dt(u) - source) * v * lumped + 1e-6 * inner(grad(u), grad(v)) * dx, u, t)


class Run(NamedTuple):
    """`has_memory` says that the next fixed step depends on more than u."""

    build: object
    method: object
    is_split: bool = False
    has_memory: bool = False
    rtol: float | None = 1e-3

    def stepper(self, problem):
        parts = dd.Decomposition.boxes(problem.mesh, (2, 1)) if self.is_split else None
        steps = {"rtol": self.rtol} if self.rtol else {"dt": DT}
        if isinstance(self.method, dd.Theta) and not self.rtol:
            steps["solver_parameters"] = {"snes_rtol": 1e-12}
        return dd.TimeStepper(problem, self.method, parts, **steps)


_ADAPTIVE = {
    "default": Run(linear, None),
    "default_nonlinear": Run(nonlinear, None),
    "default_subdomains": Run(linear, dd.Schwarz(dd.SBP(4, 3)), True),  # the default of format 3
    "bdf": Run(linear, dd.BDF()),
    "local_steps": Run(torch, dd.LocalSteps()),
}
_EITHER = {
    "rational_krylov": Run(linear, dd.RationalKrylov()),
    "theta": Run(linear, dd.Theta(damping=8), has_memory=True),
    "theta_nonlinear": Run(nonlinear, dd.Theta(damping=2), has_memory=True),
    "sbp": Run(linear, dd.SBP()),
    "rkc": Run(nonlinear, dd.RKC()),
    "etd": Run(linear, dd.ETD()),
    "schwarz_theta": Run(linear, dd.Schwarz(dd.Theta(damping=1), transmission="robin"), True, True),
    "schwarz_etd": Run(
        linear, dd.Schwarz(dd.ETD(), window=4, iterations=3, substeps={1: 2}), True, True
    ),
    "schwarz_sbp": Run(linear, dd.Schwarz(dd.SBP(), window=4, iterations=2), True, True),
    "schwarz_splitting": Run(linear, dd.Schwarz(dd.SequentialSplitting("reaction")), True, True),
    "douglas_gunn": Run(linear, dd.DouglasGunn(), True, True),
    "douglas_kim": Run(linear, dd.DouglasKim(), True, True),
    "douglas_kim_nonlinear": Run(nonlinear, dd.DouglasKim(), True, True),
    "explicit_flux": Run(mixed, dd.ExplicitFlux(time_order=2), True, True, 3e-2),
    "interface_system": Run(linear, dd.InterfaceSystem(), True, True),
    "sequential_splitting": Run(linear, dd.SequentialSplitting("reaction", True), False, True),
    "iterative_splitting": Run(linear, dd.IterativeSplitting("reaction", iterations=2)),
    "iterative_subdomains": Run(linear, dd.IterativeSplitting(), True),
}
FIXED = {f"{name}_fixed": run._replace(rtol=None) for name, run in _EITHER.items()}
ADAPTIVE = {f"{name}_rtol": run for name, run in (_ADAPTIVE | _EITHER).items()}


def files(problem, folder):
    probes = dd.Probes(problem, folder / "u.csv", {"middle": (0.5, 0.5)})
    return {"output": folder / "u.pvd", "probes": probes}


class Stop(Exception):
    pass


def store(name, run, folder):
    """Let a run fail, which writes its checkpoint. Return how it would have gone on from there."""
    unbroken, times = run.build(), []
    run.stepper(unbroken).run(END, callback=times.append)
    steps = len(times) // 2 if run.rtol else 6
    stepper, saved = run.stepper(problem := run.build()), {}

    def stop(t):
        if stepper.stats.steps == steps:
            saved.update(t=t, method=stepper.stats.method)
            raise Stop

    more = files(problem, folder) if name == "theta_fixed" else {}
    with suppress(Stop):
        checkpoint = folder / f"{name}.h5"
        stepper.run(END, callback=stop, checkpoint=checkpoint, **more)
    end = by_position(unbroken.fields[-1]).tolist()
    return saved | {"steps": steps, "later": times[steps:], "end": end}


def store_runs(file):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        runs = {name: store(name, run, folder) for name, run in (FIXED | ADAPTIVE).items()}
        (folder / "runs.json").write_text(json.dumps(runs))
        with tarfile.open(file, "w:xz") as archive:
            for path in sorted(folder.iterdir()):
                archive.add(path, path.name)


class Drift:
    """A flux that grows at the rate of a Function times a Constant."""

    def __init__(self):
        V = FunctionSpace(mesh := UnitSquareMesh(3, 2), "BDM", 1)
        self.u, self.speed, (x, y) = Function(V), Constant(1.0), SpatialCoordinate(mesh)
        self.f = Function(V, name="f").interpolate(as_vector([1 + 3 * x - y, 2 * y - 5 * x]))
        F = inner(Dt(self.u) - self.speed * self.f, TestFunction(V)) * dx
        self.stepper = dd.TimeStepper(dd.Problem(F, self.u, Constant(0.0)), dd.Theta(), dt=1)


def store_drift(file):
    (drift := Drift()).stepper.run(1, callback=lambda t: drift.speed.assign(2), checkpoint=file)


if __name__ == "__main__":
    for ending, write in ((".h5", store_drift), ("_runs.tar.xz", store_runs)):
        if not (sample := SAMPLES / f"format_{VERSION}{ending}").exists():
            write(sample)
