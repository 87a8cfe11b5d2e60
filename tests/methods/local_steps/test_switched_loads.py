"""A load that switches, pulses or jumps shortens the steps only where it acts."""

import numpy as np
import pytest
from firedrake import *
from local_cases import NESTED, Case, heated, plate, rod, torch
from support import CHECKOUT, lumped, on_ranks

import fe_dd as dd
from fe_dd import Dt

POWERS = {  # with the integral of each up to 100 s
    "switched": (lambda t: conditional(t >= 0, 1, 0) + conditional(And(t > 31, t < 77), 2, 0), 192),
    "pulse train": (lambda t: conditional(sin(pi * t / 2) > 0, 2, 0), 100),
    "waves": (lambda t: sin(pi * t / 2) ** 4, 37.5),
    "one flash": (lambda t: 1e5 * exp(-(((t - 61.3) / 1e-3) ** 2)), 100 * np.pi**0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *on_ranks([1, 2], "switched", name="switched"),
        pytest.param("pulse train", marks=pytest.mark.slow),
        "waves",
        "one flash",
    ],
)
def test_the_long_steps_pass_over_it_and_all_its_heat_arrives(name):
    # The many short steps of a pulse pay only on a larger mesh.
    V = plate() if name == "switched" else rod(20_000, 5.0)
    (power, integral), t, x = POWERS[name], Constant(0.0), SpatialCoordinate(V.mesh())
    gap = x - as_vector([0.3, 0.4][: len(x)])
    T = Function(V).interpolate(293 + x[0])
    spot = Function(V).interpolate(conditional(dot(gap, gap) < 0.04**2, 1, 0))
    case, times = heated(T, t, 1e7 * power(t) * spot), [50.5, 100.0]
    assert case.error(case.values(dd.RationalKrylov(), 1e-5, times), 1e-3, times) < 1e-3
    stats, given = case.last.stats, 1e7 * integral * assemble(spot * lumped)
    assert 3.6e6 * assemble((T - case.start) * lumped) == pytest.approx(given, rel=3e-4)
    assert stats.steps < min(25, stats.details["local steps"])


@pytest.mark.parallel([1, 2])
def test_a_wire_that_is_switched_on_gets_a_patch_inside_a_patch_and_all_its_heat_arrives():
    V, t, times = rod(NESTED), Constant(0.0), [50.5, 52.0, 60.0, 100.0]
    (x,) = SpatialCoordinate(V.mesh())
    wire = Function(V).interpolate(conditional(abs(x - 0.4) < 1e-3, 1e8, 0))
    # With an offset of 293, the round-off in the row sums of A alone would lose 1e-9 of the heat.
    case = heated(Function(V).interpolate(x), t, conditional(t > 50, 1, 0) * wire)
    if COMM_WORLD.size > 1:  # The parallel direct solver is very slow on a long rod.
        case.solver = {"pc_type": "redundant"}
    assert case.error(case.values(dd.RationalKrylov(), 1e-4, times), 1e-2, times) < 1e-2
    assert max(case.levels) > 2
    stored = 3.6e6 * assemble((case.u - case.start) * lumped)
    assert stored == pytest.approx(50 * assemble(wire * lumped), rel=1e-9)


@pytest.mark.slow
def test_a_spot_that_hops_along_a_table_brings_all_its_heat():
    t, (x, y) = Constant(0.0), SpatialCoordinate(plate().mesh())
    places, hops = 0.2 + 0.6 * (0.618 * np.arange(21) % 1), 5.0 * np.arange(21)
    centre = dd.Table(hops, places, kind="previous")
    heat = 1e8 * exp(-((x - centre(t)) ** 2 + (y - 0.5) ** 2) / 0.03**2)
    case = heated(Function(plate()).interpolate(293 + x), t, heat)
    assert case.error(case.values(dd.BDF(), 1e-4, [99.0]), 1e-2, [99.0]) < 1e-2
    assert case.last.stats.steps < 20 < case.last.stats.details["local steps"]


@pytest.mark.slow
def test_a_beam_whose_absorption_depends_on_u_is_followed_on_curved_cells():
    mesh, _ = dd.read_mesh(CHECKOUT / "meshes" / "annulus.geo", size=0.08)
    V, x, t = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0.0)
    T, v = Function(V).interpolate(300 + x[0]), TestFunction(V)
    radius = assemble(sqrt(dot(x, x)) * dx(degree=4)) / assemble(1 * dx(mesh))
    gap = x - Constant(radius) * as_vector([cos(t / 100), sin(t / 100)])
    heat = (0.3 + T / 4000) * 2e8 * exp(-dot(gap, gap) / 0.08**2)
    F = (3.6e6 * Dt(T) * v + 45 * inner(grad(T), grad(v))) * dx(degree=4)
    case = Case(F + (5e-6 * (T**4 - 300**4) - heat) * v * dx(degree=4), T, t)
    assert mesh.coordinates.ufl_element().degree() > 1
    assert case.error(case.values(dd.BDF(), 1e-4, [60.0]), 1e-2, [60.0]) < 1e-2
    assert case.last.stats.details["work saved"] > 0.5


@pytest.mark.parallel([1, 2])
def test_the_subdomains_of_a_decomposition_serve_as_patches():
    case = torch()
    parts = dd.Decomposition.boxes(case.problem.mesh, (4, 4))
    assert case.error(case.exact[:1], 1e-3, case.times[:1], parts) < 1e-3
    lengths = case.last.fields[-1]
    # All of the torch's box takes shorter steps than the far corner, even away from the torch.
    points = [(0.04, 0.46), (0.21, 0.46), (0.9, 0.9)]
    *inside, far = PointEvaluator(case.problem.mesh, points).evaluate(lengths)
    assert max(inside) < 0.51 * far
