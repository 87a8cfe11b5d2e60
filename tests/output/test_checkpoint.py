import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from firedrake import *
from support import CHECKOUT, Heat, Split, by_position, distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt

METHODS = [
    dd.Theta(damping=8),
    dd.DouglasGunn(),
    dd.DouglasKim(),
    dd.ETD(),
    dd.Schwarz(dd.ETD(tol=1e-6), window=4, iterations=3, substeps={1: 2}),
    dd.Schwarz(dd.Theta(damping=1), transmission="robin"),
    dd.SBP(),
    dd.RationalKrylov(),
    dd.InterfaceSystem(),
    dd.SequentialSplitting("reaction", strang=True),
    dd.IterativeSplitting("reaction", iterations=2),
]


class Stop(Exception):
    pass


def linear(u, v, x, t):
    return (4 * x * u - cos(t)) * v * lumped


def primal(alone):
    model = Split(linear, alone=alone)
    model.u.assign(model.start)
    return model.problem


def mixed(alone):
    mesh = unstructured(2, 1 / 16, alone)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    u, t = Function(W), Constant(0.0)
    (q, p), (r, w) = split(u), TestFunctions(W)
    u.sub(1).interpolate(SpatialCoordinate(mesh)[0] ** 2)
    return dd.Problem((10 * dot(q, r) - p * div(r) + (Dt(p) + div(q) - t) * w) * dx, u, t)


def stepper_for(problem, method, dt=0.01):
    return dd.TimeStepper(problem, method, dd.Decomposition.from_tags(problem.mesh), dt=dt)


def broken_off(problem, method, **files):
    """Stop after 7 of 12 steps, with a checkpoint from step 6."""

    def stop(t):
        if t > 0.065:
            raise Stop

    with pytest.raises(Stop):
        stepper_for(problem, method).run(0.12, callback=stop, checkpoint_every=3, **files)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("build", "method"),
    [
        *((primal, method) for method in METHODS),
        (mixed, dd.Theta()),
        (mixed, dd.ExplicitFlux(time_order=2)),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
@pytest.mark.filterwarnings("ignore:The solution rings")
def test_a_restarted_run_equals_an_unbroken_one_on_any_ranks(folder, build, method):
    unbroken, path = build(False), folder / "state.h5"
    stepper_for(unbroken, method).run(0.12)
    broken_off(build(False), method, checkpoint=path)
    for alone, tolerance in [(False, 1e-12), (True, 1e-9)][: COMM_WORLD.size]:
        stepper = stepper_for(problem := build(alone), method)
        stepper.restart(path)
        assert (float(problem.t), stepper.stats.steps) == (0.06, 6)
        stepper.run(0.12)
        ours, theirs = (by_position(one.fields[-1]) for one in (problem, unbroken))
        assert np.allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", [dd.Theta(), dd.DouglasKim()], ids=str)
@pytest.mark.parametrize("rate", [lambda t: 1 + t, lambda t: 2], ids=["varying", "constant"])
def test_a_nonlinear_run_restarts_too(folder, method, rate):
    def build():
        model = Split(lambda u, v, x, t: rate(t) * u**3 * v * lumped)
        model.u.assign(model.start)
        return model.problem

    stepper_for(unbroken := build(), method).run(0.12)
    broken_off(build(), method, checkpoint=folder / "state.h5")
    stepper = stepper_for(problem := build(), method)
    stepper.restart(folder / "state.h5")
    stepper.run(0.12)
    assert distance(problem.u, unbroken.u) < 1e-12


def test_a_run_that_iterates_restarts_too(folder):
    heat = Heat(UnitSquareMesh(150, 150), f=1.0, g=1.0)
    stepper = heat.stepper(dd.Theta(), dt=1e-4)
    stepper.run(0.005, checkpoint=folder / "state.h5")
    stepper.run(0.02)
    unbroken, stepper = heat.u.copy(deepcopy=True), heat.stepper(dd.Theta(), dt=1e-4)
    stepper.restart(folder / "state.h5")
    stepper.run(0.02)
    assert stepper.stats.linear_iterations > 150
    assert distance(heat.u, unbroken) < 1e-12


@pytest.mark.parallel([1, 2])
def test_a_restart_continues_the_series_and_the_probes(folder):
    def files(problem):
        probes = dd.Probes(problem, folder / "u.csv", points={"middle": (0.5, 0.5)})
        return {"output": folder / "u.pvd", "checkpoint": folder / "state.h5", "probes": probes}

    broken_off(problem := primal(False), dd.Theta(), **files(problem))
    stepper = stepper_for(problem := primal(False), dd.Theta())
    stepper.restart(folder / "state.h5")
    stepper.run(0.12, **files(problem))
    frames = list(ElementTree.parse(folder / "u.pvd").iter("DataSet"))
    assert np.allclose([float(frame.get("timestep")) for frame in frames], np.arange(13) / 100)
    assert len({frame.get("file") for frame in frames}) == 13
    assert np.allclose(
        np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)[:, 0], np.arange(13) / 100
    )


def test_a_restart_may_change_dt(folder):
    stepper = stepper_for(unbroken := primal(False), dd.DouglasKim())
    stepper.run(0.06, checkpoint=folder / "state.h5")
    stepper.dt = 0.005
    stepper.run(0.12)
    stepper = stepper_for(problem := primal(False), dd.DouglasKim(), dt=0.005)
    stepper.restart(folder / "state.h5")
    stepper.run(0.12)
    assert distance(problem.u, unbroken.u) < 1e-12


def test_firedrake_reads_the_mesh_and_u_from_a_checkpoint(folder):
    stepper_for(problem := primal(False), dd.Theta()).run(0.02, checkpoint=folder / "state.h5")
    with CheckpointFile(str(folder / "state.h5"), "r") as file:
        u = file.load_function(file.load_mesh(), "u")
    assert np.array_equal(by_position(u), by_position(problem.u))


def test_format_1_still_opens():
    def stepper():
        heat = Heat(UnitSquareMesh(4, 4), k=0.1, f=1.0, g=1.0)
        return heat.u, heat.stepper(dd.DouglasKim(), dd.Decomposition.layers(heat.mesh, 2), dt=0.01)

    (u, restarted), (expected, unbroken) = stepper(), stepper()
    restarted.restart(CHECKOUT / "tests/output/format_1.h5")
    assert restarted.stats.steps == 5
    restarted.run(0.1), unbroken.run(0.1)
    assert distance(u, expected) < 1e-12


def test_format_2_still_opens():
    heat = Heat(UnitSquareMesh(4, 4), k=0.1, f=1.0, g=1.0)
    exact, stepper = heat.solve(dd.SBP(8), dt=0.05, until=1), heat.stepper(dd.BDF(), dt=None)
    stepper.restart(CHECKOUT / "tests/output/format_2.h5")
    before = stepper.stats.steps
    stepper.run(1)
    assert distance(heat.u, exact) < 1e-3 and stepper.stats.steps - before < 12 < before


def test_the_default_goes_on_from_format_1():
    heat = Heat(UnitSquareMesh(4, 4), k=0.1, f=1.0, g=1.0)
    exact, stepper = heat.solve(dd.SBP(8), dt=0.05, until=1), heat.stepper(None, dt=None)
    stepper.restart(CHECKOUT / "tests/output/format_1.h5")
    assert float(heat.t) == pytest.approx(0.05)
    stepper.run(1)
    assert distance(heat.u, exact) < 1e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [None, dd.BDF(), dd.DouglasKim(), dd.SBP(4, 3)], ids=str)
def test_a_restart_under_a_tolerance_takes_the_same_steps(folder, method):
    def steps(restarts):
        problem, times = primal(False), []
        parts = dd.Decomposition.from_tags(problem.mesh) if method else None
        stepper = dd.TimeStepper(problem, method, parts)
        if restarts:
            stepper.restart(folder / "state.h5")
        else:
            stepper.run(0.5, checkpoint=folder / "state.h5")
        stepper.run(2, callback=times.append)
        return times, by_position(problem.u)

    (times, u), (again, restarted) = steps(False), steps(True)
    assert again == pytest.approx(times, rel=1e-6)
    assert restarted == pytest.approx(u, abs=1e-4 if method is None else 1e-8)


@pytest.mark.parallel([1, 2])
def test_what_does_not_fit_is_refused_by_name(folder):
    path, heat = folder / "state.h5", Heat(UnitSquareMesh(4, 4))
    heat.stepper(dd.DouglasKim(), dd.Decomposition.layers(heat.mesh, 2), dt=0.01).run(
        0.02, checkpoint=path
    )

    def refused(message, mesh=heat.mesh, method=None, degree=1, layers=2, path=path):
        V = FunctionSpace(mesh, "KMV" if degree > 1 else "CG", degree)
        u = Function(V).assign(7.0)
        problem = dd.Problem(Dt(u) * TestFunction(V) * dx, u, Constant(0.0))
        parts = dd.Decomposition.layers(mesh, layers)
        with pytest.raises(dd.FeDDError, match=message):
            dd.TimeStepper(problem, method or dd.DouglasKim(), parts, dt=0.01).restart(path)
        assert np.all(u.dat.data_ro == 7)

    refused("another mesh: it has 32 triangle cells.* 50", mesh=UnitSquareMesh(5, 5))
    refused("another mesh", mesh=UnitSquareMesh(4, 4, diagonal="right"))
    refused("another mesh", mesh=SquareMesh(4, 4, 2))
    refused("another space: it has Lagrange of degree 1", degree=2)
    refused(r"another method: it has DouglasKim\(\).*Theta\(\)", method=dd.Theta())
    refused("another decomposition", layers=4)
    refused("does not exist", path=folder / "missing.h5")
    if COMM_WORLD.rank == 0:
        (folder / "cut.h5").write_bytes(path.read_bytes()[:3000])
        with h5py.File(folder / "future.h5", "w", driver=None) as file:
            file["fe_dd/header"] = np.frombuffer(json.dumps({"version": 3}).encode(), np.uint8)
    refused("damaged", path=folder / "cut.h5")
    refused("format 3", path=folder / "future.h5")
