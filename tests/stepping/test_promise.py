"""The error of a run stays below 10 rtol of each field's spread."""

import numpy as np
import pytest
from firedrake import *
from local_cases import NESTED, weld
from methods.explicit_flux.mixed import Darcy, mesh_of, subdomains
from rods import quench, tracer
from support import Heat, disc, distance, on_ranks, unstructured

import fe_dd as dd
from fe_dd import Dt

FAMILIES = [
    dd.Theta(),
    dd.DouglasKim(),
    dd.RKC(),
    dd.ETD(),
    dd.Schwarz(dd.SBP(4, 3)),
    dd.SBP(4, 3),
    dd.SequentialSplitting("reaction", strang=True),
    dd.IterativeSplitting(scheme=dd.Theta()),
]
VARIANTS = [
    dd.Theta(1.0),
    dd.DouglasGunn(),
    dd.Schwarz(dd.ETD(), window=2),
    dd.Schwarz(dd.Theta(damping=2), iterations=1),
    dd.SequentialSplitting("reaction"),
]
LOOSE, USUAL, TIGHT = 3e-2, 3e-3, 3e-4
slow = pytest.mark.slow


def name(value):
    return getattr(value, "__name__", type(value).__name__)


def test_no_method_is_left_out():
    elsewhere = dd.BDF, dd.RationalKrylov, dd.LocalSteps, dd.ExplicitFlux, dd.InterfaceSystem
    methods = {one for one in (getattr(dd, name) for name in dd.__all__) if hasattr(one, "build")}
    assert methods == {dd.Method, *map(type, FAMILIES + VARIANTS), *elsewhere}


@pytest.mark.quick_sample(2)
@pytest.mark.parametrize(
    ("rod", "method", "runs"),
    [
        *on_ranks([1, 2], quench, None, "RationalKrylov()"),
        *on_ranks([1], quench, dd.BDF(), "BDF()", name="quench-BDF"),
        *on_ranks([1, 2], tracer, None, "BDF()"),
    ],
)
def test_the_default_keeps_it_from_loose_to_tight(rod, method, runs):
    steps = []
    for rtol in (1e-2, 1e-5, 1e-8):
        assert rod().error(method, rtol=rtol) <= 10 * rtol
        assert rod().last.stats.method == runs
        steps.append(rod().last.stats.steps)
    assert steps[2] < steps[1] * 1000 ** (1 / 4)  # it stays of high order


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("method", FAMILIES, ids=name)
@pytest.mark.parametrize(
    ("rod", "rtol"),
    [
        *on_ranks([1, 2], quench, LOOSE, name="quench-loose"),
        (quench, USUAL),
        pytest.param(quench, TIGHT, marks=slow),
        pytest.param(tracer, USUAL, marks=slow),
    ],
)
def test_every_family_keeps_it(rod, rtol, method):
    assert rod().error(method, rtol=rtol) <= 10 * rtol


@pytest.mark.parametrize("method", VARIANTS, ids=name)
@pytest.mark.parametrize(
    ("rod", "rtol"),
    [(quench, LOOSE), *(pytest.param(rod, USUAL, marks=slow) for rod in (quench, tracer))],
)
def test_variants_of_lower_order_keep_it(rod, rtol, method):
    assert rod().error(method, rtol=rtol) <= 10 * rtol


@pytest.mark.parametrize("method", [None, dd.BDF(), dd.DouglasKim()], ids=name)
def test_it_holds_on_an_unstructured_mesh(method):
    mesh = unstructured(2, 1 / 16)
    heat = Heat(mesh, k=0.1, f=1.0, g=1.0, start=disc(mesh))
    exact = heat.solve(dd.SBP(8), dt=0.005, until=0.5)
    parts = dd.Decomposition.layers(mesh, 2) if isinstance(method, dd.DouglasKim) else None
    for rtol in (LOOSE, USUAL if parts else TIGHT):
        assert distance(heat.solve(method, parts, dt=None, until=0.5, rtol=rtol), exact) < 10 * rtol


@pytest.mark.parametrize("rtol", [LOOSE, pytest.param(TIGHT, marks=slow)])
def test_local_steps_keep_it_in_patches(rtol):
    case = weld(4000)
    assert case.error(case.exact, rtol, case.times) <= 10 * rtol
    assert case.last.stats.details["work saved"] > 0.5


@pytest.mark.slow
def test_local_steps_keep_it_in_patches_inside_patches():
    case = weld(NESTED)
    assert case.error(case.exact[:4], 1e-3, case.times[:4]) <= 10 * 1e-3
    assert max(case.levels) > 2


def river():
    """A grid in SI units, with a head on one side that jumps at the start and then swings."""
    mesh = RectangleMesh(16, 4, 100.0, 25.0, quadrilateral=True)
    W = FunctionSpace(mesh, "RTCF", 1) * FunctionSpace(mesh, "DQ", 0)
    u, t, n = Function(W), Constant(0.0), FacetNormal(mesh)
    (q, p), (w, v) = split(u), TestFunctions(W)
    F = (1e4 * dot(q, w) - p * div(w) + (1e-4 * Dt(p) + div(q)) * v) * dx(scheme="KMV", degree=1)
    F += (1 + sin(t / 1000)) * dot(w, n) * ds(1)
    return dd.Problem(F, u, t), dd.Decomposition.layers(mesh, 2), 3000, "average"


def mound():
    """It is smooth, so that the steps are long and the average reaches over several cells."""
    darcy = Darcy(mesh_of("interval"), closed=False)
    darcy.p.dat.data[:] = np.sin(np.pi * darcy.centres[:, 0])
    return darcy.problem, subdomains(darcy.mesh), 0.1, "average"


def rain():
    """The flux grows from zero, so its lag on the interfaces is at first as large as its spread."""
    darcy = Darcy(mesh_of("triangles"), closed=False)
    darcy.f.dat.data[:] = darcy.centres[:, 0] < 0.45
    return darcy.problem, subdomains(darcy.mesh), 0.05, "correction"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "time_order", "rtol"),
    [
        *on_ranks([1, 2], rain, 2, LOOSE),
        (river, 1, LOOSE),
        (mound, 2, LOOSE),
        pytest.param(rain, 1, LOOSE, marks=slow),
        pytest.param(river, 2, TIGHT, marks=slow),
    ],
)
def test_explicit_flux_keeps_it_in_the_flux_and_in_the_scalar(case, time_order, rtol):
    def gathered():
        return [np.concatenate(COMM_WORLD.allgather(x.ravel())) for x in problem.u.dat.data_ro]

    def fields(method, rtol):
        problem.u.assign(start), problem.t.assign(0)
        rows, stepper = [gathered()], dd.TimeStepper(problem, method, parts, rtol=rtol)
        stepper.run(end, times=4, callback=lambda _: rows.append(gathered()))
        return [np.array(field) for field in zip(*rows, strict=True)], stepper.stats

    problem, parts, end, rule = case()
    start = problem.u.copy(deepcopy=True)
    exact, _ = fields(dd.BDF(), rtol / 100)
    ours, stats = fields(dd.ExplicitFlux(time_order=time_order), rtol)
    assert stats.details["interface flux"] == rule
    for a, b in zip(ours, exact, strict=True):
        spreads = np.array([np.ptp(b[: n + 1]) for n in range(len(b))])
        assert (abs(a - b).max(axis=1) <= 10 * rtol * spreads).all()


@pytest.mark.parametrize(
    "rtol", [*on_ranks([1, 2], LOOSE, name="loose"), pytest.param(TIGHT, marks=slow)]
)
def test_the_interface_system_keeps_it_in_its_own_space(rtol):
    heat, method = Heat(unstructured(2, 1 / 16), k=0.1, f=1.0, g=1.0), dd.InterfaceSystem()
    parts = dd.Decomposition.from_tags(heat.mesh)
    exact = heat.solve(dd.InterfaceSystem(dd.SBP(6)), parts, dt=0.02, until=0.5)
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


def test_a_users_scheme_keeps_it():
    for rtol in (LOOSE, USUAL):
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


@pytest.mark.parametrize(("method", "rtol"), [(dd.BDF(), 1e-6), (dd.Theta(), 1e-5)])
def test_factors_serve_for_many_steps(method, rtol):
    quench().error(method, times=1, rtol=rtol)
    assert quench().last.stats.factorisations < quench().last.stats.steps / 3
