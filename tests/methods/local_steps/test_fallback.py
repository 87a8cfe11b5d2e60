"""The default method takes over if local steps do not pay."""

import numpy as np
import pytest
from firedrake import *
from local_cases import NESTED, Case, flame, heated, rod, weld
from support import Heat, distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt


@pytest.mark.parallel([1, 2])
def test_activity_everywhere_goes_to_the_default_before_any_work_is_lost(folder):
    heat = Heat(unstructured(2, 1 / 16), f=1.0, g=1.0)
    expected, usual = heat.solve(None, dt=None, until=1, rtol=1e-4), heat.last.stats
    stepper = heat.stepper(dd.LocalSteps(), dt=None, rtol=1e-4)
    stepper.run(1, checkpoint=folder / "plate.h5")
    stats = stepper.stats
    assert distance(heat.u, expected) < 1e-10
    assert (stats.method, stats.factorisations) == (usual.method, usual.factorisations)
    assert stats.details["work saved"] == 0
    assert np.allclose(stepper.fields[-1].dat.data_ro, 1 / stats.steps)
    heat.stepper(dd.LocalSteps(), dt=None, rtol=1e-4).restart(folder / "plate.h5")
    assert distance(heat.u, expected) < 1e-10


@pytest.mark.slow
def test_a_front_that_is_pulled_by_traces_ahead_of_it_keeps_its_speed():
    V, t = rod(4000), Constant(0.0)
    (x,), v = SpatialCoordinate(V.mesh()), TestFunction(V)
    u = Function(V).interpolate(exp(-(x**2) / 3e-5))
    case = Case((Dt(u) - u * (1 - u)) * v * lumped + 3e-6 * inner(grad(u), grad(v)) * dx, u, t)
    exact, ours = case.values(dd.BDF(), 1e-8, [25.0]), case.values(dd.LocalSteps(), 1e-4, [25.0])
    assert case.difference(ours, exact) < 10 * 1e-4


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_local_steps_wait_for_the_end_of_a_short_start_that_is_active_everywhere():
    V, t, methods = FunctionSpace(unstructured(2, 1 / 32), "CG", 1), Constant(0.0), []
    T, flicker = Function(V).assign(293), conditional(t < 5, 3e7 * sin(2 * pi * t), 0)
    both = heated(T, t, flame(V.mesh(), t) + flicker - 1e3 * (T - 293))
    (expected,) = both.values(dd.BDF(), 1e-6, [90.0])
    stepper = both.stepper(dd.LocalSteps(), 1e-5)
    stepper.run(90, callback=lambda _: methods.append(stepper.stats.method))
    assert set(methods) == {"LocalSteps()"}
    assert stepper.stats.details["local steps"] > stepper.stats.steps
    assert distance(T, expected) < 1e-5 * 600


@pytest.mark.parallel([1, 2])
def test_the_counts_and_the_field_go_on_when_bdf_takes_over_in_the_middle_of_a_run():
    V, t, rows = rod(400), Constant(0.0), []
    (x,) = SpatialCoordinate(V.mesh())
    wave = 1e7 * exp(sin(40 * (x - t)))
    stepper = heated(Function(V).assign(293), t, wave).stepper(dd.LocalSteps(), 1e-3)
    stats = stepper.stats
    stepper.run(2, callback=lambda now: rows.append((now, stats.method, stats.details.copy())))
    (before, _, earlier), (now, method, details) = rows[-2:]
    assert (rows[1][1], method) == ("LocalSteps()", "BDF()")
    assert 0.2 < max(now for now, method, _ in rows if method == "LocalSteps()") < 0.5
    assert details["local steps"] == earlier["local steps"] + 1 >= stats.steps
    assert details["work saved"] < 0  # the long steps were tried in vain
    assert np.allclose(stepper.fields[-1].dat.data_ro, now - before)


def test_the_default_takes_them_for_a_moving_source_on_a_large_mesh():
    assert weld(4000).stepper(None, 1e-3).stats.method == "BDF()"
    case = weld(NESTED)
    assert case.stepper(None, 1e-7).stats.method == "RKC()"
    assert case.difference(case.values(None, 1e-3, case.times[:1]), case.exact[:1]) < 1e-3
    assert (case.methods, min(case.levels) > 1) == ({"LocalSteps()"}, True)


def test_compare_tries_them():
    case = weld(4000)
    case.stepper(None, 1e-3)
    result = dd.compare(case.problem, dt=0.25, methods=[dd.LocalSteps()])
    assert result.best.error <= result.target
    assert result.line.startswith("stepper = dd.TimeStepper(problem, dd.LocalSteps(), rtol=")
