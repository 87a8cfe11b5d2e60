import numpy as np
import pytest
from firedrake import *
from methods.interface_system.cases import FAST_IN_TIME, Transport, three_blocks
from support import EAST, LEFT, RIGHT, WEST, distance, orders, unstructured

import fe_dd as dd
from fe_dd import Dt


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rate"), [(2, 1.9), (4, 2.9), (6, 3.6), (8, 4.7)])
def test_rates_of_the_differences_on_curved_blocks(order, rate):
    method = dd.InterfaceSystem(dd.SBP(4, 3), order)
    coarse, fine = (Transport(three_blocks(n)).error(method, dt=0.1, until=1.0) for n in (24, 32))
    assert np.log(coarse / fine) / np.log(32 / 24) > rate


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_design_order_of_the_elements_on_curved_blocks(degree):
    method = dd.InterfaceSystem(dd.SBP(6))
    errors = [Transport(three_blocks(n), degree).error(method, dt=0.1, until=0.3) for n in (8, 16)]
    assert orders(errors)[0] > degree + 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("time", "steps"), [(dd.SBP(2), 16), (dd.SBP(4), 16)], ids=str)
def test_orders_in_time_on_the_published_grid(time, steps):
    mesh = UnitSquareMesh(27, 27, quadrilateral=True)
    case, parts = Transport(mesh, wave=FAST_IN_TIME), dd.Decomposition.boxes(mesh, (3, 3))
    limit = case.solve(dd.InterfaceSystem(dd.SBP(8), 4), parts, dt=1 / 64, until=1.0)
    method = dd.InterfaceSystem(time, 4)
    results = [case.solve(method, parts, dt=1 / n, until=1.0) for n in (steps, 2 * steps)]
    assert orders([norm(result - limit) for result in results])[0] > time.order - 0.1


@pytest.mark.slow
def test_order_in_time_in_the_stiff_limit():
    """Robin data that depend on time leave SBP(4, 2) its boundary order plus 7/4."""
    case, method = Transport(three_blocks(8), 4, FAST_IN_TIME), dd.InterfaceSystem(dd.SBP(4))
    errors = [case.error(method, dt=1 / n, until=1.0) for n in (4, 8)]
    assert orders(errors)[0] == pytest.approx(3.75, abs=0.1)


def test_two_materials_are_exact_where_a_conditional_switches_on_the_interface():
    mesh = unstructured(3, 0.3)
    V = FunctionSpace(mesh, "CG", 1)
    x, v, t = SpatialCoordinate(mesh)[0], TestFunction(V), Constant(0.0)
    k, steady = conditional(x < 0.5, 100, 1), conditional(x < 0.5, x / 100, x - 0.495)
    u = Function(V).interpolate(steady)
    F = (Dt(u) - 1) * v * dx + k * inner(grad(u), grad(v)) * dx
    problem = dd.Problem(F, u, t, DirichletBC(V, steady + t, (WEST, EAST)))
    for ids in ([LEFT, RIGHT], [RIGHT, LEFT], [(LEFT, RIGHT)]):
        parts = dd.Decomposition.from_tags(mesh, ids)
        dd.TimeStepper(problem, dd.InterfaceSystem(), parts, dt=0.1).run(float(t) + 0.2)
        assert distance(u, Function(V).interpolate(steady + t)) < 1e-11


def two_species_error(W, method, parts, steps):
    """A reaction, a diffusivity that depends on time, and a Dirichlet value for one species."""
    w, t, (x, y) = Function(W), Constant(0.0), SpatialCoordinate(W.mesh())
    exact = as_vector([sin(2 * x + y * (1 + t)), exp(cos(pi * x) * cos(t)) * cos(pi * y)])
    v, k = TestFunction(W), 0.1 + 0.05 * sin(3 * t + x)

    def terms(c):
        return inner(Dt(c), v) + c[0] * c[1] ** 2 * (v[0] - v[1]) + c[0].dx(1) * v[0]

    F = (terms(w) - terms(exact) + k * inner(grad(w), grad(v))) * dx(degree=4)
    F += inner(div(k * grad(exact)), v) * dx(degree=4)
    problem = dd.Problem(F, w, t, DirichletBC(W.sub(0), exact[0], "on_boundary"))
    w.interpolate(exact)
    dd.TimeStepper(problem, method, parts, dt=0.25 / steps).run(0.25)
    return sqrt(assemble(inner(w - exact, w - exact) * dx(scheme="KMV", degree=1)))


@pytest.mark.parallel([1, 2])
def test_semilinear_system_on_an_unstructured_mesh_with_cross_points():
    errors = []
    for size, steps in ((0.1, 2), (0.05, 4)):
        mesh = unstructured(2, size)
        W, parts = VectorFunctionSpace(mesh, "CG", 1), dd.Decomposition.partition(mesh, 5)
        errors.append(two_species_error(W, dd.InterfaceSystem(), parts, steps))
    assert orders(errors)[0] > 1.8


@pytest.mark.slow
def test_semilinear_system_by_differences():
    errors, method = [], dd.InterfaceSystem(dd.SBP(4, 3), 4)
    for cells in (24, 48):
        mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
        W, parts = VectorFunctionSpace(mesh, "CG", 1), dd.Decomposition.boxes(mesh, (2, 2))
        errors.append(two_species_error(W, method, parts, 2))
    assert orders(errors)[0] > 2.9
