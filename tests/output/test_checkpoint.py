import json
import os
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import stored_runs
from firedrake import *
from stored_runs import SAMPLES
from support import ALL_DIGITS, Heat, Split, by_position, distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.output import checkpoint_file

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


def halves(problem):
    return dd.Decomposition.boxes(problem.mesh, (2, 1))


def stepper_for(problem, method, dt=0.01):
    solver = ALL_DIGITS if isinstance(method, dd.Theta) else None
    return dd.TimeStepper(problem, method, halves(problem), dt=dt, solver_parameters=solver)


def broken_off(problem, method, **files):
    """Fail after 6 of 12 steps, between two regular checkpoints."""

    def stop(t):
        if t > 0.055:
            raise Stop

    with pytest.raises(Stop):
        stepper_for(problem, method).run(0.12, callback=stop, checkpoint_every=4, **files)


@pytest.mark.parallel(2)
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
    for alone, tolerance in [(False, 1e-12), (True, 1e-9)]:
        stepper = stepper_for(problem := build(alone), method)
        stepper.restart(path)
        assert (float(problem.t), stepper.stats.steps) == (0.06, 6)
        stepper.run(0.12)
        ours, theirs = (by_position(one.fields[-1]) for one in (problem, unbroken))
        assert np.allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", [dd.Theta(), dd.DouglasKim()], ids=str)
def test_a_run_whose_nonlinearity_varies_in_time_restarts_too(folder, method):
    def build():
        return stored_runs.heat(lambda u, t: (1 + t) * u**3)

    stepper_for(unbroken := build(), method).run(0.12)
    broken_off(build(), method, checkpoint=folder / "state.h5")
    stepper = stepper_for(problem := build(), method)
    stepper.restart(folder / "state.h5")
    stepper.run(0.12)
    assert distance(problem.u, unbroken.u) < 1e-12


@pytest.mark.slow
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


def test_a_restart_continues_the_series_and_the_probes(folder):
    def files(problem):
        probes = dd.Probes(problem, folder / "u.csv", points={"middle": (0.5, 0.5)})
        return {"output": folder / "u.pvd", "checkpoint": folder / "state.h5", "probes": probes}

    broken_off(problem := stored_runs.linear(), dd.Theta(), **files(problem))
    stepper = stepper_for(problem := stored_runs.linear(), dd.Theta())
    stepper.restart(folder / "state.h5")
    stepper.run(0.12, **files(problem))
    frames = list(ElementTree.parse(folder / "u.pvd").iter("DataSet"))
    assert np.allclose([float(frame.get("timestep")) for frame in frames], np.arange(13) / 100)
    assert len({frame.get("file") for frame in frames}) == 13
    assert np.allclose(
        np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)[:, 0], np.arange(13) / 100
    )


def test_a_restart_may_change_dt(folder):
    stepper = stepper_for(unbroken := stored_runs.linear(), dd.DouglasKim())
    stepper.run(0.06, checkpoint=folder / "state.h5")
    stepper.dt = 0.005
    stepper.run(0.12)
    stepper = stepper_for(problem := stored_runs.linear(), dd.DouglasKim(), dt=0.005)
    stepper.restart(folder / "state.h5")
    stepper.run(0.12)
    assert distance(problem.u, unbroken.u) < 1e-12


def test_firedrake_reads_the_mesh_and_u_from_a_checkpoint(folder):
    stepper_for(problem := stored_runs.linear(), dd.Theta()).run(
        0.02, checkpoint=folder / "state.h5"
    )
    with CheckpointFile(str(folder / "state.h5"), "r") as file:
        u = file.load_function(file.load_mesh(), "u")
    assert np.array_equal(by_position(u), by_position(problem.u))


def test_format_1_still_opens():
    def stepper():
        heat = Heat(UnitSquareMesh(4, 4), k=0.1, f=1.0, g=1.0)
        return heat.u, heat.stepper(dd.DouglasKim(), dd.Decomposition.layers(heat.mesh, 2), dt=0.01)

    (u, restarted), (expected, unbroken) = stepper(), stepper()
    restarted.restart(SAMPLES / "format_1.h5")
    assert restarted.stats.steps == 5
    restarted.run(0.1), unbroken.run(0.1)
    assert distance(u, expected) < 1e-12


def test_format_2_still_opens():
    heat = Heat(UnitSquareMesh(4, 4), k=0.1, f=1.0, g=1.0)
    exact, stepper = heat.solve(dd.SBP(8), dt=0.05, until=1), heat.stepper(dd.BDF(), dt=None)
    stepper.restart(SAMPLES / "format_2.h5")
    before = stepper.stats.steps
    stepper.run(1)
    assert distance(heat.u, exact) < 1e-3 and stepper.stats.steps - before < 12 < before


def test_the_default_goes_on_from_format_1():
    heat = Heat(UnitSquareMesh(4, 4), k=0.1, f=1.0, g=1.0)
    exact, stepper = heat.solve(dd.SBP(8), dt=0.05, until=1), heat.stepper(None, dt=None)
    stepper.restart(SAMPLES / "format_1.h5")
    assert float(heat.t) == pytest.approx(0.05)
    stepper.run(1)
    assert distance(heat.u, exact) < 1e-3


@pytest.mark.quick_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [None, dd.BDF(), dd.DouglasKim(), dd.SBP(4, 3)], ids=str)
def test_a_restart_under_a_tolerance_takes_the_same_steps(folder, method):
    def steps(restarts):
        problem, times = stored_runs.linear(), []
        parts = halves(problem) if method else None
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
            file["fe_dd/header"] = np.frombuffer(json.dumps({"version": 5}).encode(), np.uint8)
    refused("damaged", path=folder / "cut.h5")
    refused("format 5", path=folder / "future.h5")


def fluxes(family, degree, comm):
    mesh = UnitSquareMesh(5, 4, comm=comm)
    mesh.coordinates.dat.data[:, 0] *= np.maximum(1, 2 * mesh.coordinates.dat.data_ro[:, 1])
    V, (x, y) = FunctionSpace(mesh, family, degree), SpatialCoordinate(mesh)
    u, exact = Function(V), as_vector([1 + 3 * x - y, 2 * y - 5 * x])
    problem = dd.Problem(inner(Dt(u), TestFunction(V)) * dx, u, Constant(0.0))
    return u, exact, dd.TimeStepper(problem, dd.Theta(), dt=0.1)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("family", "degree"), [("BDM", 1), ("N2curl", 1), ("RT", 2)])
def test_fluxes_keep_their_signs_on_other_ranks_or_are_refused(folder, family, degree):
    for writer, reader in ((COMM_WORLD, COMM_SELF), (COMM_SELF, COMM_WORLD)):
        if writer is COMM_WORLD or COMM_WORLD.rank == 0:
            u, exact, stepper = fluxes(family, degree, writer)
            u.interpolate(exact), stepper.run(0.1, checkpoint=folder / "state.h5")
        COMM_WORLD.barrier()
        u, exact, stepper = fluxes(family, degree, reader)
        if degree == 1:
            stepper.restart(folder / "state.h5")
            assert errornorm(exact, u) < 1e-12
        else:
            with pytest.raises(dd.FeDDError, match="same number of ranks"):
                stepper.restart(folder / "state.h5")
        COMM_WORLD.barrier()


@pytest.mark.parallel([1, 3])
def test_format_3_still_opens():
    u, exact, stepper = fluxes("BDM", 1, COMM_WORLD)
    stepper.restart(SAMPLES / "format_3.h5")
    assert errornorm(exact, u) < 1e-12


@pytest.mark.parametrize("method", [dd.Theta(), dd.Theta(damping=0)], ids=str)
def test_the_former_default_of_theta_goes_on_with_or_without_damping(method):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, capacity = Function(V), Constant(4.2e6)
    F = (Dt(capacity * u) - 8.4e6) * TestFunction(V) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, t := Constant(0.0)), method, dt=1)
    stepper.restart(SAMPLES / "format_3_capacity.h5")
    start = u.dat.data_ro.copy()
    stepper.run(float(t) + 3)
    assert u.dat.data_ro == pytest.approx(start + 6, rel=1e-12)


@pytest.mark.parallel(2)
def test_no_rank_reads_more_than_its_share(folder, monkeypatch):
    stepper_for(primal(False), dd.Theta()).run(0.01, checkpoint=folder / "state.h5")
    lengths, read = [], checkpoint_file._dataset

    def counted(path, name, *rows):
        values = read(path, name, *rows)
        lengths.append(len(values) * (name != "header"))
        return values

    monkeypatch.setattr(checkpoint_file, "_dataset", counted)
    stepper_for(problem := primal(False), dd.Theta()).restart(folder / "state.h5")
    assert max(lengths) == len(problem.u.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_has_the_mesh_where_it_is_now(folder):
    heat = Heat(UnitSquareMesh(4, 4))
    first, points = heat.mesh.coordinates.dat.data_ro.copy(), heat.mesh.coordinates.dat.data

    def move(t):
        points[:] = first * (1 + t * first * (1 - first))

    options = {"callback": move, "checkpoint": folder / "state.h5", "checkpoint_every": 2}
    heat.stepper(dd.Theta(), dt=0.1).run(0.4, **options)
    expected, stepper = heat.u.copy(deepcopy=True), heat.stepper(dd.Theta(), dt=0.1)
    move(0.2)
    with pytest.raises(dd.FeDDError, match="moved its mesh"):
        stepper.restart(folder / "state.h5")
    move(0.4)
    stepper.restart(folder / "state.h5")
    assert distance(heat.u, expected) == 0


def test_an_earlier_format_cannot_conserve_a_change_inside_dt():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, capacity = Function(V), Constant(4.2e6)
    problem = dd.Problem(Dt(capacity * u) * TestFunction(V) * dx, u, Constant(0.0))
    dd.TimeStepper(problem, dd.Theta(), dt=1).restart(SAMPLES / "format_3_capacity.h5")
    capacity.assign(2e6)
    with pytest.warns(dd.FeDDWarning, match="inside Dt differs"):
        dd.TimeStepper(problem, dd.Theta(), dt=1).restart(SAMPLES / "format_3_capacity.h5")


@pytest.mark.parametrize(
    "space",
    [
        lambda flat: FunctionSpace(
            Mesh(Function(VectorFunctionSpace(flat, "CG", 4)).interpolate(flat.coordinates)),
            "CG",
            1,
        ),
        lambda flat: FunctionSpace(flat, "RT", 2),
        lambda flat: FunctionSpace(ExtrudedMesh(flat, 8), "CG", 1),
    ],
    ids=["curved", "embedded", "extruded"],
)
def test_the_room_that_is_claimed_holds_the_file(folder, monkeypatch, space):
    V, claims = space(UnitSquareMesh(40, 40)), []
    monkeypatch.setattr(os, "posix_fallocate", lambda file, start, size: claims.append(size))
    problem = dd.Problem(inner(Dt(u := Function(V)), TestFunction(V)) * dx, u, Constant(0.0))
    dd.TimeStepper(problem, dd.Theta(), dt=1).run(0, checkpoint=folder / "state.h5")
    assert claims[0] / 3 < (folder / "state.h5").stat().st_size < claims[0]
