"""The error of a run stays below 10 rtol of each field's spread."""

import numpy as np
import pytest
from firedrake import *
from rods import quench, tracer
from support import Heat, disc, distance, on_ranks, unstructured

import fe_dd as dd
from fe_dd import Dt

FAMILIES = [
    dd.Theta(),
    dd.DouglasKim(),
    dd.ETD(),
    dd.Schwarz(dd.SBP(4, 3)),
    dd.SBP(4, 3),
    dd.SequentialSplitting("reaction", strang=True),
    dd.IterativeSplitting(scheme=dd.Theta()),
    dd.LocalSteps(),
]
VARIANTS = [
    dd.Theta(1.0),
    dd.DouglasGunn(),
    dd.Schwarz(dd.ETD(), window=2),
    dd.Schwarz(dd.Theta(damping=2), iterations=1),
    dd.SequentialSplitting("reaction"),
]
TOLERANCES = 3e-2, 3e-3, 3e-4


def name(value):
    return getattr(value, "__name__", type(value).__name__)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    ("rod", "method"), [(quench, None), (quench, dd.BDF()), (tracer, None)], ids=name
)
def test_the_default_keeps_it_from_loose_to_tight(rod, method):
    steps = []
    for rtol in (1e-2, 1e-5, 1e-8):
        assert rod().error(method, rtol=rtol) <= 10 * rtol
        steps.append(rod().last.stats.steps)
    assert steps[2] < steps[1] * 1000 ** (1 / 4)  # it stays of high order


@pytest.mark.parametrize("method", FAMILIES, ids=name)
@pytest.mark.parametrize("rod", [*on_ranks([1, 3], quench), *on_ranks([1, 2], tracer)])
def test_every_family_keeps_it(rod, method):
    for rtol in TOLERANCES[: 1 if rod is tracer and COMM_WORLD.size > 1 else 3]:
        assert rod().error(method, rtol=rtol) <= 10 * rtol


@pytest.mark.parametrize("method", VARIANTS, ids=name)
@pytest.mark.parametrize("rod", [quench, tracer], ids=name)
def test_variants_of_lower_order_keep_it(rod, method):
    for rtol in TOLERANCES[:2]:
        assert rod().error(method, rtol=rtol) <= 10 * rtol


@pytest.mark.parametrize("method", [None, dd.BDF(), dd.DouglasKim()], ids=name)
def test_it_holds_on_an_unstructured_mesh(method):
    mesh = unstructured(2, 1 / 16)
    heat = Heat(mesh, k=0.1, f=1.0, g=1.0, start=disc(mesh))
    exact = heat.solve(dd.SBP(8), dt=0.005, until=0.5)
    parts = dd.Decomposition.layers(mesh, 2) if isinstance(method, dd.DouglasKim) else None
    for rtol in TOLERANCES:
        assert distance(heat.solve(method, parts, dt=None, until=0.5, rtol=rtol), exact) < 10 * rtol


def darcy():
    mesh = RectangleMesh(16, 4, 100.0, 25.0, quadrilateral=True)
    W = FunctionSpace(mesh, "RTCF", 1) * FunctionSpace(mesh, "DQ", 0)
    u, t, n = Function(W), Constant(0.0), FacetNormal(mesh)
    (q, p), (w, v) = split(u), TestFunctions(W)
    F = (1e4 * dot(q, w) - p * div(w) + (1e-4 * Dt(p) + div(q)) * v) * dx(scheme="KMV", degree=1)
    F += (1 + sin(t / 1000)) * dot(w, n) * ds(1)
    return dd.Problem(F, u, t)


@pytest.mark.parallel([1, 2, 3])
def test_explicit_flux_keeps_it_within_its_stability_limit():
    def head(method, *parts, **options):
        problem.u.assign(0), problem.t.assign(0)
        dd.TimeStepper(problem, method, *parts, **options).run(3000)
        return problem.u.sub(1).copy(deepcopy=True)

    problem = darcy()
    parts, exact = dd.Decomposition.layers(problem.mesh, 2), head(dd.SBP(8), dt=30)
    for rtol in TOLERANCES:
        assert distance(head(dd.ExplicitFlux(time_order=2), parts, rtol=rtol), exact) < 20 * rtol


@pytest.mark.parallel([1, 2, 3])
def test_the_interface_system_keeps_it_in_its_own_space():
    heat, method = Heat(unstructured(2, 1 / 16), k=0.1, f=1.0, g=1.0), dd.InterfaceSystem()
    parts = dd.Decomposition.from_tags(heat.mesh)
    exact = heat.solve(dd.InterfaceSystem(dd.SBP(6)), parts, dt=0.02, until=0.5)
    for rtol in TOLERANCES:
        assert distance(heat.solve(method, parts, dt=None, until=0.5, rtol=rtol), exact) < 10 * rtol


class Euler(dd.Scheme):
    """A user's own, with nothing but a step, and unstable if that is long."""

    is_unsplit = True

    def build(self, system, decomposition, dt):
        scheme = Euler()
        scheme.system = system
        return scheme

    def step(self, u, t, dt):
        system = self.system
        system.rate(u, t, change := system.zeros(), dt)
        u.axpy(1.0, change / system.mass.at(t).getDiagonal())
        u.array[system.boundary.dofs] = system.boundary.values(t + dt)


@pytest.mark.parallel([1, 2])
def test_a_users_scheme_keeps_it():
    for rtol in TOLERANCES[:2]:
        assert quench().error(Euler(), rtol=rtol) <= 10 * rtol


def test_atol_measures_each_node_by_its_own_size():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V).assign(1), TestFunction(V), Constant(0.0)
    problem = dd.Problem((Dt(u) + u + u**2) * v * dx, u, t)
    dd.TimeStepper(problem, rtol=1e-5, atol=1e-20).run(25)
    assert u.dat.data_ro == pytest.approx(1 / (2 * np.exp(25) - 1), rel=1e-3, abs=0)


def test_kelvin_and_celsius_take_the_same_steps():
    def steps(zero):
        V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
        u, v, t = Function(V).assign(zero + 20), TestFunction(V), Constant(0.0)
        F = (Dt(u) * v + inner(grad(u), grad(v))) * dx
        problem = dd.Problem(F, u, t, DirichletBC(V, Constant(zero + 21), 1))
        (stepper := dd.TimeStepper(problem, dd.BDF())).run(1)
        return stepper.stats.steps

    assert steps(0) == steps(273.15)


@pytest.mark.parametrize("method", [dd.BDF(), dd.Theta()], ids=name)
def test_factors_serve_for_many_steps(method):
    quench().error(method, times=1, rtol=1e-6)
    assert quench().last.stats.factorisations < quench().last.stats.steps / 3
