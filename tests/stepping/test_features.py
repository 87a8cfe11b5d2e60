"""No step passes over a pole or a peak in u, or gives a sign that the equations do not allow."""

import numpy as np
import pytest
from firedrake import *
from local_cases import Case, rod
from rods import Lump
from scipy.integrate import solve_ivp
from scipy.special import wrightomega
from support import lumped

import fe_dd as dd
from fe_dd import Dt

METHODS = [None, dd.Theta(), dd.SBP(4, 3)]


def monod(half, t):
    """Return the solution of c' = -c / (half + c) from c = 1."""
    return half * wrightomega((1 - t) / half - np.log(half))


@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_monod_decay_stops_at_zero(method, seed):
    random = np.random.default_rng(seed)
    half, end = 10 ** random.uniform(-8, -2), random.uniform(1.1, 30)
    lump, seen = Lump(lambda c, t: -c / (Constant(half) + c), start=1), {}
    lump.stepper(method).run(end, times=9, callback=lambda t: seen.update({t: lump.value}))
    assert min(seen.values()) >= 0
    assert list(seen.values()) == pytest.approx(monod(half, np.array(list(seen))), abs=1e-3)


@pytest.mark.parametrize("half", [1e-2, 1e-6])
def test_newtons_method_stays_on_its_side_of_a_pole(half):
    lump = Lump(lambda c, t: -c / (Constant(half) + c), start=1)
    found = lump.run(3, dd.Theta(1), dt=3)
    # One backward Euler step solves a quadratic equation, whose other root is near -2.
    assert found == pytest.approx(np.roots([1, half + 2, -half]).max(), rel=1e-6)
    assert lump.last.stats.rejected == 0


def peak(seed):
    """Return the place, the width and the height of a narrow peak between 0 and 1."""
    random = np.random.default_rng(seed)
    width = 10 ** random.uniform(-6, -3)
    return random.uniform(0.3, 0.7), width, random.uniform(0.05, 0.2) / width


SHAPES = {
    "bell": (lambda z: exp(-(z**2)), np.sqrt(np.pi)),
    "hat": (lambda z: max_value(0, 1 - abs(z)), 1),
    "sech": (lambda z: 1 - tanh(z) ** 2, 2),
}


@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS[:2], ids=str)
@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
def test_a_narrow_peak_of_the_capacity_takes_its_heat(method, seed, shape):
    (place, width, height), (shape, area) = peak(seed), SHAPES[shape]
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    capacity = 1 + Constant(height) * shape((u - Constant(place)) / Constant(width))
    dd.TimeStepper(dd.Problem((capacity * Dt(u) - 1) * v * lumped, u, t), method).run(2)
    assert assemble(u * dx) == pytest.approx(2 - height * width * area, abs=2e-3)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_sink_holds_the_solution(method, seed):
    place, width, _ = peak(seed)
    lump = Lump(lambda u, t: 1 - 2 * exp(-(((u - Constant(place)) / Constant(width)) ** 2)))
    assert lump.run(5, method) == pytest.approx(place - width * np.sqrt(np.log(2)), abs=width / 4)


@pytest.mark.parametrize("seed", range(2))
def test_local_steps_stop_at_a_pole_and_in_a_narrow_sink(seed):
    """A spot warms two species that do not diffuse, so that each node has its own equation."""
    V = VectorFunctionSpace(mesh := rod(10_000).mesh(), "CG", 1, dim=2)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)
    (place, width, _), half = peak(seed), 10.0 ** (-3 - 2 * seed)
    speeds = Function(rod(10_000)).interpolate(
        conditional(abs(x - 0.5) < 2.1e-4, 1 + 1e3 * (x - 0.5), 0.01)
    )
    sink = 1 - 2 * exp(-(((u[1] - Constant(place)) / Constant(width)) ** 2))
    rates = as_vector([-u[0] / (Constant(half) + u[0]), sink])
    u.assign(Constant((1, 0)))
    case = Case(inner(Dt(u) - speeds * rates, v) * lumped, u, t)
    (stepper := case.stepper(dd.LocalSteps(), 1e-4)).run(3)
    assert stepper.stats.method == "LocalSteps()" and stepper.stats.details["local steps"] > 0
    ages = 3 * speeds.dat.data_ro
    exact = np.c_[monod(half, ages), np.minimum(ages, place - width * np.sqrt(np.log(2)))]
    assert abs(u.dat.data_ro - exact).max() < 1e-3 and u.dat.data_ro.min() >= 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("speed", [1e4, 1e9])
def test_a_fast_reaction_keeps_both_signs_and_the_difference_of_the_totals(speed):
    V = VectorFunctionSpace(mesh := UnitIntervalMesh(20), "CG", 1, dim=2)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)
    u.interpolate(as_vector([conditional(x < 0.32, 1, 0), conditional(x > 0.32, 1, 0)]))
    F = inner(Dt(u), v) * lumped + inner(grad(u), grad(v)) * dx
    F += Constant(speed) * u[0] * u[1] * (v[0] + v[1]) * lumped
    excess, least = assemble((u[1] - u[0]) * dx), []
    stepper = dd.TimeStepper(dd.Problem(F, u, t))
    stepper.run(
        20, times=np.geomspace(1e-4, 20, 30), callback=lambda _: least.append(u.dat.data_ro.min())
    )
    assert min(least) >= 0
    assert u.dat.data_ro == pytest.approx(np.tile([0, excess], (len(u.dat.data_ro), 1)), abs=1e-3)


def test_a_field_that_its_equation_takes_below_zero_goes_there():
    assert Lump(lambda u, t: -1 - u**2, start=1).run(1.2) == pytest.approx(
        np.tan(np.pi / 4 - 1.2), abs=1e-3
    )


def test_a_runaway_reaction_burns_out_although_the_end_is_far():
    V = VectorFunctionSpace(UnitIntervalMesh(2), "CG", 1, dim=2)
    u, v, t = Function(V).assign(Constant((300, 1))), TestFunction(V), Constant(0.0)

    def rates(T, fuel, exp=exp):
        burning = 5e25 * exp(-33_000 / T) * fuel
        return [300 * burning + 3e-4 * (500 - T), -burning]

    stepper = dd.TimeStepper(dd.Problem(inner(Dt(u) - as_vector(rates(*u)), v) * lumped, u, t))
    seen = []
    stepper.run(2e5, times=[1e4, 2e5], callback=lambda _: seen.append(u.dat.data_ro[0, 0]))
    exact = solve_ivp(
        lambda _, y: rates(*y, np.exp), (0, 1e4), [300, 1], "LSODA", rtol=1e-10, atol=1e-12
    )
    assert seen == pytest.approx([exact.y[0, -1], 500], abs=0.5)


@pytest.mark.parametrize("method", [None, dd.BDF()], ids=str)
def test_a_huge_film_coefficient_may_switch(method):
    lump = Lump(
        lambda u, t: conditional(And(t > 1e3, t < 2e3), 1e12, 0) * (20 - u) + 1e-3, start=500
    )
    assert lump.run(3e3, method) == pytest.approx(21, abs=0.05)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_timed", [True, False])
def test_an_old_jacobian_does_not_hold_a_node_that_a_penalty_has_let_go(is_timed):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V).assign(1), TestFunction(V), Constant(0.0)
    penalty = conditional(t < 1.05, u - 1, 0) if is_timed else max_value(u - 1, 0)
    F = (Dt(u) - conditional(t < 1.05, 1, -(u**2))) * v * lumped + 1e12 * penalty * v * ds(1)
    dd.TimeStepper(dd.Problem(F, u, t), dd.Theta(1), dt=0.1).run(2)
    # The node at the wall decays as 1 / t once it is free.
    assert assemble(u * ds(1)) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sill", [0.9, 0.995])
def test_a_threshold_in_both_the_time_and_u_loses_no_event(sill):
    def rate(c, t, sin=sin, max_value=max_value, sill=sill):
        return 1e-3 * max_value(sin(2 * pi * t / 86400) - sill - 1e-4 * c, 0)

    exact = solve_ivp(
        lambda t, c: rate(c, t, np.sin, np.maximum), (0, 432e3), [0.0], max_step=300, rtol=1e-8
    )
    found = Lump(lambda c, t: rate(c, t, sill=Constant(sill))).run(432e3)
    assert found == pytest.approx(exact.y[0, -1], rel=2e-3)


@pytest.mark.parallel_sample(1)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS[:2], ids=str)
def test_a_store_that_overflows_each_day_also_empties_each_day(method):
    lump, speed = Lump(lambda h, t: 1e-3 * sin(2 * pi * t / 86400), start=0.5), 2 * np.pi / 86400
    problem = dd.Problem(lump.F, lump.u, lump.t, bounds=(0, 1))
    dd.TimeStepper(problem, method).run(3 * 86400 + 1500)
    assert lump.value == pytest.approx(1e-3 * (1 - np.cos(1500 * speed)) / speed, abs=1e-3)


@pytest.mark.parametrize(
    ("law", "area"),
    [(lambda z: 1 / cosh(z) ** 2, 2), (lambda z: 1 / (1 + exp(z)) / (1 + exp(-z)), 1)],
    ids=["cosh", "logistic"],
)
def test_a_law_that_overflows_in_its_denominator_is_flat_there(law, area):
    lump = Lump(lambda u, t: 1 / (1 + 100 * law((u - 0.5) / 5e-4)))
    assert lump.run(2) == pytest.approx(2 - 0.05 * area, abs=2e-3)


def test_a_pole_within_the_tolerance_of_zero_costs_few_steps():
    """Haldane's law has its pole at about -1e-7, and a slow supply keeps c just above zero."""
    lump = Lump(lambda c, t: 1e-4 - 1e-3 * c / (1e-7 + c + c * c / 0.05), start=0.2)
    assert 0 < lump.run(3600) < 1e-7
    assert lump.last.stats.steps < 300
