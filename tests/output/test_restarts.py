"""What a restart does about the script's coefficients, an event, a failure and a damaged file."""

import subprocess
import sys
from functools import cache

import h5py
import numpy as np
import pytest
from firedrake import *
from support import CHECKOUT, distance, outside_mpi

import fe_dd as dd
from fe_dd import Dt
from fe_dd._internals.firedrake import write_count
from fe_dd.output.moments import fingerprint


@cache
def line(comm_size):
    return UnitIntervalMesh(16, comm=COMM_WORLD if comm_size > 1 else COMM_SELF)


class Rod:
    """What a script sets up. Without its condition, the heat grows by power + gain + the source."""

    def __init__(self, method=None, power=1.0, is_held=False, comm=COMM_WORLD, **options):
        V = FunctionSpace(mesh := line(comm.size), "CG", 1)
        self.u, v, self.t = Function(V).assign(1.0), TestFunction(V), Constant(0.0)
        self.power, self.capacity, self.wall = Constant(power), Constant(1.0), Constant(1.0)
        self.gain = Function(FunctionSpace(mesh, "R", 0))
        self.source, self.density = Function(V, name="source"), Function(V, name="density")
        self.density.assign(1.0), self.place(0.25)
        self.stored = self.capacity * self.density * self.u
        F = (Dt(self.stored) - self.power - self.gain - self.source) * v * dx
        self.bc = DirichletBC(V, self.wall, 1) if is_held else None
        problem = dd.Problem(F + inner(grad(self.u), grad(v)) * dx, self.u, self.t, self.bc)
        options = options or {"dt": 0.25}
        self.stepper = dd.TimeStepper(problem, method or dd.Theta(damping=1), **options)

    def place(self, centre):
        x = self.u.function_space().mesh().coordinates.dat.data_ro
        self.source.dat.data[:] = np.maximum(0, 1 - 8 * abs(x - centre))

    def heat(self):
        return assemble(self.stored * dx)

    def switch(self, t):
        if t == 0.5:
            self.power.assign(0), self.capacity.assign(2), self.wall.assign(3), self.gain.assign(4)
        if t == 1.5:
            self.power.assign(9), self.gain.assign(0)

    def move(self, t):
        if t == 0.5:
            self.place(0.75), self.density.assign(2.0)


@pytest.fixture
def path(folder):
    return folder / "state.h5"


def test_every_assignment_is_counted():
    for one in (Constant(1.0), Function(FunctionSpace(line(1), "R", 0)).assign(1.0)):
        before = write_count(one)
        assert (float(one), write_count(one)) == (1, before)
        assert write_count(one.assign(1.0)) > before


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("who", ["a new job", "the same stepper", "the script"])
def test_constants_go_on_from_their_values_at_the_checkpoint(path, who):
    (rod := Rod(is_held=True)).stepper.run(1, callback=rod.switch, checkpoint=path)
    rod.stepper.run(2, callback=rod.switch)
    unbroken = rod.u.copy(deepcopy=True)
    rod = rod if who == "the same stepper" else Rod(is_held=True)
    if who == "the script":
        rod.switch(0.5)
    rod.stepper.restart(path)
    assert [*map(float, (rod.power, rod.capacity, rod.wall, rod.gain))] == [0, 2, 3, 4]
    rod.stepper.run(2, callback=rod.switch)
    assert distance(rod.u, unbroken) < 1e-12


def test_a_value_from_the_set_up_of_every_job_is_no_change(path):
    for end in (1, 1.25, 2):
        (rod := Rod()).power.assign(5)
        if end > 1:
            rod.stepper.restart(path)
            assert float(rod.power) == 0
        rod.stepper.run(end, callback=rod.switch, checkpoint=path)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("when", ["set-up", "before", "after", "on the same stepper"])
def test_a_new_value_stays_and_conserves_the_stored_quantity(path, when):
    (first := Rod()).stepper.run(1, callback=first.switch, checkpoint=path)
    heat, power = first.heat(), 7.0 if when == "set-up" else 1.0  # 1 is also the first value
    rod = first if when == "on the same stepper" else Rod(power=power)
    if when == "after":
        rod.stepper.restart(path)
    rod.capacity.assign(5)
    if when != "set-up":
        rod.power.assign(power)
    if when != "after":
        rod.stepper.restart(path)
    rod.stepper.run(2)
    assert float(rod.capacity) == 5
    assert rod.heat() == pytest.approx(heat + power + 4 + 1 / 8, abs=1e-9)


def test_constants_behind_merged_regions_are_restored(path):
    mesh = UnitIntervalMesh(5)
    cells, (x,) = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
    marks = [
        Function(cells).interpolate(conditional(abs(5 * x - n - 0.5) < 0.5, 1, 0)) for n in range(5)
    ]
    V = FunctionSpace(RelabeledMesh(mesh, marks, [1, 2, 3, 4, 5]), "DG", 0)

    def job():
        u, v, loads = Function(V), TestFunction(V), [Constant(1.0) for _ in marks]
        F = Dt(u) * v * dx - sum(load * v * dx(n) for n, load in enumerate(loads, 1))
        return u, loads[1], dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.Theta(1), dt=0.5)

    unbroken, load, stepper = job()
    stepper.run(1, callback=lambda t: load.assign(3), checkpoint=path)
    stepper.run(2)
    u, *_, stepper = job()
    stepper.restart(path), stepper.run(2)
    assert distance(u, unbroken) < 1e-12


def test_a_changed_constant_that_cannot_be_found_is_not_dropped(path):
    def job(names):
        V, loads = FunctionSpace(line(1), "CG", 1), {n: Constant(1.0, name=n) for n in names}
        F = (Dt(u := Function(V)) - sum(loads.values())) * TestFunction(V) * dx
        return loads, dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.Theta(), dt=1)

    loads, stepper = job("ab")
    stepper.run(1, callback=lambda t: loads["a"].assign(5), checkpoint=path)
    loads, stepper = job("ba")
    stepper.restart(path)
    assert (float(loads["a"]), float(loads["b"])) == (5, 1)
    with pytest.raises(dd.FeDDError, match=r"changed a Constant to \[5.0\]"):
        job("bc")[1].restart(path)
    job("bc")[1].restart(path, accept_changes=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [None, dd.BDF()], ids=["fixed", "rtol"])
def test_functions_must_be_put_back_before_the_next_step(path, method):
    options = {"rtol": 1e-4} if method else {}
    (first := Rod(method, **options)).stepper.run(1, None, 1, first.move, times=2, checkpoint=path)
    first.stepper.run(2)
    for is_late in (False, True):
        rod = Rod(method, **options)
        if is_late:
            rod.stepper.restart(path)
            with pytest.raises(dd.FeDDError, match=r"'source', .*'density'.* accept_changes=True"):
                rod.stepper.step()
            rod.density.assign(2.0)
            with pytest.raises(dd.FeDDError, match=r"checkpoint: the Function 'source'\."):
                rod.stepper.run(2)
        rod.move(0.5)
        if not is_late:
            rod.stepper.restart(path)
        rod.stepper.run(2)
        assert rod.stepper.stats.steps == first.stepper.stats.steps
        assert distance(rod.u, first.u) < 1e-9


def test_a_function_may_change_if_the_script_says_so(path):
    (rod := Rod()).stepper.run(1, checkpoint=path)
    heat = rod.heat()
    rod.stepper.restart(path)
    rod.move(0.5), rod.stepper.run(2)
    assert rod.heat() == pytest.approx(heat + 9 / 8)
    rod.stepper.restart(path, accept_changes=True)
    with pytest.warns(dd.FeDDWarning, match="'density' inside Dt differs"):
        rod.stepper.run(2)
    assert rod.heat() == pytest.approx(2 * heat + 9 / 8)


def test_a_condition_that_the_run_gave_a_new_value_needs_it_again(path):
    (first := Rod(is_held=True)).stepper.run(0.5, checkpoint=path.with_stem("early"))
    first.bc.set_value(3.0)
    first.stepper.run(1, checkpoint=path), first.stepper.run(2)
    unbroken = first.u.copy(deepcopy=True)
    for rod, file in ((first, path.with_stem("early")), (Rod(is_held=True), path)):
        rod.stepper.restart(file)
        with pytest.raises(dd.FeDDError, match="DirichletBC"):
            rod.stepper.run(2)
    rod.bc.set_value(3.0), rod.stepper.run(2)
    assert distance(rod.u, unbroken) < 1e-12
    (rod := Rod(is_held=True)).bc.set_value(3.0)
    rod.stepper.restart(path.with_stem("early")), rod.stepper.run(2)
    assert distance(rod.u, unbroken) < 1e-12


@pytest.mark.parallel([1, 2])
def test_loads_at_points_and_in_the_dual_space_are_compared_too(path):
    def job(comm):
        V = FunctionSpace(mesh := line(comm.size), "CG", 1)
        u, v, wells = Function(V), TestFunction(V), VertexOnlyMesh(mesh, [[0.1], [0.3]])
        P = FunctionSpace(wells, "DG", 0)
        rates = Function(P, name="rates").interpolate(SpatialCoordinate(wells)[0])
        load = assemble(SpatialCoordinate(mesh)[0] * v * dx)
        load.rename("load")
        F = Dt(u) * v * dx - load + interpolate(v, -rates * TestFunction(P) * dx)
        return rates, load, dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.Theta(), dt=1)

    job(COMM_WORLD)[2].run(1, checkpoint=path)
    rates, load, stepper = job(COMM_SELF)
    stepper.restart(path), stepper.step()
    for one in (rates, load):
        one.dat.data[:] = one.dat.data_ro[::-1].copy()
    stepper.restart(path)
    with pytest.raises(dd.FeDDError, match=r"'rates'.*'load'|'load'.*'rates'"):
        stepper.step()


def test_a_fingerprint_sees_any_one_value_but_not_round_off():
    mesh, rng = UnitSquareMesh(24, 24), np.random.default_rng(0)

    def differ(function, change):
        before = fingerprint(function)
        change(function.dat.data)
        return abs(fingerprint(function) - before).max() > 1e-7 * before[0, 0]

    for family, degree, values in [("CG", 1, [300, 301]), ("DG", 0, [1e-18, 1e-9])]:
        f = Function(FunctionSpace(mesh, family, degree))
        f.dat.data[:] = rng.choice(values, f.dat.data.shape)
        assert not differ(f, lambda a: a.__imul__(1 + 1e-9 * rng.normal(size=a.shape)))
        assert differ(f, rng.shuffle)
        for index in rng.choice(len(f.dat.data), 10):
            assert differ(f, lambda a, index=index: a.put(index, 1.001 * a[index]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", [float, bool])
@pytest.mark.parametrize("then", ["again", "another until", "a change"])
def test_a_restart_stays_at_the_event_once(path, kind, then):
    def above(level):
        return lambda t: rod.heat() - level if kind is float else rod.heat() > level

    (rod := Rod()).stepper.run(4, until=above(2), checkpoint=path)
    event, written = float(rod.t), path.read_bytes()
    (rod := Rod()).stepper.restart(path)
    if then == "again":
        rod.stepper.run(4, until=above(2), checkpoint=path)
        assert (float(rod.t), path.read_bytes()) == (event, written)
    if then == "a change":
        rod.power.assign(2)
    rod.stepper.run(4, until=above(1.5 if then == "another until" else 2))
    assert (event, float(rod.t)) == (pytest.approx(8 / 9), 4)


def test_long_steps_are_saved_on_the_way(path):
    V, times = FunctionSpace(line(1), "CG", 1), []
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    problem = dd.Problem((Dt(u) * v + inner(grad(u), grad(v)) - v) * dx, u, t)

    def look(t):
        if path.exists():
            with h5py.File(path) as file:
                times.append(t - file["fe_dd/array 1"][0])  # u = t

    for options, age in [
        ({"times": 200, "checkpoint_every": 8}, 8),
        ({"checkpoint_every": 500}, 30),
    ]:
        u.assign(0), t.assign(0), times.clear(), path.unlink(missing_ok=True)
        dd.TimeStepper(problem).run(200, callback=look, checkpoint=path, **options)
        assert times and max(times) <= age + 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", ["step", "callback", "until"])
def test_a_run_that_fails_writes_its_last_good_state(path, fault):
    def callback(t):
        if t == 0.75 and fault == "step":
            rod.power.assign(np.nan)
        if t == 0.75 and fault == "callback" and COMM_WORLD.rank == 0:
            raise ZeroDivisionError("mine")

    def until(t):
        if t > 0.75:
            raise ZeroDivisionError("mine")
        return 1

    with pytest.raises((dd.FeDDError, ZeroDivisionError), match=r"NaN|mine"):
        (rod := Rod()).stepper.run(2, callback=callback, until=until, checkpoint=path)
    (rod := Rod()).stepper.restart(path)
    assert float(rod.t) == 0.75
    rod.power.assign(1), rod.stepper.run(2)
    assert rod.heat() == pytest.approx(1 + 2 * 9 / 8)


def test_a_state_that_is_not_good_does_not_replace_a_checkpoint(path, caplog):
    (rod := Rod()).stepper.run(1, checkpoint=path)
    written = path.read_bytes()
    with pytest.raises(dd.StepError):
        rod.stepper.run(2, callback=lambda t: rod.capacity.assign(np.nan), checkpoint=path)
    assert path.read_bytes() == written and "could not be written" in caplog.text


LONE_FAILURE = """
import sys
from test_restarts import *
rod = Rod()
def fail(*_):
    raise MemoryError("on one rank")
def callback(t):
    if COMM_WORLD.rank == 1:
        dd.stepping.engine.Engine.advance = fail
try:
    rod.stepper.run(1, callback=callback, checkpoint="state.h5")
except MemoryError:
    sys.exit(3)
"""


@pytest.mark.slow
def test_a_rank_that_fails_alone_ends_the_job(tmp_path):
    folders = f"{CHECKOUT}:{CHECKOUT}/tests:{CHECKOUT}/tests/output"
    job = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-c", LONE_FAILURE],
        cwd=tmp_path,
        env=outside_mpi() | {"PYTHONPATH": folders},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert job.returncode and "on one rank" in job.stderr and not list(tmp_path.iterdir())


def test_a_script_may_add_its_functions_to_a_checkpoint(path):
    (first := Rod()).stepper.run(1, checkpoint=path)
    with CheckpointFile(str(path), "a", comm=first.u.comm) as file:
        file.save_function(first.source)
    (rod := Rod()).stepper.restart(path)
    assert distance(rod.u, first.u) == 0


@pytest.mark.parallel([1, 2])
def test_a_damaged_file_is_refused_and_changes_nothing(path):
    (first := Rod()).stepper.run(1, callback=first.switch, checkpoint=path)
    (rod := Rod()).stepper.step()
    good, rng, u = path.read_bytes(), np.random.default_rng(0), rod.u.copy(deepcopy=True)
    with h5py.File(path) as file:
        spans = [(one.id.get_offset(), one.nbytes) for one in file["fe_dd"].values()]

    def flipped(at):
        return good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]

    files = [flipped(at) for at in rng.integers(len(good) - 22, size=20)]
    unsealed = slice(-22)  # as after a user has added to the file
    files += [flipped(at + rng.integers(size))[unsealed] for at, size in spans for _ in range(6)]
    for damaged in [*files, *(good[: rng.integers(len(good))] for _ in range(8)), b""]:
        COMM_WORLD.barrier()
        if COMM_WORLD.rank == 0:
            path.write_bytes(damaged)
        COMM_WORLD.barrier()
        with pytest.raises(dd.FeDDError, match="damaged"):
            rod.stepper.restart(path)
        assert (distance(rod.u, u), float(rod.t), float(rod.power)) == (0, 0.25, 1)
    rod.stepper.run(1), (unbroken := Rod()).stepper.run(1)
    assert distance(rod.u, unbroken.u) == pytest.approx(0, abs=1e-14)
