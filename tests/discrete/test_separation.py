import numpy as np
import pytest
from firedrake import *
from support import distance
from ufl.algorithms import expand_derivatives

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.expressions.separation import separate
from fe_dd.problem.symbolic import terminals

SEPARABLE = {
    "product": lambda x, y, t: sin(t) * x * exp(-t) * y,
    "sum": lambda x, y, t: (t + x) * (cos(t) - y) + 3,
    "quotient": lambda x, y, t: (x + t) / ((1 + t * t) * (2 + y)),
    "power": lambda x, y, t: (x - t) ** 3,
    "wave": lambda x, y, t: cos(2 * x - y + 3 * t) + sin(Constant(2) * (x - t)),
    "switch": lambda x, y, t: conditional(t < 0.5, x, t * y),
    "region": lambda x, y, t: conditional(x < 0.5, sin(t), 0),
    "vector": lambda x, y, t: dot(as_vector([t, x]), as_vector([y, t**2])),
    "manufactured": lambda x, y, t: div((1 + x) * grad(sin(t) * x * y * y)),
}
INSEPARABLE = {
    "moving spot": lambda x, y, t: exp(-((x - t) ** 2)) + t * y,
    "front": lambda x, y, t: t * conditional(x < t, 1, 0),
}


@pytest.mark.parametrize("name", SEPARABLE | INSEPARABLE)
def test_the_products_add_up_to_the_expression(name):
    x, y = SpatialCoordinate(UnitSquareMesh(1, 1))
    t = Constant(0.0)
    expression = expand_derivatives((SEPARABLE | INSEPARABLE)[name](x, y, t))
    products = separate(expression, t)
    assert any(t in terminals(f) for f in products.values()) == (name in INSEPARABLE)
    for *point, time in np.random.default_rng(0).random((6, 3)):
        t.assign(time)
        total = sum(float(g) * f(point) for g, f in products.items())
        assert total == pytest.approx(expression(point), rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_data_that_cannot_be_separated_is_evaluated_once_in_each_step():
    mesh = UnitIntervalMesh(8)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    (x,) = SpatialCoordinate(mesh)
    exact, measure = exp(-((x - t) ** 2)) + t * x, dx(scheme="KMV", degree=1)
    problem = dd.Problem(Dt(u - exact) * v * measure, u, t, DirichletBC(V, exact, 1))
    u.interpolate(exact)
    stepper = dd.TimeStepper(problem, dd.Theta(damping=0), dt=0.01)
    stepper.step()
    before = stepper.stats.assemblies
    stepper.run(0.5)
    assert stepper.stats.assemblies - before == 2 * 49
    assert distance(u, Function(V).interpolate(exact)) < 2e-5
