"""What may be in the form, and how it may be written."""

import numpy as np
import pytest
from firedrake import *
from methods.explicit_flux.mixed import (
    errors_in_time,
    mesh_of,
    midpoint,
    spaces,
    subdomains,
    unsplit_scalars,
)
from support import by_position, distance, lumped, orders

import fe_dd as dd
from fe_dd import Dt


def line(cells=200, periodic=False):
    mesh = (PeriodicUnitIntervalMesh if periodic else UnitIntervalMesh)(cells)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0)
    u = Function(W)
    u.sub(1).interpolate(sin(2 * pi * SpatialCoordinate(mesh)[0]))
    return u, Constant(0.0), *split(u), *TestFunctions(W), dd.Decomposition.boxes(mesh, (3,))


def assert_order(problem, parts, method, order, steps=(20, 40), until=0.02):
    reference = unsplit_scalars(problem, until, 4 * steps[-1])
    errors = errors_in_time(problem, parts, method, steps, until, reference)
    assert orders(errors)[0] > order - 0.15


def two_species(mesh, rule=lumped):
    """Each reacts with the other, and the first diffuses faster as time goes on."""
    Q, P, _ = spaces(mesh)
    u, t = Function(Q * P * Q * P), Constant(0.0)
    (q, a, r, b), (w, v, z, y) = split(u), TestFunctions(u.function_space())
    F = (inner(q / (1 + 20 * t), w) + inner(4 * r, z)) * rule + (
        -a * div(w)
        - b * div(z)
        + (Dt(a) + div(q) + 9 * a * b**2) * v
        + (Dt(b) + div(r) - 9 * a * b**2 + 5 * b) * y
    ) * midpoint
    shape = np.prod([sin(pi * x) for x in SpatialCoordinate(mesh)])
    u.sub(1).interpolate(shape), u.sub(3).interpolate(shape)
    return dd.Problem(F, u, t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "options", "order"),
    [
        (lumped, {}, 1),
        (lumped, {"kernel_order": 4, "time_order": 2}, 2),
        (dx, {}, 1),
    ],
)
def test_two_reacting_species_with_a_coefficient_in_time(rule, options, order):
    mesh = UnitIntervalMesh(300)
    assert_order(
        two_species(mesh, rule), subdomains(mesh), dd.ExplicitFlux(**options), order, (12, 24)
    )


@pytest.mark.parallel(3)
def test_two_species_do_not_depend_on_the_ranks():
    ends = []
    for alone in (False, True):
        problem = two_species(mesh := mesh_of("interval", alone))
        dd.TimeStepper(problem, dd.ExplicitFlux(), subdomains(mesh), dt=1e-3).run(0.005)
        ends.append(by_position(problem.u.sub(3)))
    assert abs(ends[0] - ends[1]).max() < 1e-9


@pytest.mark.slow
def test_nonlinear_diffusion():
    u, t, q, p, w, v, parts = line()
    F = q / (1 + p**2) * w * lumped + (-p * w.dx(0) + (Dt(p) + q.dx(0)) * v) * midpoint
    assert_order(dd.Problem(F, u, t), parts, dd.ExplicitFlux(), 1)


def test_advection_on_a_periodic_mesh():
    u, t, q, p, w, v, parts = line(periodic=True)
    b = Constant(8.0)
    F = (q - b * p) * w * lumped + (-p * w.dx(0) + (Dt(p) + q.dx(0)) * v) * midpoint
    assert_order(problem := dd.Problem(F, u, t), parts, dd.ExplicitFlux(), 1)
    b.assign(100)
    with pytest.raises(dd.FeDDError, match=r"advection dominates .* dt <= 9.9e-05"):
        dd.TimeStepper(problem, dd.ExplicitFlux(), parts, dt=1e-3)


@pytest.mark.parametrize("rule", [lumped, dx])
def test_signs_scales_and_order_of_fields_do_not_matter(rule):
    u, t, _, _, _, _, parts = line(30)
    (Q, P), start, ends = u.function_space(), u.sub(1).copy(deepcopy=True), []
    first, second, sense = Constant(1.0), Constant(1.0), Constant(1.0)
    for order, factors in ((1, (1, 1, 1)), (-1, (-3, 1, 1)), (-1, (1, -2, 1)), (-1, (1, 1, -1))):
        u = Function(MixedFunctionSpace([Q, P][::order]))
        (q, p), (w, v) = split(u)[::order], TestFunctions(u.function_space())[::order]
        scalar = u.subfunctions[::order][1].assign(start)
        for constant, value in zip((t, first, second, sense), (0, *factors), strict=True):
            constant.assign(value)
        F = first * sense * q * w * rule
        F += (second * (Dt(p) + sense * q.dx(0)) * v - first * p * w.dx(0)) * midpoint
        dd.TimeStepper(dd.Problem(F, u, t), dd.ExplicitFlux(), parts, dt=2e-3).run(0.02)
        ends.append(scalar.copy(deepcopy=True))
    assert max(distance(ends[0], end) for end in ends) < 1e-12
    assert distance(ends[0], start) > 0.4


def test_flux_and_value_on_the_boundary_follow_time():
    u, t, q, p, w, v, parts = line(100)
    x = SpatialCoordinate(parts.mesh)[0]
    exact = exp(-4 * t) * sin(2 * x + 1)
    F = q * w * lumped + (-p * w.dx(0) + (Dt(p) + q.dx(0)) * v) * midpoint + exact * w * ds(2)
    bc = DirichletBC(u.function_space().sub(0), -exact.dx(0), 1)
    u.sub(1).interpolate(exact)
    method = dd.ExplicitFlux(kernel_order=4, time_order=2)
    dd.TimeStepper(dd.Problem(F, u, t, bc), method, parts, dt=1e-3).run(0.2)
    assert distance(u.sub(1), Function(u.function_space()[1]).interpolate(exact)) < 1e-4
    assert distance(u.sub(0), Function(u.function_space()[0]).interpolate(-exact.dx(0))) < 2e-4


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda q, p, w, v: jump(p) * jump(v) * dS, "on dS.*Theta"),
        (lambda q, p, w, v: Dt(q) * w * midpoint, "Dt on a flux.*Theta"),
        (lambda q, p, w, v: 2 * p * w.dx(0) * midpoint, "positive, finite diffusivity"),
    ],
)
def test_other_terms_are_refused(extra, cause):
    u, t, q, p, w, v, parts = line(30)
    F = q * w * lumped + (-p * w.dx(0) + (Dt(p) + q.dx(0)) * v) * midpoint + extra(q, p, w, v)
    with pytest.raises(dd.FeDDError, match=cause):
        dd.TimeStepper(dd.Problem(F, u, t), dd.ExplicitFlux(), parts, dt=1e-3)


def test_cross_diffusion_is_refused():
    u, t, *_, parts = line(30)
    u = Function(u.function_space() * u.function_space())
    (q, a, r, b), (w, v, z, y) = split(u), TestFunctions(u.function_space())
    F = (q * w + r * z - (a + b / 2) * w.dx(0) - b * z.dx(0)) * dx
    F += ((Dt(a) + q.dx(0)) * v + (Dt(b) + r.dx(0)) * y) * dx
    with pytest.raises(dd.FeDDError, match=r"cross-diffusion.*Theta"):
        dd.TimeStepper(dd.Problem(F, u, t), dd.ExplicitFlux(), parts, dt=1e-3)


@pytest.mark.parametrize("elements", [[("CG", 1)], [("DG", 1)], [("RT", 2), ("DG", 1)]])
def test_other_spaces_are_refused(elements):
    mesh = mesh_of("triangles")
    u = Function(MixedFunctionSpace([FunctionSpace(mesh, *element) for element in elements]))
    problem = dd.Problem(inner(Dt(u), TestFunction(u.function_space())) * dx, u, Constant(0.0))
    with pytest.raises(dd.FeDDError, match=r"lowest-order Raviart-Thomas.*Theta"):
        dd.TimeStepper(problem, dd.ExplicitFlux(), subdomains(mesh), dt=1e-3)
