"""Published values and orders of convergence."""

import runpy

import numpy as np
import pytest
from firedrake import *
from methods.explicit_flux.mixed import Darcy, errors_in_time, mesh_of, subdomains, unsplit_scalars
from support import CHECKOUT, distance, orders, unstructured

import fe_dd as dd


def error_at_a_tenth(model, method, boxes, dt, exact, source):
    """The L2 error at the cell centres, with `source(t)` set before each step."""
    model.p.dat.data[:] = exact(0)
    model.t.assign(0)
    stepper = model.stepper(method, dd.Decomposition.boxes(model.mesh, boxes), dt=dt)
    for t in dt * np.arange(1, round(0.1 / dt) + 1):
        model.f.dat.data[:] = source(t) / np.cos(3 * t)
        stepper.step()
    return np.sqrt(model.volumes @ (model.p.dat.data_ro - exact(0.1)) ** 2)


def second_example(mesh, method, dt):
    x, y = (model := Darcy(mesh)).centres.T
    shape, wave = x**3 * (1 - x) ** 2, 100 * np.cos(2 * np.pi * y)
    bend = 6 * x - 24 * x**2 + 20 * x**3 - 4 * np.pi**2 * shape
    return error_at_a_tenth(
        model, method, (2, 1), dt, lambda t: t * shape * wave, lambda t: (shape - t * bend) * wave
    )


@pytest.mark.parametrize(("cells", "expected"), [(20, 25.95e-4), (40, 4.587e-4)])
def test_table_3(cells, expected):
    """As an independent finite-difference program gives it. Printed: 24.2 and 4.45."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    with pytest.warns(dd.FeDDWarning, match="above the bound"):
        error = second_example(mesh, dd.ExplicitFlux(3 / cells), 4 / cells**2)
    assert error == pytest.approx(expected, rel=1e-3)


def test_second_order_on_a_graded_grid():
    errors = []
    for cells in (20, 40, 80):
        x = (mesh := UnitSquareMesh(cells, cells, quadrilateral=True)).coordinates.dat.data[:, 0]
        x[:] = np.interp(x, [0, 0.25, 1], [0, 0.5, 1])
        errors.append(second_example(mesh, dd.ExplicitFlux(), 4 / cells**2))
    assert (orders(errors) > 1.9).all()


@pytest.mark.parametrize("harmonic", [False, True])
def test_table_5(harmonic):
    model = Darcy(ExtrudedMesh(UnitSquareMesh(20, 20, quadrilateral=True), 20))
    x, rates, decay = model.centres, np.array([2, 3, 1]), 2 * np.pi**2
    growth, shape = 0.005 * np.exp(x @ rates), np.cos(np.pi * x).prod(axis=1)
    model.resistivity.dat.data[:] /= (a := 0.005 + growth)[:, None, None]
    source = (3 * np.pi**2 * a + np.pi * growth * (np.tan(np.pi * x) @ rates) - decay) * shape
    fields = [lambda t, f=f: np.exp(-decay * t) * f for f in (shape, source)]
    for boxes, published in (((2, 2, 2), 1.06e-2), ((4, 4, 2), 1.03e-2)):
        method = dd.ExplicitFlux(0.2, harmonic=harmonic)
        error = error_at_a_tenth(model, method, boxes, 0.005, *fields)
        assert error == pytest.approx(published, rel=0.03 if harmonic else 0.01)


def cosine(model):
    model.p.dat.data[:] = np.cos(np.pi * model.centres).prod(axis=1)
    return model


@pytest.mark.parametrize("kernel_order", [2, 4])
def test_order_of_the_kernel(kernel_order):
    model, errors = cosine(Darcy(UnitIntervalMesh(320))), []
    halves = dd.Decomposition.boxes(model.mesh, (2,))
    for H in (0.2, 0.1):
        end = model.solve(dd.ExplicitFlux(H, kernel_order), halves, dt=1e-6, until=1e-6)
        middle = np.argmin(abs(model.mesh.coordinates.dat.data_ro - 0.5))
        errors.append(abs(end.sub(0).dat.data_ro.ravel()[middle] - np.pi))
    assert orders(errors)[0] == pytest.approx(kernel_order, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "options", "order"),
    [
        (None, {}, 1),
        (None, {"time_order": 2}, 1.5),
        (None, {"time_order": 2, "kernel_order": 4}, 2),
        (dx, {}, 1),
        (dx, {"time_order": 2}, 1.5),
    ],
)
def test_order_in_time(rule, options, order):
    model = cosine(Darcy(UnitIntervalMesh(1000), rule=rule))
    reference = unsplit_scalars(model.problem, 0.1, 2000)
    parts, method = dd.Decomposition.boxes(model.mesh, (2,)), dd.ExplicitFlux(**options)
    errors = errors_in_time(model.problem, parts, method, (160, 320), 0.1, reference)
    assert (orders(errors) > order - 0.15).all()


def test_second_order_on_triangles_with_jagged_interfaces():
    errors = []
    for size in (0.04, 0.02):
        model = cosine(Darcy(unstructured(2, size)))
        end = model.solve(dd.ExplicitFlux(), dt=size**2 / 2, until=0.05)
        miss = end.sub(1).dat.data_ro - np.exp(-0.1 * np.pi**2) * model.p.dat.data_ro
        errors.append(np.sqrt(model.volumes @ miss**2))
    assert (orders(errors) > 1.8).all()


@pytest.mark.parametrize("rule", [None, dx])
def test_a_step_across_the_interface_is_as_good_as_unsplit(rule):
    model = Darcy(UnitIntervalMesh(400), rule=rule)
    model.p.dat.data[:] = model.is_left
    halves = dd.Decomposition.boxes(model.mesh, (2,))
    fine = model.solve(dd.Theta(1.0), dt=2e-5, until=0.01).sub(1)
    ours, unsplit = (
        distance(model.solve(method, halves, dt=1e-3, until=0.01).sub(1), fine)
        for method in (dd.ExplicitFlux(), dd.Theta(1.0))
    )
    assert ours < 2 * unsplit


def test_aquifer_is_within_twice_the_unsplit_error():
    aquifer = runpy.run_path(str(CHECKOUT / "forms" / "aquifer.py"))
    mesh, tags = dd.read_mesh(aquifer["MESH"])
    problem, parts = aquifer["problem"](mesh, tags), dd.Decomposition.from_tags(mesh)
    reference = unsplit_scalars(problem, 0.5, 400)
    ours, unsplit = (
        errors_in_time(problem, parts, method, (50, 100), 0.5, reference)
        for method in (aquifer["METHOD"], dd.Theta(1.0))
    )
    assert (np.divide(ours, unsplit) < 2).all()
    assert orders(ours)[0] > 0.9


@pytest.mark.parametrize("kind", ["interval", "triangles"])
def test_one_subdomain_is_backward_euler(kind):
    model = Darcy(mesh_of(kind)).roughen()
    whole = dd.Decomposition.boxes(model.mesh, (1,) * len(model.x))
    ours = model.solve(dd.ExplicitFlux(), whole, dt=0.01, until=0.035)
    assert distance(ours, model.solve(dd.Theta(1.0), dt=0.01, until=0.035)) < 1e-11


def test_short_steps_keep_second_order():
    model = cosine(Darcy(UnitIntervalMesh(600)))
    (reference,) = unsplit_scalars(model.problem, 0.1, 1000)
    method, parts = dd.ExplicitFlux(kernel_order=4, time_order=2), subdomains(model.mesh)
    plain = errors_in_time(model.problem, parts, method, (100,), 0.1, [reference])[0]
    stepper = model.stepper(method, parts, dt=1e-3)
    for t in (*np.arange(1, 20) * 0.0050001, 0.0983, 0.1):
        stepper.run(t)
    assert abs(model.p.dat.data_ro - reference).max() < 1.5 * plain
