"""Published values and orders of convergence."""

import runpy

import numpy as np
import pytest
from firedrake import *
from methods.explicit_flux.mixed import Darcy, errors_in_time, mesh_of, subdomains, unsplit_scalars
from support import CHECKOUT, distance, orders, unstructured

import fe_dd as dd


@pytest.fixture(scope="module")
def paper():
    return runpy.run_path(str(CHECKOUT / "demos" / "papers" / "explicit_flux.py"))


def test_table_3_and_second_order_on_a_graded_grid(paper):
    unsplit = paper["square"](2, 1, 20)
    assert unsplit == pytest.approx((11.8, 0.777), rel=0.01)
    # Recomputed by an independent finite-difference program. Printed: 24.2 and 4.45.
    assert [paper["square"](2, 2, n)[0] for n in (20, 40)] == pytest.approx(
        [25.95, 4.587], rel=1e-3
    )
    assert (orders([paper["square"](2, 3, n) for n in (20, 40)]) > 2).all()


def test_table_5(paper):
    boxes = [(2, 2, 2), (4, 4, 2)]
    published = [paper["TABLE_5"][counts] for counts in boxes]
    assert list(paper["cube"](boxes)) == pytest.approx(published, rel=0.015)
    assert list(paper["cube"](boxes, harmonic=True)) == pytest.approx(published, rel=0.03)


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
