"""No step passes over anything that the data do in time. Each result is an exact integral."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from local_cases import heated, rod
from rods import Lump
from scipy.special import i0e
from support import lumped

import fe_dd as dd
from fe_dd import Dt

DEFAULTS = ["RationalKrylov()", "BDF()", "RKC()"]


@cache
def plate():
    return UnitSquareMesh(2, 1)


def delivered(default, power, end, start=0.0, measure=lumped):
    """Return the heat in an insulated plate after a run of one of the default methods."""
    V = FunctionSpace(mesh := plate(), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(start)
    F = Dt(u) * v * lumped + 1e-3 * inner(grad(u), grad(v)) * dx - power(mesh, t) * v * measure
    stepper = dd.TimeStepper(
        dd.Problem(F, u, t), {"BDF()": dd.BDF(), "RKC()": dd.RKC()}.get(default)
    )
    stepper.run(end)
    return assemble(u * dx)


def train(seed):
    """Return square pulses as a function of t, the end of the last period, and their integral."""
    random = np.random.default_rng(seed)
    period, duty = 10 ** random.uniform(-3, 5), 10 ** random.uniform(-5, -1)
    count, phase = random.integers(5, 25), random.uniform(0.2, 0.8)
    rate, shift, level = map(Constant, (2 * pi / period, 2 * pi * phase, np.cos(pi * duty)))
    return (
        lambda t: conditional(cos(rate * t - shift) > level, 1, 0),
        count * period,
        count * period * duty,
    )


@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("default", DEFAULTS)
@pytest.mark.parametrize("seed", range(3))
def test_a_train_of_square_pulses_delivers_all_of_them(default, seed):
    pulses, end, total = train(seed)
    assert delivered(default, lambda _, t: pulses(t), end) == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("default", DEFAULTS)
@pytest.mark.parametrize("seed", range(2))
def test_a_train_of_smooth_pulses_delivers_all_of_them(default, seed):
    random = np.random.default_rng(seed)
    period, sharpness = 10 ** random.uniform(-3, 3), 10 ** random.uniform(3, 7)
    rate, steep = Constant(2 * pi / period), Constant(sharpness)
    found = delivered(default, lambda _, t: exp(-steep * (1 + cos(rate * t))), 6 * period)
    assert found == pytest.approx(6 * period * i0e(sharpness), rel=1e-3)


def schedule(space, seed, end):
    """Return a start for each node, as a Function that does not depend on the partition."""
    x = SpatialCoordinate(space.mesh())
    phase = Constant(1e3 * np.random.default_rng(seed).uniform(1, 2))
    return Function(space).interpolate(
        end * (0.5 + 0.4 * sin(phase * (x[0] + 0.37 * x[len(x) - 1])))
    )


@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("default", DEFAULTS[1:])
@pytest.mark.parametrize(
    ("family", "degree", "measure", "seed"),
    [("DG", 0, dx, 0), ("CG", 1, lumped, 1), ("CG", 1, dx, 2)],
    ids=["cells", "nodes", "points"],
)
def test_each_place_is_heated_when_a_function_says(default, family, degree, measure, seed):
    end, length = 3e7, 10 ** np.random.default_rng(seed).uniform(-1, 3)

    def power(mesh, t):
        start = schedule(FunctionSpace(mesh, family, degree), seed, end)
        return conditional(And(t > start, t < start + Constant(length)), 1, 0)

    assert delivered(default, power, end, 0, measure) == pytest.approx(length, rel=1e-3)


@pytest.mark.parametrize("default", DEFAULTS[1:])
def test_each_place_gets_a_smooth_pulse_when_a_function_says(default):
    def power(mesh, t):
        x, _ = SpatialCoordinate(mesh)
        start = Function(FunctionSpace(mesh, "DG", 0))
        start.interpolate(conditional(x < 0.5, 2e4, 7e4))
        return exp(-(((t - start) / 0.5) ** 2))

    assert delivered(default, power, 1e5) == pytest.approx(0.5 * np.sqrt(np.pi), rel=1e-3)


@pytest.mark.parametrize("default", DEFAULTS)
@pytest.mark.parametrize("length", [2.0**-10, 2.0**-15])
def test_a_short_pulse_at_a_unix_time_loses_nothing(default, length):
    on, off = Constant(1.8e9 + 100), Constant(1.8e9 + 100 + length)
    found = delivered(
        default, lambda _, t: conditional(And(t >= on, t < off), 1, 0), 1.8e9 + 200, 1.8e9
    )
    assert found == pytest.approx(length, rel=1e-6)


@pytest.mark.parametrize("default", DEFAULTS)
def test_hat_functions_of_time_deliver_their_areas(default):
    def hats(_, t):
        return sum(max_value(0, 1 - abs(t - middle) / 2) for middle in (1e3, 4e4, 4e4 + 1))

    assert delivered(default, hats, 1e5) == pytest.approx(6, rel=1e-4)


def locally_delivered(heat, end):
    V, t = rod(20_000), Constant(0.0)
    case = heated(Function(V).assign(293), t, heat(SpatialCoordinate(V.mesh())[0], t))
    (stepper := case.stepper(dd.LocalSteps(), 1e-3)).run(end)
    assert stepper.stats.method == "LocalSteps()" and stepper.stats.details["local steps"] > 0
    return 3.6e6 * assemble((case.u - 293) * lumped)


@pytest.mark.parallel_sample(1)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_local_steps_deliver_every_pulse_of_a_spot(seed):
    random = np.random.default_rng(seed)
    duty, speed = 10 ** random.uniform(-4, -2), Constant(random.uniform(1e-4, 1e-3))
    level = Constant(np.cos(pi * duty))

    def heat(x, t):
        spot = exp(-(((x - 0.4 - speed * t) / 1e-3) ** 2))
        return conditional(-cos(2 * pi * t) > level, 1e8 / Constant(duty), 0) * spot

    assert locally_delivered(heat, 12) == pytest.approx(12e5 * np.sqrt(np.pi), rel=2e-3)


@pytest.mark.parametrize("seed", range(2))
def test_local_steps_deliver_what_a_function_has_scheduled(seed):
    def heat(x, t):
        start = Function(FunctionSpace(rod(20_000).mesh(), "DG", 0)).assign(1e9)
        places, times = np.random.default_rng(seed).uniform(0.1, 0.9, (2, 4))
        for place, time in zip(places.round(3), 100 * times, strict=True):
            start.interpolate(conditional(abs(x - Constant(place)) < 5e-4, Constant(time), start))
        return conditional(And(t > start, t < start + 0.01), 1e11, 0)

    assert locally_delivered(heat, 100) == pytest.approx(4e6, rel=2e-3)


def test_data_that_cannot_be_bounded_need_a_longest_step():
    lump = Lump(lambda u, t: conditional(bessel_J(0, t) > 0.5, 1, 0))
    with pytest.raises(dd.FeDDError, match=r"cannot bound.*Pass dt"):
        lump.run(10)
    assert lump.run(10, dt=1.0) == pytest.approx(1.521144, rel=1e-3)


@pytest.mark.parametrize("method", [None, dd.BDF()], ids=str)
def test_a_run_stops_before_a_pole_of_the_data(method):
    lump = Lump(lambda u, t: 1 / (t - 3) ** 2)
    with pytest.raises(dd.StepError, match="pole at t = 3,"):
        lump.run(10, method)
    assert float(lump.t) < 3
