"""The default method on the ranks' parts of the mesh, and on the user's subdomains."""

import numpy as np
import pytest
from firedrake import *
from support import lumped

import fe_dd as dd
from fe_dd import Dt


@pytest.fixture(scope="module")
def mesh():
    return UnitSquareMesh(150, 150)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("wind", [0, 0.1])
def test_subdomains_are_the_blocks_and_cost_few_iterations(mesh, wind):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    u, v, t, runs = Function(V), TestFunction(V), Constant(0.0), []
    F = Dt(u) * v * lumped + (0.005 * inner(grad(u), grad(v)) + Constant(wind) * u.dx(1) * v) * dx
    for parts in (None, dd.Decomposition.layers(mesh, 5)):
        u.interpolate(cos(3 * pi * x)), t.assign(0)
        (stepper := dd.TimeStepper(dd.Problem(F, u, t), None, parts)).run(1)
        assert errornorm(np.exp(-0.045 * np.pi**2) * cos(3 * pi * x), u) < 5e-4
        runs.append(stepper.stats)
    assert runs[1].block_sizes == pytest.approx([151 * 30] * 5, abs=302)
    assert sum(runs[1].block_sizes) == V.dim()
    assert 0 < runs[1].linear_iterations <= 1.25 * runs[0].linear_iterations


@pytest.mark.parallel([1, 2])
def test_a_coolant_that_touches_every_node_keeps_the_subdomains(mesh):
    w, t = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)), Constant(0.0)
    (T, coolant), (v, r) = split(w), TestFunctions(w.function_space())
    F = (Dt(T) * v + 3 * Dt(coolant) * r + (T - coolant) * (v - r)) * lumped
    F += 0.005 * inner(grad(T), grad(v)) * dx
    w.sub(0).interpolate(2 * SpatialCoordinate(mesh)[0])
    (stepper := dd.TimeStepper(dd.Problem(F, w, t), None, dd.Decomposition.layers(mesh, 3))).run(1)
    assert float(w.sub(1)) == pytest.approx((1 - np.exp(-4 / 3)) / 4, abs=1e-4)
    assert len(stepper.stats.block_sizes) == 3
