"""Controls in every kind of term."""

import tempfile
from pathlib import Path

import pytest
from adjoint.fitting import assert_gradient, dx2
from firedrake import *
from support import EAST, LEFT, RIGHT, WEST, lumped, on_ranks, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.terms import nodal_term

CRANK_NICOLSON, DEFAULT = {"method": dd.Theta(), "dt": 0.05}, {"rtol": 1e-2}
pytestmark = pytest.mark.filterwarnings("ignore:(dt = |.*ring)")


def number(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def scalar():
    V = FunctionSpace(mesh := unstructured(2, 1 / 6), "CG", 1)
    x, y = SpatialCoordinate(mesh)
    u, v = Function(V).interpolate(1 + x * y), TestFunction(V)
    return mesh, u, v, Constant(0.0), Function(V).interpolate(1 + x), inner(grad(u), grad(v)) * dx2


def capacity():
    _, u, v, t, m, flow = scalar()
    return dd.Problem((m + t * u**2) * Dt(u) * v * dx2 + flow + m * u**4 * v * ds(EAST), u, t), [m]


def moving_coefficients():
    _, u, v, t, m, flow = scalar()
    return dd.Problem((Dt((1 + t * m) * u) + sin(t * m) * u) * v * dx2 + flow, u, t), [m]


def switched_storage():
    mesh, u, v, t, m, flow = scalar()
    later = number(mesh, 3.0)
    return dd.Problem(Dt(conditional(t < 0.07, m, later) * u**2) * v * dx2 + flow, u, t), [m, later]


def wells():
    mesh, u, v, t, m, flow = scalar()
    points = VertexOnlyMesh(mesh, [(0.3, 0.4), (0.8, 0.7)])
    P, size = FunctionSpace(points, "DG", 0), number(mesh, 2.0)
    rates, w = Function(P).assign(1.5), TestFunction(P)
    F = Dt(u) * v * dx2 + flow + size * (1 + t) * assemble(m * v * dx2)
    F += interpolate(v, t * rates * w * dx(points))
    F += interpolate(v, interpolate(m, P) * interpolate(u, P) ** 2 * w * dx(points))
    return dd.Problem(F, u, t), [m, rates, size]


def interpolation():
    mesh, u, v, t, m, flow = scalar()
    cells, size = FunctionSpace(mesh, "DG", 0), number(mesh, 2.0)
    return dd.Problem((Dt(u) + interpolate(size * m * u, cells)) * v * dx2 + flow, u, t), [m, size]


def restricted():
    mesh, start, _, t, m, _ = scalar()
    V = RestrictedFunctionSpace(start.function_space(), [WEST])
    u, v, size = Function(V).interpolate(start), TestFunction(V), number(mesh, 2.0)
    F = (Dt(u) * v + m * inner(grad(u), grad(v))) * dx2
    return dd.Problem(F, u, t, DirichletBC(V, size * m * (1 + t), WEST)), [m, size]


def darcy():
    mesh, start, _, t, m, _ = scalar()
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    u, inflow = Function(W), number(mesh, 40.0)
    u.sub(1).interpolate(start * m)
    (q, p), (w, v) = split(u), TestFunctions(W)
    F = (dot(q, w) / (m + p**2) - p * div(w) + (Dt(p) + div(q)) * v) * dx2
    bc = DirichletBC(W.sub(0), as_vector([inflow * (1 + t), 0]), WEST)
    return dd.Problem(F, u, t, bc), [m, inflow]


def species():
    mesh, start, _, t, m, _ = scalar()
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(V).interpolate(as_vector([start, m])), TestFunction(V)
    pair = Function(m.function_space() * m.function_space()).assign(0.5)
    rates = as_vector([pair.subfunctions[0] * u[0] * u[1] ** 2, -split(pair)[1] * u[0] ** 2])
    F = inner(Dt(u) + rates, v) * lumped + inner(grad(u), grad(v)) * dx2
    return dd.Problem(F, u, t, DirichletBC(V.sub(1), m**2, EAST)), [m, pair]


def stokes():
    mesh, *_, t, m, _ = scalar()
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    u, (w, v) = Function(W), TestFunctions(W)
    q, p = split(u)
    F = (inner(Dt(q), w) + m * inner(grad(q), grad(w)) - p * div(w) - div(q) * v) * dx2
    F -= m**2 * (1 + t) * w[1] * dx2
    null = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    return dd.Problem(F, u, t, DirichletBC(W.sub(0), 0, "on_boundary"), nullspace=null), [m]


def contact(kind):
    script = """SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
    MeshSize{:} = 0.4; MeshSize{5:8} = 0.3; Physical Surface(1) = {1}; Physical Surface(2) = {2};"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.geo").write_text(script)
        mesh, _ = dd.read_mesh(Path(folder, "a.geo"), split=[(LEFT, RIGHT)])
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, size = Function(V).interpolate(x * y), TestFunction(V), number(mesh, 2.0)
    k = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + x + y)
    law = {"flux": lambda a, b: size * k * (a**3 - b**3)} if kind == "law" else {}
    F = (Dt(u) * v + size * k * inner(grad(u), grad(v))) * dx2
    return dd.Problem(F, u, Constant(0.0), contacts=dd.Contact(LEFT, RIGHT, **law)), [k, size]


def radiating_gap():
    return contact("law")


def tie():
    return contact("tie")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options"),
    [
        *on_ranks([1], capacity, CRANK_NICOLSON),
        *on_ranks([1], capacity, DEFAULT, name="capacity-BDF"),
        *on_ranks([1], moving_coefficients, CRANK_NICOLSON),
        *on_ranks([1], switched_storage, CRANK_NICOLSON),
        *on_ranks([1], switched_storage, DEFAULT, name="switched-BDF"),
        *on_ranks([1, 2], wells, CRANK_NICOLSON),
        *on_ranks([1], interpolation, CRANK_NICOLSON),
        *on_ranks([1, 2], restricted, CRANK_NICOLSON),
        *on_ranks([1, 2], darcy, {"method": dd.Theta(0.7), "dt": 0.05}),
        *on_ranks([1], darcy, DEFAULT, name="darcy-BDF"),
        *on_ranks([1], species, CRANK_NICOLSON),
        *on_ranks([1], stokes, DEFAULT),
        *on_ranks([1, 2], radiating_gap, CRANK_NICOLSON),
        *on_ranks([1], tie, CRANK_NICOLSON),
    ],
)
def test_controls_in(case, options, monkeypatch):
    monkeypatch.setattr(nodal_term, "WORTH_A_KERNEL", 0)
    problem, controls = case()
    parts = []
    dd.TimeStepper(problem, **options).run(
        0.15,
        times=[1e-5, 0.1, 0.15],
        callback=lambda _: parts.append(assemble(inner(problem.u, problem.u) * dx2)),
    )
    assert_gradient(sum(parts), *controls)


def test_index_2_needs_a_method_that_gives_the_pressure_itself():
    with pytest.raises(dd.FeDDError, match=r"index 2.*Theta\(1\)"):
        dd.TimeStepper(stokes()[0], **CRANK_NICOLSON)
