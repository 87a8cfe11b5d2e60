import numpy as np
import pytest
from firedrake import *
from support import LEFT, WEST, Heat, distance, lumped, orders, unstructured

import fe_dd as dd
from demos import curved_annulus
from fe_dd import Dt


@pytest.mark.parametrize(("theta", "order"), [(0.5, 2), (0.75, 1), (1.0, 1)])
def test_order_in_time_against_an_exact_decay(theta, order):
    # A sine is an eigenvector of the lumped P1 Laplacian on an even grid.
    heat, rate = Heat(UnitIntervalMesh(32)), (64 * sin(pi / 64)) ** 2
    exact = Function(heat.V).assign(exp(-0.1 * rate) * heat.start)
    errors = [distance(heat.solve(dd.Theta(theta), dt=dt, until=0.1), exact) for dt in (2e-3, 1e-3)]
    assert orders(errors)[0] == pytest.approx(order, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("curved", "order"), [(True, 3), (False, 2)])
def test_order_in_space_on_an_annulus(curved, order):
    results = [curved_annulus.error(size, curved) for size in (0.2, 0.1)]
    assert curved_annulus.order(results) == pytest.approx(order, abs=0.2)


@pytest.mark.parallel([1, 2])
def test_a_region_without_capacity_does_not_ring():
    V = FunctionSpace(unstructured(2, 1 / 8), "CG", 1)
    u, v, t = Function(V).assign(1.0), TestFunction(V), Constant(0.0)
    F = Dt(u) * v * dx(LEFT) + (inner(grad(u), grad(v)) - v) * dx
    problem = dd.Problem(F, u, t, DirichletBC(V, 1, WEST))
    dd.TimeStepper(problem, dd.Theta(), dt=0.002).run(0.102)
    trapezoidal = u.copy(deepcopy=True)
    u.assign(1.0), t.assign(0.0)
    dd.TimeStepper(problem, dd.Theta(1.0), dt=1e-4).run(0.102)
    assert distance(trapezoidal, u) < 1e-4


def quenched(method, dt, **options):
    """Return the error of a rod at 100 whose ends are put at 0, against its discrete modes."""
    V = FunctionSpace(mesh := UnitIntervalMesh(100), "CG", 1)
    u, v, t = Function(V).assign(100), TestFunction(V), Constant(0.0)
    F = (Dt(u) + u) * v * lumped + inner(grad(u), grad(v)) * dx
    problem = dd.Problem(F, u, t, DirichletBC(V, 0, "on_boundary"))
    dd.TimeStepper(problem, method, dd.Decomposition.layers(mesh, 2), dt=dt, **options).run(0.24)
    x, n = mesh.coordinates.dat.data_ro, np.arange(1, 100, 2)[:, None] * np.pi
    modes = 2 / np.tan(n / 200) * np.sin(n * x) * np.exp(-0.24 * (1 + (200 * np.sin(n / 200)) ** 2))
    return abs(u.dat.data_ro - modes.sum(axis=0)).max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "method",
    [
        dd.Theta(),
        dd.Schwarz(dd.Theta(), window=2),
        dd.IterativeSplitting(scheme=dd.Theta()),
        dd.SequentialSplitting("reaction", True, dd.Theta()),
    ],
    ids=str,
)
def test_the_default_has_second_order_after_a_quench(method):
    errors = [quenched(method, dt) for dt in (0.02, 0.01)]
    assert errors[0] < 0.2 and orders(errors)[0] == pytest.approx(2, abs=0.15)


def test_the_default_meets_a_tolerance_after_a_quench():
    assert quenched(dd.Theta(), 0.1, rtol=1e-4) < 1e-4 * 100


@pytest.mark.parametrize(
    ("method", "factor"),
    [(dd.Theta(damping=0), 1 / 3), (dd.Theta(), 1 / 1.5**2), (dd.Theta(1.0), 1 / 2)],
    ids=str,
)
def test_the_first_step_of_a_decay(method, factor):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v = Function(V).assign(1), TestFunction(V)
    dd.TimeStepper(dd.Problem((Dt(u) + u) * v * dx, u, Constant(0.0)), method, dt=1).step()
    assert u.dat.data_ro == pytest.approx(factor, rel=1e-12)


@pytest.mark.parametrize("method", [dd.Theta(damping=0), dd.Theta(), dd.Theta(1.0)], ids=str)
@pytest.mark.parametrize("before", [lt, le])
def test_a_step_has_the_load_from_its_own_side_of_a_jump(method, before):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    F = (Dt(u) - conditional(before(t, 0.5), 2, 0)) * v * dx
    dd.TimeStepper(dd.Problem(F, u, t), method, dt=0.125).run(1)
    assert u.dat.data_ro == pytest.approx(1, rel=1e-12)
