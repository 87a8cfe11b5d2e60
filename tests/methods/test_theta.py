import pytest
from firedrake import *
from support import LEFT, WEST, Heat, distance, orders, unstructured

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
