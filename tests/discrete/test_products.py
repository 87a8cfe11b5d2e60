"""Data that are stored as products g(t) f(x) mean what they mean to Firedrake."""

import numpy as np
import pytest
from firedrake import *
from support import backward_euler, distance
from ufl.classes import Sin
from ufl.domain import extract_unique_domain

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.expressions import nodal_program

EASTING = 5e5
pytestmark = pytest.mark.filterwarnings("ignore:.*too long for the data")


def rod(value, is_boundary=False):
    """The problem, and Firedrake's solution after three steps of 0.1."""
    mesh = IntervalMesh(8, EASTING, EASTING + 1)
    V, (X,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    value, rest = value(X, t), inner(grad(u), grad(v)) * dx
    bcs = [DirichletBC(V, value, "on_boundary")] if is_boundary else []
    rest = rest if is_boundary else rest - value * v * dx(degree=4)
    expected = backward_euler(lambda rate: rate * v * dx + rest, u, t, bcs, 0.1, 3)
    return dd.Problem(Dt(u) * v * dx + rest, u, t, bcs), expected


def quadratic(X):
    return Function(FunctionSpace(extract_unique_domain(X), "CG", 2)).interpolate(X - EASTING)


LOADS = {
    "power in map coordinates": lambda X, t: (X - (EASTING + t)) ** 4,
    "a power that comes late": lambda X, t: conditional(
        abs(t - 0.2) < 0.01, (X - (EASTING + t)) ** 2, 0
    ),
    "guard on a Constant": lambda X, t: conditional(Constant(-1) > 0, sqrt(t - 1) * X, t),
    "guard on a field": lambda X, t: conditional(t > 9, ln(EASTING - X), t),
    "max_value as a guard": lambda X, t: max_value(sqrt(t - 0.15), 0.1),
}
VALUES = {
    "guard in time": lambda X, t: conditional(t > 0.15, erf((X - EASTING) / sqrt(t - 0.15)), 0),
    "another space": lambda X, t: sin(t) * quadratic(X),
}


@pytest.mark.parametrize("name", LOADS | VALUES)
def test_data_keep_their_guards_and_digits(name):
    problem, expected = rod((LOADS | VALUES)[name], name in VALUES)
    dd.TimeStepper(problem, dd.Theta(1.0), dt=0.1).run(0.3)
    assert distance(problem.u, expected) < 1e-8 * abs(expected.dat.data_ro).max()


def test_one_over_zero_is_infinite():
    problem, _ = rod(lambda X, t: exp(-1 / t))
    dd.TimeStepper(problem, dd.Theta(damping=0), dt=0.5).run(0.5)
    assert problem.u.dat.data_ro == pytest.approx(np.exp(-2) / 4)


def test_rational_krylov_takes_many_products_and_refuses_those_that_cancel():
    problem, _ = rod(lambda X, t: sum(cos(n * t) * (X - EASTING) for n in range(1, 21)))
    dd.TimeStepper(problem, dd.RationalKrylov(), dt=0.5).run(1)
    assert assemble(problem.u * dx) == pytest.approx(sum(np.sin(n) / n for n in range(1, 21)) / 2)
    with pytest.raises(dd.FeDDError, match="would lose digits"):
        dd.TimeStepper(rod(LOADS["power in map coordinates"])[0], dd.RationalKrylov(), dt=0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("operation", [np.cos, None], ids=["wrong", "unknown"])
def test_a_shortcut_gives_way_to_firedrake(monkeypatch, operation):
    monkeypatch.setitem(nodal_program._OPERATIONS, Sin, operation)
    for is_boundary in (False, True):
        problem, expected = rod(lambda X, t: sin(t), is_boundary)
        dd.TimeStepper(problem, dd.Theta(1.0), dt=0.1).run(0.3)
        assert distance(problem.u, expected) < 1e-10

    V = problem.u.function_space()
    u, v = Function(V).assign(1.0), TestFunction(V)
    problem = dd.Problem((Dt(u) + sin(u)) * v * dx, u, Constant(0.0))
    dd.TimeStepper(problem, dd.SequentialSplitting("reaction", strang=True), dt=0.01).run(0.2)
    assert u.dat.data_ro == pytest.approx(2 * np.arctan(np.tan(0.5) * np.exp(-0.2)), rel=1e-4)
