"""Large problems are solved by iteration, and no error estimate sees what that leaves."""

import pytest
from firedrake import *
from support import lumped

import fe_dd as dd
from fe_dd import Dt


@pytest.mark.slow
def test_long_steps_beside_fast_traps_lose_no_hydrogen():
    V = VectorFunctionSpace(mesh := SquareMesh(105, 105, 1e-3), "CG", 1)
    u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    source = 1e3 * exp(-((x - 4e-4) ** 2 + (y - 5e-4) ** 2) / 1e-10) * v[0] * lumped
    capture = 1e5 * u[0] * (2 - u[1]) - 1e4 * u[1]
    F = (inner(Dt(u), v) + capture * (v[0] - v[1])) * lumped - source
    F += 1e-8 * inner(grad(u[0]), grad(v[0])) * dx
    (stepper := dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), rtol=1e-2)).run(20)
    assert stepper.stats.linear_iterations > stepper.stats.details["Newton iterations"]
    given = 20 * assemble(replace(source, {v: as_vector([1, 1])}))
    assert assemble((u[0] + u[1]) * dx) == pytest.approx(given, rel=2e-3)


def test_noise_in_a_flux_does_not_shorten_the_steps():
    mesh = UnitSquareMesh(150, 150, quadrilateral=True)
    W = FunctionSpace(mesh, "RTCF", 1) * FunctionSpace(mesh, "DQ", 0)
    u, (w, v), (x, y) = Function(W), TestFunctions(W), SpatialCoordinate(mesh)
    (q, p), mode = split(u), sin(pi * x) * sin(pi * y)
    u.sub(1).interpolate(mode)
    F = ((Dt(p) + div(q)) * v - p * div(w)) * dx + dot(q, w) * dx(scheme="KMV", degree=1)
    (stepper := dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), rtol=3e-2)).run(0.1)
    assert stepper.stats.steps < 30 < stepper.stats.linear_iterations
    assert errornorm(exp(-0.2 * pi**2) * mode, u.sub(1)) < 0.005
