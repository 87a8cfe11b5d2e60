import numpy as np
import pytest
from firedrake import *
from scipy.linalg import expm
from support import Heat, by_position, disc, distance, orders, unstructured

import fe_dd as dd
from fe_dd import Dt


def dense(form):
    return assemble(form).petscmat.convert("dense").getDenseArray().copy()


class Transport:
    """u' - k lap u + b u_x + c u = 0 from random data, with a consistent mass matrix."""

    def __init__(self, k, b, c, cells=120):
        V = FunctionSpace(PeriodicUnitIntervalMesh(cells), "CG", 1)
        self.u, v, w = Function(V), TestFunction(V), TrialFunction(V)
        k, b, c = Constant(k), Constant(b), Constant(c)
        self.operator = (k * w.dx(0) * v.dx(0) + b * w.dx(0) * v + c * w * v) * dx
        self.mass = w * v * dx
        self.u.dat.data[:] = np.random.default_rng(1).random(cells)
        F = Dt(self.u) * v * dx + action(self.operator, self.u)
        self.problem = dd.Problem(F, self.u, Constant(0.0))


@pytest.mark.parametrize(
    ("k", "b", "c"),
    [(1e-4, 0, 0), (0.1, 0, 0), (10, 0, 0), (0.1, 5, 0), (0.01, 5, 0), (0, 2, 0), (1, 0, -40)],
    ids=["mild", "stiff", "very stiff", "advection", "strong", "pure advection", "growth"],
)
@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_a_step_is_the_matrix_exponential_to_the_tolerance(k, b, c, tol):
    case = Transport(k, b, c)
    start = case.u.dat.data_ro.copy()
    exact = expm(-0.1 * np.linalg.solve(dense(case.mass), dense(case.operator))) @ start
    dd.TimeStepper(case.problem, dd.ETD(tol=tol), dt=0.1).step()
    size = max(np.linalg.norm(start), np.linalg.norm(exact))
    assert np.linalg.norm(case.u.dat.data_ro - exact) < 3 * tol * size


def test_the_cost_does_not_grow_with_the_stiffness():
    def solves(cells):
        stepper = dd.TimeStepper(Transport(1, 0, 0, cells).problem, dd.ETD(), dt=0.1)
        before = stepper.stats.linear_iterations
        stepper.step()
        return stepper.stats.linear_iterations - before, stepper.stats.factorisations

    assert solves(10) == solves(1000) == (25, 1)


def test_advection_that_is_too_strong_is_refused():
    with pytest.raises(dd.FeDDError, match=r"cannot reach tol.*Theta"):
        dd.TimeStepper(Transport(0, 500, 0).problem, dd.ETD(), dt=0.1)


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("dimension", "size"), [(2, 1 / 16), (3, 1 / 6)])
def test_order_with_moving_data_and_a_consistent_mass_matrix(order, dimension, size):
    heat = Heat(unstructured(dimension, size), k=0.2, f=1.0, g=1.0, measure=dx)
    reference = heat.solve(dd.Theta(damping=2), dt=0.5 / 1280, until=0.5)
    errors = [
        distance(heat.solve(dd.ETD(order), dt=dt, until=0.5), reference) for dt in (0.02, 0.01)
    ]
    assert orders(errors)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("method", [dd.ETD(1), dd.ETD(2), dd.Schwarz(dd.ETD(), tol=1e-12)], ids=str)
def test_non_negative_data_stays_so_where_crank_nicolson_undershoots(method):
    mesh = UnitSquareMesh(16, 16)
    heat, parts = Heat(mesh, start=disc(mesh)), dd.Decomposition.boxes(mesh, (2, 2))
    assert heat.solve(dd.Theta(damping=0), dt=0.02, until=0.02).dat.data_ro.min() < -0.01
    for dt in (1e-4, 0.02):
        assert heat.solve(method, parts, dt=dt, until=dt).dat.data_ro.min() > -1e-10


@pytest.mark.parallel(3)
def test_the_answer_does_not_depend_on_the_ranks():
    def answer(alone):
        heat = Heat(unstructured(2, 1 / 16, alone), f=1.0, g=1.0)
        return by_position(heat.solve(dd.ETD(), dt=0.05, until=0.12))

    assert np.allclose(answer(False), answer(True), rtol=0, atol=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 2])
def test_a_reaction_that_is_too_fast_for_the_step_raises(order):
    V = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
    u, v = Function(V).assign(0.9), TestFunction(V)
    F = (Dt(u) * v + 0.01 * inner(grad(u), grad(v)) - 25 * u * (1 - u) * v) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.ETD(order), dt=0.1)
    with pytest.raises(dd.StepError, match="too fast"):
        stepper.run(3)
    stepper.dt = 0.05
    stepper.run(3)
    assert distance(u, Function(V).assign(1)) < 1e-8


def test_a_step_does_not_depend_on_the_lengths_before():
    case = Transport(0.01, 5, 0, cells=40)
    stepper = dd.TimeStepper(case.problem, dd.ETD(tol=1e-4), dt=0.1)
    stepper.step()
    start, stepper.dt = case.u.copy(deepcopy=True), 0.001
    stepper.step()
    continued = case.u.copy(deepcopy=True)
    case.u.assign(start)
    dd.TimeStepper(case.problem, dd.ETD(tol=1e-4), dt=0.001).step()
    assert distance(continued, case.u) < 1e-12


def test_a_consistent_mass_carries_a_jump_of_a_boundary_value_inside_with_fixed_steps():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    bc = DirichletBC(V, 1, "on_boundary")
    problem = dd.Problem((Dt(u) * v + inner(grad(u), grad(v))) * dx, u, t, bc)
    dd.TimeStepper(problem, dd.ETD(), dt=0.005).run(0.1)
    # The middle node leaps to -1/2, and relaxes at the rate 12. The leap takes a step here.
    expected = 1 - np.exp(-1.2) - 0.5 * np.expm1(0.06) / 0.06 * np.exp(-1.2)
    assert u.dat.data_ro.min() == pytest.approx(expected, abs=1e-8)
