import numpy as np
import pytest
from firedrake import *
from scipy.linalg import expm
from support import Heat, disc, distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt


def relative(u, reference):
    return errornorm(reference, u) / norm(reference)


def dense(form):
    return assemble(form, mat_type="dense").petscmat.getDenseArray().copy()


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_error_follows_the_tolerance_and_not_the_step(dimension):
    heat = Heat(unstructured(dimension, 1 / 16 if dimension == 2 else 1 / 8), k=0.1, f=1.0, g=1.0)
    reference = heat.solve(dd.SBP(8), dt=1 / 64, until=1)
    for tol in (1e-3, 1e-5, 1e-7):
        for dt in (1.0, 0.3, 0.005):
            assert relative(heat.solve(dd.RationalKrylov(tol), dt=dt, until=1), reference) < tol


def test_the_solves_do_not_grow_like_the_steps():
    heat = Heat(unstructured(2, 1 / 32), k=0.1, f=1.0)
    heat.solve(dd.RationalKrylov(1e-6), dt=1e-3, until=2)
    assert heat.last.stats.linear_iterations < 100
    assert heat.last.stats.factorisations <= 3


@pytest.mark.parametrize("dt", [1e-6, 1e-3, 10.0])
def test_rough_data_with_a_consistent_mass_match_the_matrix_exponential_at_every_step(dt):
    mesh = unstructured(2, 1 / 16)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, w = Function(V).interpolate(disc(mesh)), TestFunction(V), TrialFunction(V)
    flow = expm(-dt * np.linalg.solve(dense(w * v * dx), dense(inner(grad(w), grad(v)) * dx)))
    problem = dd.Problem((Dt(u) * v + inner(grad(u), grad(v))) * dx, u, Constant(0.0))
    exact, stepper = u.copy(deepcopy=True), dd.TimeStepper(problem, dd.RationalKrylov(), dt=dt)
    for _ in range(20):
        stepper.step()
        exact.dat.data[:] = flow @ exact.dat.data_ro
        assert relative(u, exact) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.05, 6.0])
def test_a_wave_packet_that_nothing_damps_is_not_lost(dt):
    V = FunctionSpace(mesh := PeriodicUnitIntervalMesh(400), "CG", 1)
    u, v, w, (x,) = Function(V), TestFunction(V), TrialFunction(V), SpatialCoordinate(mesh)
    exact = u.interpolate(exp(-((x - 0.5) ** 2) / 0.001) * cos(150 * x)).copy(deepcopy=True)
    rates = np.linalg.solve(dense(w * v * dx), dense(w.dx(0) * v * dx))
    exact.dat.data[:] = expm(-6 * rates) @ exact.dat.data_ro
    problem = dd.Problem((Dt(u) + u.dx(0)) * v * dx, u, Constant(0.0))
    dd.TimeStepper(problem, dd.RationalKrylov(1e-5), dt=dt).run(6)
    assert relative(u, exact) < 1e-4


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("switch", [0.3, 0.5, 0.999])
def test_a_load_and_a_boundary_value_may_jump_inside_a_step(switch):
    V = FunctionSpace(unstructured(2, 1 / 16), "CG", 1)
    u, v, t, by_hand = Function(V), TestFunction(V), Constant(0.0), Constant(0.0)

    def problem(on):
        u.assign(0), t.assign(0)
        F = ((Dt(u) - 1 - 5 * on) * v + 0.1 * inner(grad(u), grad(v))) * dx
        return dd.Problem(F, u, t, DirichletBC(V, on, 1))

    stepper = dd.TimeStepper(problem(by_hand), dd.SBP(8), dt=switch / 64)
    stepper.run(switch)
    by_hand.assign(1)
    stepper.dt = (1 - switch) / 64
    stepper.run(1)
    reference = u.copy(deepcopy=True)
    dd.TimeStepper(problem(conditional(t > switch, 1, 0)), dd.RationalKrylov(), dt=0.5).run(1)
    assert relative(u, reference) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (lambda t: sin(1001 * pi * t) ** 2, 0.5),
        (lambda t: exp(-(((t - 0.437) / 0.001) ** 2)), 0.001 * np.sqrt(np.pi)),
        (lambda t: sqrt(t), 2 / 3),
        (lambda t: 1 - cos(1e-3 * t), 1e-6 / 6 - 1e-12 / 120),
    ],
)
def test_all_heat_of_an_awkward_source_arrives_in_one_step(source, integral):
    V = FunctionSpace(unstructured(2, 1 / 16), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    F = Dt(u) * v * lumped + inner(grad(u), grad(v)) * dx - source(t) * v * dx(1)
    dd.TimeStepper(dd.Problem(F, u, t), dd.RationalKrylov(), dt=1).step()
    assert assemble(u * dx) == pytest.approx(integral / 2, rel=1e-7)


@pytest.mark.parallel([1, 2])
def test_equations_may_have_either_sign_and_may_grow():
    V = VectorFunctionSpace(mesh := unstructured(2, 1 / 16), "CG", 1)
    u, (v, w), t = Function(V), TestFunction(V), Constant(0.0)
    F = ((Dt(u[0]) - 3 * u[0] + 5 * u[1]) * v + 0.1 * inner(grad(u[0]), grad(v))) * dx
    F -= ((Dt(u[1]) - 5 * u[0] - sin(t)) * w + 0.01 * inner(grad(u[1]), grad(w))) * dx
    results = []
    for method, dt in ((dd.SBP(8), 0.01), (dd.RationalKrylov(), 0.5)):
        u.interpolate(SpatialCoordinate(mesh)), t.assign(0)
        dd.TimeStepper(dd.Problem(F, u, t), method, dt=dt).run(2)
        results.append(u.copy(deepcopy=True))
    assert relative(*results) < 1e-8


@pytest.mark.parallel([1, 2])
def test_a_large_problem_with_inexact_solves_meets_the_tolerance():
    heat = Heat(UnitCubeMesh(20, 20, 20), k=0.01, f=1.0, g=1.0)
    reference = heat.solve(dd.SBP(8), dt=1 / 8, until=1)
    assert relative(heat.solve(dd.RationalKrylov(1e-5), dt=0.1, until=1), reference) < 1e-5
    assert heat.last.stats.linear_iterations > 2 * heat.last.stats.details["basis size"]


@pytest.mark.parallel([1, 3])
def test_nothing_comes_of_nothing():
    heat = Heat(unstructured(2, 1 / 16), start=0.0)
    assert distance(heat.solve(dd.RationalKrylov(), dt=0.1, until=0.3), heat.start) == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dt", [1e-5, 1e-3, 0.1])
def test_the_initial_value_may_be_at_odds_with_the_boundary(dt):
    heat = Heat(unstructured(2, 1 / 16), start=1.0, measure=dx)
    reference = heat.solve(dd.SBP(8), dt=dt / 50, until=2 * dt)
    assert relative(heat.solve(dd.RationalKrylov(1e-6), dt=dt, until=2 * dt), reference) < 1e-6
