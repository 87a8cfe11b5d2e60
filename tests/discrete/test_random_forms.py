"""Random forms from all of UFL's operators, against Firedrake's own backward Euler.

FE_DD_EXAMPLES sets the number of forms, for a long run.
"""

import operator
import os
from functools import cache

import pytest
from firedrake import *
from hypothesis import HealthCheck, Phase, assume, given, note, seed, settings
from hypothesis import strategies as st
from support import backward_euler, lumped

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.discrete.terms.reaction import nodal_reaction

EXAMPLES = int(os.environ.get("FE_DD_EXAMPLES", 3))
DT, STEPS = 0.25, 3

UNARY = {
    **{f.__name__: f for f in (sin, cos, tanh, atan, erf, abs, sign, operator.neg, real, conj)},
    **{f.__name__: lambda a, f=f: f(sin(a)) for f in (exp, tan, sinh, cosh)},
    **{f.__name__: lambda a, f=f: f(0.9 * sin(a)) for f in (asin, acos)},
    **{f"power {n}": lambda a, n=n: a**n for n in (2, 3, 4)},
    "guarded sqrt": lambda a: conditional(a > 0.13, sqrt(a - 0.11), 0.3),
    "guarded ln": lambda a: conditional(a > 0.13, ln(a - 0.11), 0.3),
    "guarded power": lambda a: conditional(a <= 0.13, 0, (a - 0.11) ** 1.5),
    "bessel_J": lambda a: bessel_J(1, a),
    "bessel_Y": lambda a: bessel_Y(0, 1 + a * a),
    "diff": lambda a: diff(sin(w := variable(a)), w),
    "imag": lambda a: a + imag(a),
}  # fmt: skip
BINARY = {
    **{f.__name__: f for f in (operator.add, operator.sub, operator.mul, max_value, min_value)},
    "div": lambda a, b: a / (1 + b * b),
    "pow": lambda a, b: (1 + a * a) ** sin(b),
    "atan2": lambda a, b: atan2(a, 2 + sin(b)),
    "offset": lambda a, b: ((5e5 + a) - (5e5 + b)) ** 2,
    "wave": lambda a, b: sin(a - 3 * b),
    "lt": lambda a, b: conditional(a < 0.37, b, 1),
    "and": lambda a, b: conditional(And(ge(a, 0.21), Not(gt(b, 0.83))), a, b),
    "or": lambda a, b: conditional(Or(le(a, 0.21), eq(b, 77)), b, conditional(ne(a, 77), a, 0)),
    "dot": lambda a, b: dot(as_vector([a, b]), perp(as_vector([1 + b, a]))),
    "cross": lambda a, b: cross(as_vector([a, 1, b]), as_vector([b, a, 2]))[1],
    "outer": lambda a, b: tr(dev(outer(w := as_vector([a, b]), w)) * diag(w)),
    "inv": lambda a, b: inv(sym(A := as_matrix([[3, sin(a)], [sin(b), 3]])))[0, 1] * det(A),
    "cofac": lambda a, b: inner(cofac(A := as_matrix([[a, 1], [2, b]])), skew(A) + transpose(A)),
    "elem": lambda a, b: elem_mult(w := as_vector([a, b]), w)[i] * elem_div(w, Constant([2, 3]))[i],
    "branches": lambda a, b: conditional(a > 0.41, as_vector([a, b]), as_vector([b, 2]))[1],
    "gradient": lambda a, b: diff((w := variable(as_vector([a, b])))[0] * sin(w[1]), w)[1],
}  # fmt: skip
IN_TIME = ["t", "later", "ramp", "table", "constant", "entry", "real", "number"]
IN_SPACE = ["x", "y", "moving", "cells", "quadratic", "vector", "gradient", "divergence"]


def trees(leaves):
    def grown(smaller):
        unary, binary = st.sampled_from(list(UNARY)), st.sampled_from(list(BINARY))
        return st.tuples(unary, smaller) | st.tuples(binary, smaller, smaller)

    leaf = st.sampled_from(leaves)
    pair = st.tuples(st.sampled_from(list(BINARY)), st.sampled_from(leaves[:2]), leaf)
    return grown(st.recursive(pair | leaf, grown, max_leaves=2))


class Setting:
    def __init__(self, origin, is_vector):
        mesh = UnitSquareMesh(3, 2)
        mesh.coordinates.dat.data[:] += origin
        (X, Y), t = SpatialCoordinate(mesh), Constant(0.0)
        x, y = X - origin, Y - origin
        self.V = V = (VectorFunctionSpace if is_vector else FunctionSpace)(mesh, "CG", 1)
        self.u, self.t, self.k = Function(V), t, Constant(0.7)
        self.start = Function(V).interpolate(as_vector([x, 1 - y]) if is_vector else x * y)
        self.real = Function(FunctionSpace(mesh, "R", 0))
        self.cells = Function(FunctionSpace(mesh, "DG", 0)).interpolate(x - y * y)
        quadratic = Function(FunctionSpace(mesh, "CG", 2)).interpolate(0.05 + x * (1 - y))
        vector = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(as_vector([y, x * x]))
        self.leaves = {
            "t": t, "later": t - 0.3, "ramp": 1 - erf(1 / (2 * sqrt(t))), "constant": self.k,
            "table": dd.Table([-1, 0.4, 9], [0, 1, -2])(t), "entry": Constant([0.2, -0.6])[1],
            "real": self.real, "number": as_ufl(0.45), "x": x, "y": y,
            "moving": X - (origin + t), "cells": self.cells, "quadratic": quadratic,
            "vector": vector[1], "gradient": grad(t * quadratic)[0],
            "divergence": div(vector * cos(t)) + curl(vector),
            "u": self.u[0] if is_vector else self.u, "w": self.u[1] if is_vector else 1 - self.u,
        }  # fmt: skip

    def built(self, tree):
        if isinstance(tree, str):
            return self.leaves[tree]
        name, *operands = tree
        return as_ufl((UNARY if len(operands) == 1 else BINARY)[name](*map(self.built, operands)))

    def shaped(self, tree):
        value = self.built(tree)
        return as_vector([value, self.t - value]) if self.u.ufl_shape else value

    def reset(self, k=0.7):
        self.u.assign(self.start), self.t.assign(0.0)
        self.k.assign(k), self.real.assign(k - 0.5)


setting = cache(Setting)
DATA, KINETICS = (
    trees(["t", "later", *IN_SPACE, *IN_TIME]),
    trees(["u", "w", *IN_SPACE[:5], *IN_TIME]),
)


@pytest.mark.slow
@pytest.mark.parametrize("role", ["load", "coefficient", "reaction", "boundary value"])
@seed(int(os.environ.get("FE_DD_SEED", 0)))
@settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
@given(data=st.data(), origin=st.sampled_from([5e5, 0.0]), is_vector=st.booleans())
@pytest.mark.filterwarnings("ignore::fe_dd.FeDDWarning")
def test_a_form_means_what_it_means_to_firedrake(role, data, origin, is_vector):
    c, tree = setting(origin, is_vector), data.draw(KINETICS if role == "reaction" else DATA)
    u, v, rule, bcs = c.u, TestFunction(c.V), dx(degree=2), []
    c.reset()
    try:
        term = inner(grad(u), grad(v)) * rule
        if role == "load":
            term -= inner(c.shaped(tree), v) * rule + inner(c.shaped(tree), v) * ds(2, degree=2)
        elif role == "coefficient":
            term = (2 + sin(c.built(tree))) * inner(grad(u), grad(v)) * rule
        elif role == "reaction":
            term += (reaction := 0.1 * inner(c.shaped(tree), v) * lumped)
        else:
            bcs = [DirichletBC(c.V, 1.0 * variable(c.shaped(tree)), 1)]
        expected = []
        for k in (0.7, -0.2):
            c.reset(k)
            parts = u, c.t, bcs, DT, STEPS
            expected += [backward_euler(lambda rate: inner(rate, v) * lumped + term, *parts)]
    except Exception as error:
        note(repr(error))
        assume(False)
    assume(all(abs(one.dat.data_ro).max() < 1e6 for one in expected))

    c.reset()
    problem = dd.Problem(inner(Dt(u), v) * lumped + term, u, c.t, bcs)
    stepper = dd.TimeStepper(problem, dd.Theta(1.0), dt=DT)
    for k, theirs in zip((0.7, -0.2), expected, strict=True):
        c.reset(k)
        stepper.run(DT * STEPS)
        size = abs(theirs.dat.data_ro).max()
        assert u.dat.data_ro == pytest.approx(theirs.dat.data_ro, rel=0, abs=1e-7 * (1 + size))
    if role == "reaction":
        check_node_by_node(problem, reaction)
    if role in ("load", "boundary value"):
        check_default(c, problem)


def check_default(c, problem):
    """It looks ahead in the data, and may rely on their products alone."""
    c.reset()
    try:
        dd.TimeStepper(problem, dd.BDF(), dt=0.01, rtol=1e-4).run(0.5)
    except dd.StepError:  # the data are singular between the steps of backward Euler
        return
    theirs = c.u.dat.data_ro.copy()
    c.reset()
    dd.TimeStepper(problem).run(0.5)
    assert c.u.dat.data_ro == pytest.approx(theirs, rel=0, abs=5e-3 * (1 + abs(theirs).max()))


def check_node_by_node(problem, form):
    """With quadrature points at the nodes, it is Firedrake's vector for any u."""
    reaction, t = nodal_reaction(discretise(problem), form), float(problem.t)
    if reaction and not reaction._form.has_averages:
        reaction.freeze(t, t)
        ours = reaction.rates(problem.u.dat.data_ro.ravel()[reaction.index], t, slice(None))
        theirs = assemble(form).dat.data_ro.ravel()[reaction.index]
        assert -ours * reaction.mass == pytest.approx(theirs, rel=1e-7, abs=1e-9)
