import numpy as np
import pytest
from firedrake import *
from support import Heat, Split, distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt


@pytest.fixture
def heat():
    return Heat(unstructured(2, 1 / 16), k=0.1, f=1.0, g=1.0)


@pytest.mark.parallel([1, 2])
def test_changes_between_steps_take_effect(heat):
    def run(method, dt):
        heat.f.assign(1), heat.k.assign(0.1), heat.g.assign(1)
        stepper = heat.stepper(method, dt=dt)
        for count, changed in enumerate((heat.f, heat.k, heat.g, heat.u), start=1):
            stepper.run(0.2 * count)
            changed.assign(0.5)
        stepper.dt = dt / 2
        stepper.run(1)
        return heat.u.copy(deepcopy=True)

    assert distance(run(dd.RationalKrylov(), 0.15), run(dd.SBP(8), 0.005)) < 1e-7


@pytest.mark.parallel([1, 2])
def test_a_change_just_before_a_restart_does_not_reach_into_the_past(heat, folder):
    stepper = heat.stepper(dd.RationalKrylov(), dt=0.1)
    stepper.run(0.5, checkpoint=folder / "state.h5")
    heat.f.assign(7)
    stepper.run(1)
    unbroken, stepper = heat.u.copy(deepcopy=True), heat.stepper(dd.RationalKrylov(), dt=0.1)
    stepper.restart(folder / "state.h5", accept_changes=True)
    stepper.run(1)
    assert distance(heat.u, unbroken) < 1e-12


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["f", "k", "g"])
def test_nan_keeps_the_last_good_step(heat, name):
    expected = heat.solve(dd.RationalKrylov(), dt=0.1, until=0.3)
    stepper = heat.stepper(dd.RationalKrylov(), dt=0.1)
    stepper.step()
    good, source = heat.u.copy(deepcopy=True), getattr(heat, name)
    source.assign(np.nan)
    with pytest.raises(dd.StepError):
        stepper.step()
    assert (float(heat.t), distance(heat.u, good)) == (0.1, 0)
    source.assign(0.1 if name == "k" else 1.0)
    stepper.run(0.3)
    assert distance(heat.u, expected) < 1e-7


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("source", "message"), [(lambda t: sqrt(0.5 - t), "NaN"), (lambda t: sin(1e9 * t), "too fast")]
)
def test_a_source_that_cannot_be_followed_is_an_error(source, message):
    model = Split(lambda u, v, x, t: source(t) * v * lumped, g=0.0)
    with pytest.raises(dd.StepError, match=message):
        dd.TimeStepper(model.problem, dd.RationalKrylov(), dt=1).step()


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda u, v, x, t: u**2 * v * dx, "nonlinear"),
        (lambda u, v, x, t: t * u * v * dx, "coefficient depends on time"),
        (lambda u, v, x, t: exp(-((x - t) ** 2)) * v * dx, "load is not a sum"),
        (lambda u, v, x, t: 0.01 * Dt(u) * v.dx(0) * dx, "not symmetric"),
    ],
)
def test_what_it_cannot_solve_is_refused(part, message):
    with pytest.raises(dd.FeDDError, match=f"{message}.*Theta"):
        dd.TimeStepper(Split(part).problem, dd.RationalKrylov(), dt=0.1)


@pytest.mark.parametrize(
    "method",
    [
        dd.Schwarz(dd.RationalKrylov()),
        dd.SequentialSplitting("reaction", rest_scheme=dd.RationalKrylov()),
        dd.SequentialSplitting("reaction", part_scheme=dd.RationalKrylov()),
        dd.IterativeSplitting(scheme=dd.RationalKrylov()),
    ],
    ids=str,
)
def test_it_is_refused_inside_another_method(method):
    model = Split(lambda u, v, x, t: u * v * lumped)
    with pytest.raises(dd.FeDDError, match="part of another method"):
        dd.TimeStepper(model.problem, method, dd.Decomposition.from_tags(model.mesh), dt=0.1)


def test_a_soft_start_is_followed_while_it_is_only_round_off():
    model = Split(lambda u, v, x, t: -(1 + tanh((t - 0.39) / 0.01)) * v * lumped, g=0.0)
    model.start.assign(0)
    assert distance(model.solve(dd.RationalKrylov(), 40), model.solve(dd.SBP(8), 200)) < 1e-9


@pytest.mark.parallel([1, 2])
def test_round_off_from_a_huge_penalty_gets_a_warning():
    V = FunctionSpace(unstructured(2, 1 / 16), "CG", 1)
    u, v = Function(V).assign(293), TestFunction(V)
    F = ((Dt(u) - 1) * v + inner(grad(u), grad(v))) * dx + 1e12 * (u - 293) * v * ds
    stepper = dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.RationalKrylov(), dt=0.1)
    with pytest.warns(dd.FeDDWarning, match="round-off"):
        stepper.run(1)
    assert stepper.stats.details["projections"] == 1


@pytest.mark.slow
def test_a_small_undershoot_does_not_start_a_new_projection():
    V = FunctionSpace(mesh := SquareMesh(300, 300, 10_800.0), "CG", 1)
    s, v, t, (x, y) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)
    F = 2e-3 * (Dt(s) * v * lumped + inner(grad(s), grad(v)) * dx)
    places = [(2, 3), (7, 2), (5, 5), (3, 8), (8, 7), (9, 4), (6, 9), (4, 1.5)]
    for day, (east, north) in zip([0, 0.5, 1.5, 3.5, 4.5, 6.5, 8.5, 9.5], places, strict=True):
        screen = exp(-((x - Constant(1e3 * east)) ** 2 + (y - Constant(1e3 * north)) ** 2) / 40**2)
        F -= conditional(t >= 86_400 * day, 4e-6, 0) * screen * v * dx(degree=2)
    (stepper := dd.TimeStepper(dd.Problem(F, s, t), rtol=4e-3)).run(864_000, times=10)
    assert (stepper.stats.details["projections"], s.dat.data_ro.min() >= 0) == (1, True)
