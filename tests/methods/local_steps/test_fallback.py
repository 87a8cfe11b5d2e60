"""Local steps and the default method take over from each other."""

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
def test_local_steps_take_over_again_once_only_the_torch_is_active():
    V, t, methods = FunctionSpace(unstructured(2, 1 / 32), "CG", 1), Constant(0.0), []
    T, flicker = Function(V).assign(293), conditional(t < 5, 3e7 * sin(2 * pi * t), 0)
    both = heated(T, t, flame(V.mesh(), t) + flicker - 1e3 * (T - 293))
    (expected,) = both.values(dd.BDF(), 1e-6, [90.0])
    stepper = both.stepper(dd.LocalSteps(), 1e-5)
    stepper.run(90, callback=lambda _: methods.append(stepper.stats.method))
    assert "BDF()" in methods
    assert methods[-1] == "LocalSteps()"
    assert distance(T, expected) < 1e-5 * 600


def test_the_default_takes_them_for_a_moving_source_on_a_large_mesh():
    assert weld(4000).stepper(None, 1e-3).stats.method == "BDF()"
    case = weld(NESTED)
    assert case.stepper(None, 1e-7).stats.method == "BDF()"
    assert case.difference(case.values(None, 1e-3, case.times[:1]), case.exact[:1]) < 1e-3
    assert (case.methods, min(case.levels) > 1) == ({"LocalSteps()"}, True)


def test_compare_tries_them():
    case = weld(4000)
    case.stepper(None, 1e-3)
    result = dd.compare(case.problem, dt=0.25, methods=[dd.LocalSteps()])
    assert result.best.error <= result.target
    assert result.line.startswith("stepper = dd.TimeStepper(problem, dd.LocalSteps(), rtol=")
