from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import *
from rods import Lump, quench, tracer

import fe_dd as dd
from fe_dd import Dt

CONTROLS = [
    {},
    {"method": dd.BDF()},
    {"method": dd.Theta(), "rtol": 1e-4},
    {"method": dd.SBP(4, 3), "dt": 0.3},
]


def cooling():
    return Lump(lambda u, t: -u, start=1)


def frame_times(path):
    return [float(frame.get("timestep")) for frame in ElementTree.parse(path).iter("DataSet")]


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", CONTROLS, ids=str)
@pytest.mark.parametrize(
    ("times", "frames"), [(4, [0, 0.5, 1, 1.5, 2]), ([1.7, 1e-3, 0.4], [1e-3, 0.4, 1.7])], ids=str
)
def test_frames_probes_and_callbacks_come_at_the_times(folder, options, times, frames):
    lump, seen = cooling(), []
    probes = dd.Probes(lump.problem, folder / "u.csv", points={"middle": (0.5,)})
    lump.stepper(**options).run(
        2, folder / "u.pvd", callback=seen.append, times=times, probes=probes
    )
    rows = np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)
    assert frame_times(folder / "u.pvd") == rows[:, 0].tolist() == frames
    assert seen == [t for t in frames if t]
    assert rows[:, 1] == pytest.approx(np.exp(-rows[:, 0]), rel=0, abs=1e-3)
    assert float(lump.t) == 2


@pytest.mark.slow
@pytest.mark.parametrize("rod", [quench, tracer], ids=lambda rod: rod.__name__)
def test_many_times_cost_no_steps(rod):
    rod().error(times=10)
    steps = rod().last.stats.steps
    assert rod().error(times=300) < 1e-3
    assert rod().last.stats.steps < 1.25 * steps < 300


def test_the_promise_holds_at_each_decade_after_a_sudden_start():
    for method in (None, dd.BDF()):
        assert quench().error(method, times=8 * np.logspace(-4, 2, 7)) < 1e-3


@pytest.mark.parametrize(
    ("times", "message"),
    [(0, "times"), (2.5, "count"), ([], "empty"), ([3], "after t_end"), ([-1], "before")],
    ids=str,
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(dd.FeDDError, match=message):
        cooling().stepper().run(2, times=times)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", CONTROLS, ids=str)
def test_a_run_ends_at_its_event_and_can_go_on(folder, options):
    lump = cooling()
    stepper = lump.stepper(**options)
    stepper.run(100, folder / "u.pvd", times=200, until=lambda t: lump.value - 0.25)
    assert lump.value == pytest.approx(0.25, abs=1e-8)
    assert float(lump.t) == pytest.approx(np.log(4), abs=3e-3)
    assert frame_times(folder / "u.pvd") == [0, 0.5, 1, float(lump.t)]
    stepper.run(3, until=lambda t: lump.value - 0.25)
    assert (float(lump.t), lump.value) == (3, pytest.approx(np.exp(-3), abs=1e-3))


def test_an_event_needs_no_end():
    lump = cooling()
    lump.stepper().run(1e12, until=lambda t: lump.value < 0.5)
    assert float(lump.t) == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parallel(2)
def test_an_event_that_differs_between_ranks_is_refused():
    with pytest.raises(dd.FeDDError, match="same number on all ranks"):
        cooling().stepper().run(1, until=lambda t: COMM_WORLD.rank + 1)


def test_times_do_not_move_the_later_fixed_steps_off_a_switch():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, t, seen = Function(V), Constant(0.0), []
    F = (dd.Dt(u) - conditional(t > 900, 1, 0)) * TestFunction(V) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, t), dd.Theta(1.0), dt=20)
    stepper.run(1000, times=[10, 901, 1000], callback=lambda _: seen.append(u.dat.data_ro[0]))
    assert seen == pytest.approx([0, 1, 100])
    assert stepper.stats.steps == 52


@pytest.mark.parametrize("method", [None, dd.BDF(), dd.SBP(4, 3)], ids=str)
def test_two_crossings_within_one_step_are_found(method):
    lump = Lump(lambda u, t: 2 * (5 - t))
    lump.stepper(method).run(100, until=lambda _: lump.value - 24.99)
    assert float(lump.t) == pytest.approx(4.9, abs=5e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, {"method": dd.Theta(1), "dt": 0.01}], ids=str)
def test_a_field_without_a_rate_is_consistent_from_the_start(options):
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v, t = Function(V).assign(Constant((1, 0))), TestFunction(V), Constant(0.0)
    F = ((Dt(u[0]) + 1) * v[0] + (u[1] - 3 - u[0]) * v[1]) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, t), **options)
    stepper.run(5, until=lambda _: assemble(u[1] * dx) - 3.5)
    assert float(t) == pytest.approx(0.5, abs=1e-6)


def test_a_callback_may_not_steer_steps_that_were_chosen_freely():
    power = Constant(1.0)
    lump = Lump(lambda u, t: power - u**2)
    with pytest.raises(dd.FeDDError, match=r"callback.*\bdt\b.*\btimes\b|callback.*times.*\bdt\b"):
        lump.stepper().run(10, callback=lambda _: power.assign(float(lump.value < 0.5)))
