"""What the stepper does with the data, with failures and with its arguments under a tolerance."""

import numpy as np
import pytest
from firedrake import *
from rods import Lump, quench, tracer
from scipy.special import erf
from support import on_ranks

import fe_dd as dd
from fe_dd import Dt

METHODS = [None, dd.BDF(), dd.Theta(), dd.SBP(4, 3)]


def test_the_default_is_rational_krylov_where_that_applies():
    assert quench().stepper().stats.method == "RationalKrylov()"
    assert tracer().stepper().stats.method == "BDF()"


def test_a_decomposition_does_not_change_the_default():
    rod = tracer()
    rod.stepper()
    stepper = dd.TimeStepper(rod.problem, decomposition=rod.parts, rtol=1e-3)
    stepper.run(rod.end)
    assert stepper.stats.method == "BDF()" and rod.error_at(rod.end) < 1e-2


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_steps_land_on_a_short_switch(method):
    lump = Lump(lambda u, t: conditional(And(t >= 86_400, t < 86_401), 3, 0))
    assert lump.run(3e7, method) == pytest.approx(3, rel=1e-6)


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_each_of_a_train_of_short_switches_is_found(method):
    lump = Lump(lambda u, t: conditional(sin(2 * pi * t / 1000) > cos(pi / 1000), 1, 0))
    assert lump.run(1e4, method) == pytest.approx(10, rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_moving_source_is_caught_as_it_crosses_a_boundary():
    V = FunctionSpace(mesh := UnitIntervalMesh(8), "CG", 1)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)
    flux = conditional(abs(x - (t - 5000)) < 0.1, 1, 0)
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx - flux * v * ds(1)
    dd.TimeStepper(dd.Problem(F, u, t)).run(1e4)
    assert assemble(u * dx) == pytest.approx(0.2, rel=2e-3)


def test_the_default_follows_a_decay_below_the_round_off_of_its_start():
    lump = Lump(lambda u, t: -u, start=1)
    assert lump.run(40, atol=1e-25) == pytest.approx(np.exp(-40), rel=1e-3, abs=0)


@pytest.mark.parametrize("method", [dd.ETD(), dd.BDF()], ids=str)
def test_a_consistent_mass_carries_a_jump_of_a_boundary_value_inside(method):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    bc = DirichletBC(V, conditional(t > 1, 1, 0), "on_boundary")
    problem = dd.Problem((Dt(u) * v + inner(grad(u), grad(v))) * dx, u, t, bc)
    dd.TimeStepper(problem, method).run(1.1)
    # The middle node leaps to -1/2, and relaxes at the rate 12.
    assert u.dat.data_ro.min() == pytest.approx(1 - 1.5 * np.exp(-1.2), abs=1e-3)


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_smooth_pulse_after_a_long_quiet_time_is_caught(method):
    lump = Lump(lambda u, t: exp(-(((t - 7654.3) / 0.01) ** 2)))
    assert lump.run(1e4, method) == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-3)


@pytest.mark.parametrize("method", [None, dd.BDF()], ids=str)
def test_a_pulse_in_a_boundary_value_is_caught(method):
    lump = Lump(lambda u, t: 0 * u, left=lambda t: exp(-(((t - 500) / 0.1) ** 2)), k=1e-6)
    stepper = lump.stepper(method)
    stepper.run(501)
    # The next node has had k / h^2 times the integral, and passed on next to nothing.
    assert np.sort(lump.u.dat.data_ro)[-1] == pytest.approx(16e-6 * 0.1 * np.sqrt(np.pi), rel=0.05)


@pytest.mark.parametrize("options", [{}, {"method": dd.RationalKrylov(), "dt": 1}], ids=str)
@pytest.mark.parametrize("cycles", [1024.25, 2048.25])
def test_a_fast_wave_is_not_aliased(options, cycles):
    omega = Constant(2 * np.pi * cycles)
    assert Lump(lambda u, t: omega * cos(omega * t)).run(1, **options) == pytest.approx(1, abs=2e-3)


def test_a_step_that_gives_nan_is_taken_again():
    lump = Lump(lambda u, t: -exp(ln(u) / 2), start=1)
    assert lump.run(1.99, rtol=1e-2) == pytest.approx(0.005**2, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*on_ranks([1, 2], None), *on_ranks([1], dd.SBP(4, 3))])
def test_a_collapse_names_the_time_the_field_and_the_place(method):
    lump = Lump(lambda u, t: u**2, start=lambda x: 1 - (x - 0.75) ** 2)
    with pytest.raises(dd.StepError, match=r"t = (0\.99|1).* 'heat' near \(0\.75\)"):
        lump.run(2, method, rtol=1e-3)
    assert float(lump.t) == pytest.approx(1, abs=0.01) and np.isfinite(lump.u.dat.data_ro).all()


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_dt_is_the_longest_step(method):
    lump, times = Lump(lambda u, t: exp(-(t**2))), [0.0]
    lump.stepper(method, dt=0.25, rtol=1e-3).run(4, callback=times.append)
    assert np.diff(times).max() <= 0.25 * (1 + 1e-9)
    assert lump.value == pytest.approx(np.sqrt(np.pi) / 2 * erf(4), rel=1e-2)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_loop_of_single_steps_gets_on(method):
    lump = Lump(lambda u, t: cos(t) - u, start=1)
    stepper = lump.stepper(method)
    while (t := float(lump.t)) < 5:
        stepper.step()
    assert lump.value == pytest.approx((np.exp(-t) + np.cos(t) + np.sin(t)) / 2, abs=2e-3)
    assert stepper.stats.steps < 200


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_constant_that_a_callback_changes_holds_from_that_time(method):
    power = Constant(1.0)
    lump = Lump(lambda u, t: power - u)
    lump.stepper(method).run(2, times=[1, 2], callback=lambda t: power.assign(0))
    assert lump.value == pytest.approx((1 - np.exp(-1)) * np.exp(-1), abs=6e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol"),
        ({"rtol": 2}, "rtol"),
        ({"rtol": "tight"}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"atol": [1, 2]}, "atol"),
        ({"method": dd.BDF(), "dt": 0.1}, "chooses its own steps"),
    ],
    ids=str,
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(dd.FeDDError, match=message):
        Lump(lambda u, t: -u).stepper(**options)


def test_a_load_that_is_switched_on_at_the_very_start_does_not_stop_the_first_step():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    problem = dd.Problem((Dt(u) - conditional(t >= 0, 1, 0)) * v * dx, u, t)
    (stepper := dd.TimeStepper(problem)).run(864_000, times=10)
    assert u.dat.data_ro == pytest.approx(864_000, rel=1e-9)
    assert stepper.stats.steps <= 20


def test_a_source_on_a_circle_or_from_far_outside_does_not_stall_the_steps():
    V = FunctionSpace(mesh := UnitSquareMesh(30, 30), "CG", 1)
    (x, y), radius, speed = SpatialCoordinate(mesh), Constant(0.2), Constant(0.0)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    gaps = x - 0.5 - radius * cos(2 * t) - speed * (t - 0.5), y - 0.5 - radius * sin(2 * t)
    heat = exp(-(gaps[0] ** 2 + gaps[1] ** 2) / 0.04**2) / (pi * 0.04**2)
    problem = dd.Problem((Dt(u) - heat) * v * dx(degree=4), u, t)
    for path, time_inside in (((0.2, 0), 1), ((0, 10), 0.1)):
        radius.assign(path[0]), speed.assign(path[1]), u.assign(0), t.assign(0)
        stepper = dd.TimeStepper(problem, dd.BDF(), rtol=1e-3)
        stepper.run(1, callback=at_most(stepper, 400))
        assert assemble(u * dx) == pytest.approx(time_inside, rel=3e-3)


def at_most(stepper, steps):
    def check(_):
        assert stepper.stats.steps < steps

    return check


def test_a_boundary_value_may_jump_when_a_function_says():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t, opening = (
        Function(V).assign(1),
        TestFunction(V),
        Constant(0.0),
        Function(V).assign(0.21),
    )
    (x,) = SpatialCoordinate(V.mesh())
    u.interpolate(1 + x * (1 - x))
    bc = DirichletBC(V, conditional(t > opening, 3, 1 + t), "on_boundary")
    dd.TimeStepper(dd.Problem((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, t, bc)).run(3)
    assert u.dat.data_ro == pytest.approx(3, abs=2e-3)
