"""Ways to write a problem. Each has the form for fe_dd, and one that Firedrake's solve takes."""

from functools import cache

import numpy as np
from firedrake import *
from irksome.labeling import TimeQuadratureLabel, explicit
from support import backward_euler, bump, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt

STEP, STEPS = 0.01, 10
WELL = 0.3, 0.4


class Written:
    def __init__(self, name):
        self.mesh = mesh = unstructured(2, 1 / 6)
        self.V, self.t, self.x = (
            FunctionSpace(mesh, "CG", 1),
            Constant(0.0),
            SpatialCoordinate(mesh),
        )
        self.k, self.bcs = Constant(1.0), []
        self.on(self.V)
        terms = FORMS[name](self)
        self.terms, self.plain = terms if isinstance(terms, tuple) else (terms, terms)
        F = self.terms if name == "trial function" else self.heat(Dt(self.u)) + self.terms
        self.problem = dd.Problem(F, self.u, self.t, self.bcs)
        self.start = self.u.copy(deepcopy=True)
        self.parts = dd.Decomposition.from_tags(mesh)

    def on(self, space):
        self.u, self.v = Function(space, name="u"), TestFunction(space)
        for number, part in enumerate(self.u.subfunctions):
            ones = Constant(np.ones(part.ufl_shape))
            is_real = part.ufl_element().family() == "Real"
            part.assign(2.0) if is_real else part.interpolate((1 + number) * bump(self.mesh) * ones)
        return self.u, self.v

    def heat(self, rate, u=None):
        u = self.u if u is None else u
        return inner(rate, self.v) * lumped + 0.1 * inner(grad(u), grad(self.v)) * dx

    def points(self):
        return FunctionSpace(VertexOnlyMesh(self.mesh, [WELL]), "DG", 0)

    def solve(self, method, **options):
        self.reset()
        dd.TimeStepper(self.problem, method, self.parts, **options).run(STEP * STEPS)
        return self.values(self.u)

    def by_firedrake(self):
        self.reset()
        parts = self.u, self.t, self.bcs, STEP, STEPS
        return self.values(backward_euler(lambda rate: self.heat(rate) + self.plain, *parts))

    def reset(self):
        self.u.assign(self.start), self.t.assign(0.0)

    def values(self, function):
        mine = np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])
        return np.concatenate(self.mesh.comm.allgather(mine))


written = cache(Written)


def trial_function(c):
    w, load = TrialFunction(c.V), c.t * c.v * dx
    return c.heat(Dt(w), w) + w * c.v * lumped - load, c.u * c.v * lumped - load


def labels(c):
    sink, load = c.u * c.v * lumped, c.t * c.v * dx
    return explicit(sink) - TimeQuadratureLabel(2)(load), sink - load


def energy(c):
    return derivative(c.u**4 / 4 * lumped, c.u, c.v), c.u**3 * c.v * lumped


def cofunction(c):
    c.source = source = assemble(c.k * c.x[0] * c.v * dx)
    return -10 * sin(9 * c.t) * source, -10 * sin(9 * c.t) * c.k * c.x[0] * c.v * dx


def well(c):
    rate = -c.k * sin(9 * c.t) * TestFunction(c.points()) * dx
    return interpolate(c.v, rate) + c.u * c.v * lumped


def weighted_well(c):
    one = Cofunction((P := c.points()).dual()).assign(1.0)
    return interpolate(c.v, -sin(c.t) * one), interpolate(c.v, -sin(c.t) * TestFunction(P) * dx)


def leaky_well(c):
    P = c.points()
    return (
        interpolate(c.v, 0.1 * interpolate(c.u, P) * TestFunction(P) * dx(P.mesh()))
        + c.u * c.v * lumped
    )


def interpolated_coefficient(c):
    return interpolate(c.k + c.x[0], FunctionSpace(c.mesh, "DG", 0)) * c.u * c.v * lumped


def interpolated_data(c):
    spot = interpolate(exp(-9 * (c.x[0] - 5 * c.t) ** 2), c.V)
    return (spot * c.u - 3 * spot) * c.v * lumped


def interpolated_u(c):
    return interpolate(c.u**2, c.V) * c.v * dx


def part_of_u(c):
    w, v = c.on(c.V * c.V)
    return 5 * w.sub(0) * v[1] * lumped, 5 * w[0] * v[1] * lumped


def component_of_u(c):
    w, v = c.on(VectorFunctionSpace(c.mesh, "CG", 1))
    return 5 * w.sub(0) * v[1] * lumped, 5 * w[0] * v[1] * lumped


def variable_of_a_vector(c):
    u, v = c.on(VectorFunctionSpace(c.mesh, "CG", 1))
    w = variable(u)
    return inner(diff(w[0] ** 2 + 4 * w[1] ** 2 + w[0] ** 2 * w[1], w), v) * lumped


def symmetric_tensor(c):
    u, v = c.on(TensorFunctionSpace(c.mesh, "CG", 1, symmetry=True))
    return inner(u * u + tr(u) * Identity(2), v) * lumped


def restricted_space(c):
    u, v = c.on(V := RestrictedFunctionSpace(c.V, boundary_set=[1, 2]))
    c.bcs = [DirichletBC(V, sin(9 * c.t) * (1 + c.x[1]), 1), DirichletBC(V, 0, 2)]
    return u**2 * v * lumped - c.t * v * dx


def restricted_part(c):
    u, v = c.on(W := RestrictedFunctionSpace(c.V, boundary_set=[1]) * c.V)
    c.bcs = [DirichletBC(W.sub(0), sin(9 * c.t), 1)]
    return u[0] * v[1] * lumped


def tank(c):
    (u, level), (v, r) = map(split, c.on(c.V * FunctionSpace(c.mesh, "R", 0)))
    return 3 * (u - level) * (v - r) * ds(1) + u * v * lumped


def reacting_tank(c):
    (u, level), (v, r) = map(split, c.on(c.V * FunctionSpace(c.mesh, "R", 0)))
    return 3 * (u - level) * (v - r) * ds(1) + (level**2 - sin(c.t)) * r * lumped


FORMS = {
    one.__name__.replace("_", " "): one
    for one in (
        trial_function, labels, energy, cofunction, well, weighted_well, leaky_well,
        interpolated_coefficient, interpolated_data, interpolated_u, part_of_u, component_of_u,
        variable_of_a_vector, symmetric_tensor, restricted_space, restricted_part, tank,
        reacting_tank,
    )
}  # fmt: skip
