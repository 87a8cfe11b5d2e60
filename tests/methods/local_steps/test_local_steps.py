"""Local steps keep the promise of rtol, lose nothing between levels, and pass over no load."""

import gc

import numpy as np
import pytest
from firedrake import *
from local_cases import NESTED, Case, plate, torch, weld
from support import EAST, WEST, distance, lumped, on_ranks, unstructured

import fe_dd as dd
from fe_dd import Dt


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_torch_that_moves_stops_and_jumps_is_followed_to_the_tolerance():
    case = torch()
    for rtol in (1e-2, 1e-4) if COMM_WORLD.size == 1 else (1e-3,):
        assert case.error(case.exact, rtol, case.times) < 2 * rtol
        assert case.last.stats.details["work saved"] > 0.5
    assert case.last.stats.steps < case.last.stats.details["local steps"] / 2


@pytest.mark.slow
def test_the_field_of_step_lengths_is_short_at_the_torch_alone(tmp_path):
    stepper = torch().stepper(dd.LocalSteps(), 1e-4)
    stepper.run(30, output=tmp_path / "torch.pvd", times=1)
    _, lengths = stepper.fields
    near, far = PointEvaluator(torch().problem.mesh, [(0.3, 0.3), (0.9, 0.9)]).evaluate(lengths)
    assert 0 < near < far / 4
    assert b'Name="local step"' in next(tmp_path.rglob("*.vtu")).read_bytes()


@pytest.mark.parallel([1, 2])
def test_an_event_is_found_between_local_steps_and_a_restart_goes_on_from_it(folder):
    case = torch()
    T, target = case.u, assemble(case.exact[0] ** 2 * dx)
    stepper = case.stepper(dd.LocalSteps(), 1e-3)
    stepper.run(90, until=lambda _: assemble(T**2 * dx) - target, checkpoint=folder / "torch.h5")
    assert float(case.problem.t) == pytest.approx(case.times[0], rel=2e-3)
    (stepper := case.stepper(dd.LocalSteps(), 1e-3)).restart(folder / "torch.h5")
    stepper.run(90)
    assert distance(T, case.exact[-1]) < 2


def test_a_flash_between_the_nodes_of_a_long_step_is_not_missed():
    V = FunctionSpace(mesh := unstructured(2, 1 / 32), "CG", 1)
    x, y = SpatialCoordinate(mesh)
    T, v, t = Function(V).interpolate(x), TestFunction(V), Constant(0.0)
    # A spot crosses one corner in a five-thousandth of the run.
    flash = exp(-((x - 0.02 - (t - 617.3)) ** 2 + (y - 0.2 - (t - 617.3)) ** 2) / 0.03**2)
    flash *= conditional(x < 0.15, 100, 0)
    case = Case((Dt(T) - flash) * v * lumped + 1e-7 * inner(grad(T), grad(v)) * dx, T, t)
    case.stepper(dd.LocalSteps(), 1e-3).run(1000)
    assert case.last.stats.method == "LocalSteps()"
    in_time = 0.03 * sqrt(pi / 2) * exp(-((x - y + 0.18) ** 2) / (2 * 0.03**2))
    given = assemble(conditional(x < 0.15, 100, 0) * in_time * lumped)
    assert assemble((T - case.start) * lumped) == pytest.approx(given, rel=5e-3)


def hot_spot(mesh):
    x, y = SpatialCoordinate(mesh)
    return 300 + 100 * x + 2500 * exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.04**2)


@pytest.mark.parametrize(
    "melts",
    [
        *on_ranks([1, 3], False, name="cools"),
        *on_ranks([2], True, name="freezes"),
        pytest.param(True, marks=pytest.mark.slow, id="freezes-1"),
    ],
)
def test_a_hot_spot_keeps_its_energy(melts):
    T = Function(plate()).interpolate(hot_spot(plate().mesh()))
    H, k = (4e6 * T + 1e9 * tanh((T - 1700) / 100), 10 + T / 100) if melts else (4e6 * T, 20)
    v = TestFunction(plate())
    case = Case(Dt(H) * v * lumped + k * inner(grad(T), grad(v)) * dx, T, Constant(0.0))
    energy, times = assemble(H * lumped), [40.0, 300.0]
    assert case.error(case.values(dd.BDF(), 1e-5, times), 1e-3, times) < 2e-3
    assert assemble(H * lumped) == pytest.approx(energy, rel=1e-11)
    assert case.last.stats.details["work saved"] > 0.3


@pytest.mark.slow
def test_patches_inside_patches_solve_a_nonlinear_problem_and_keep_its_energy():
    linear = weld(2 * NESTED)
    T, v = linear.start.copy(deepcopy=True), TestFunction(linear.u.function_space())
    theta = T + (T - 293) ** 2 / 1000  # By Kirchhoff's transform, it solves the linear problem.
    F = (Dt(3.6e6 * theta) - linear.heat) * v * lumped + 45 * inner(grad(theta), grad(v)) * dx
    case, times = Case(F, T, linear.problem.t), linear.times[:2]
    exact = [one.copy(deepcopy=True) for one in linear.exact[:2]]
    for one in exact:
        one.dat.data[:] = 293 + 500 * (np.sqrt(1 + (one.dat.data_ro - 293) / 250) - 1)
    assert case.error(exact, 1e-3, times) < 2e-3
    assert max(case.levels) > 2
    given = 1e5 * np.sqrt(np.pi) * times[-1]
    assert 3.6e6 * assemble((theta - 293) * lumped) == pytest.approx(given, rel=1e-9)


@pytest.mark.slow
def test_two_species_of_degree_two_with_radiation_and_a_boundary_that_moves():
    V = VectorFunctionSpace(mesh := unstructured(2, 1 / 16), "CG", 2)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    u.interpolate(as_vector([hot_spot(mesh), 1e-9]))
    burning, measure = 1e-14 * u[0] ** 4 * u[1], dx(degree=4)
    F = (4e6 * Dt(u[0]) * v[0] + (Dt(u[1]) + burning) * v[1]) * measure
    F += (20 + t / 10) * inner(grad(u[0]), grad(v[0])) * measure
    F += 5.67e-8 * (u[0] ** 4 - 300**4) * v[0] * ds(EAST, degree=4)
    case = Case(F, u, t, DirichletBC(V.sub(0), 300 + 50 * sin(t / 50), WEST))
    times = [3.0, 100.0]
    assert case.error(case.values(dd.BDF(), 1e-5, times), 1e-3, times) < 2e-3
    assert case.last.stats.details["work saved"] > 0.2


@pytest.mark.parametrize(
    ("term", "options", "cause"),
    [
        (lambda u, v, x, t: 0 * u * v, {"dt": 0.1}, "chooses its own steps"),
        (lambda u, v, x, t: exp(-((x - t) ** 2)) * Dt(u) * v, {}, "a factor on Dt moves.*BDF can"),
        (lambda u, v, x, t: exp(-((x - t) ** 2)) * u.dx(0) * v.dx(0), {}, "not of the form f . v"),
        (lambda u, v, x, t: exp(-((x - t) ** 2)) * v.dx(0), {}, "not of the form f . v.*BDF can"),
    ],
)
def test_what_a_long_step_might_miss_is_refused(term, options, cause):
    V = FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    F = (Dt(u) * v + term(u, v, SpatialCoordinate(mesh)[0], t)) * dx
    with pytest.raises(dd.FeDDError, match=cause):
        dd.TimeStepper(dd.Problem(F, u, t), dd.LocalSteps(), **options)


def test_a_patch_is_freed_with_its_step():
    stepper = weld(4000).stepper(dd.LocalSteps(), 1e-2)
    gc.collect(), gc.disable()
    try:
        stepper.run(9)
        patches = sum(type(one).__name__ == "RestrictedSystem" for one in gc.get_objects())
    finally:
        gc.enable()
    assert stepper.stats.details["work saved"] > 0
    assert patches == 0
