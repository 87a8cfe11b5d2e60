"""The units of an equation, a field, lengths and times change no result."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from support import ALL_DIGITS, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt

EXTREMES = (12, -12, -12, 12, -12, 12), (12, -12, 12, -12, 12, -12)
NO_CHANGE = (0,) * 6


class Scaled:
    """A problem for two fields, with a factor on each equation, each field, lengths and times."""

    def __init__(self, kind):
        unit = unstructured(2, 1 / 8)
        self.mesh, self.unit = Mesh(unit.coordinates.copy(deepcopy=True)), unit
        self.factors = [Constant(1.0) for _ in range(6)]
        *self.equations, self.A, self.B, self.L, self.T = self.factors
        self.t, self.x = Constant(0.0), SpatialCoordinate(self.mesh) / self.L
        first, second, self.bcs = getattr(self, kind)()
        self.F = sum(
            Form([i.reconstruct(factor * i.integrand()) for i in form.integrals()])
            for factor, form in zip(self.equations, (first, second), strict=True)
        )
        # A new problem has its form checked again, which must pass in any units.
        self.problem_in = cache(lambda units: dd.Problem(self.F, self.u, self.t, self.bcs))

    def fields(self, one, other):
        self.u = Function(W := one * other)
        (a, b), (v, w) = split(self.u), TestFunctions(W)
        return W, a / self.A, b / self.B, v, w

    def species(self, storage, first, second):
        """The first starts from 1 + x. The second starts from zero."""
        V = FunctionSpace(self.mesh, "CG", 1)
        W, a, b, v, w = self.fields(V, V)
        (x, y), L, T = self.x, self.L, self.T
        self.start = lambda: self.u.sub(0).interpolate(self.A * (1 + x))
        forms = [
            (T * Dt(stored) + rate) * test * lumped + k * L**2 * dot(grad(c), grad(test)) * dx
            for stored, rate, k, c, test in (
                (storage(a), first(a, b, y), 0.1, a, v),
                (b, second(a, b, y), 0.3, b, w),
            )
        ]
        return *forms, DirichletBC(W.sub(0), self.A * (1 + sin(self.t / T)), 1)

    def coupled(self):
        return self.species(lambda a: a, lambda a, b, y: a - y * b, lambda a, b, y: 2 * b - a)

    def independent(self):
        source = sin(self.t / self.T)
        return self.species(lambda a: a, lambda a, b, y: a - source, lambda a, b, y: b - y * source)

    def reacting(self):
        return self.species(lambda a: a, lambda a, b, y: a * b, lambda a, b, y: b**2 - y * a**2)

    def storing(self):
        return self.species(lambda a: a + a**3, lambda a, b, y: a * b, lambda a, b, y: b - a)

    def darcy(self):
        W, q, p, w, v = self.fields(*(FunctionSpace(self.mesh, *e) for e in (("RT", 1), ("DG", 0))))
        self.start = lambda: self.u.sub(1).interpolate(self.B * self.x[0] ** 2)
        balance = (self.T * Dt(p) + self.L * div(q) + p**3) * v * dx
        return (20 * dot(q, w) - self.L * p * div(w)) * dx, balance, DirichletBC(W.sub(0), 0, 1)

    def taylor_hood(self):
        self.start = lambda: None
        spaces = VectorFunctionSpace(self.mesh, "CG", 2), FunctionSpace(self.mesh, "CG", 1)
        return self.fields(*spaces)

    def stokes(self):
        (W, u, p, v, q), L, (_, y) = self.taylor_hood(), self.L, self.x
        momentum = self.T * dot(Dt(u), v) + L**2 * inner(grad(u), grad(v)) - L * p * div(v)
        inflow = self.A * as_vector([sin(self.t / self.T) * y * (1 - y), 0])
        bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, 3)]
        return momentum * dx, L * div(u) * q * dx, bcs

    def biot(self):
        (W, u, p, v, q), L = self.taylor_hood(), self.L
        momentum = (L**2 * inner(grad(u), grad(v)) - L * p * div(v) + v[0]) * dx
        balance = (self.T * L * div(Dt(u)) * q + L**2 * dot(grad(p), grad(q))) * dx
        return momentum, balance, [DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(1), 0, 2)]

    def solve(self, method, exponents, solver=()):
        for factor, exponent in zip(self.factors, exponents, strict=True):
            factor.assign(10.0**exponent)
        self.mesh.coordinates.dat.data[:] = float(self.L) * self.unit.coordinates.dat.data_ro
        self.u.assign(0), self.t.assign(0), self.start()
        problem, dt = self.problem_in(exponents), 0.02 * float(self.T)
        parts = dd.Decomposition.boxes(self.mesh, (2, 1))
        solver = dict(solver) | ALL_DIGITS if isinstance(method, dd.Theta) else dict(solver)
        dd.TimeStepper(problem, method, parts, dt=dt, solver_parameters=solver).run(4 * dt)
        # The unknowns of a flux are its integrals over the facets.
        is_flux = self.u.sub(0).ufl_element().family() == "Raviart-Thomas"
        units = float(self.A) * float(self.L) ** is_flux, float(self.B)
        return [part.dat.data_ro / unit for part, unit in zip(self.u.subfunctions, units)]  # noqa: B905


scaled = cache(Scaled)
KRYLOV = (("ksp_type", "gmres"),)
EVERYWHERE = [dd.Theta(damping=1), dd.SBP(), dd.Schwarz(dd.Theta(1.0), 2)]
FOR_SPECIES = [
    *EVERYWHERE,
    dd.DouglasGunn(),
    dd.DouglasKim(damping=1),
    dd.SequentialSplitting("reaction", strang=True, tol=1e-8),
    dd.IterativeSplitting("reaction", scheme=dd.Theta(1.0)),
]
FOR_FIXED_MASS = [*FOR_SPECIES, dd.ETD(), dd.InterfaceSystem()]
FOR_LINEAR = [
    *FOR_FIXED_MASS,
    dd.RationalKrylov(),
    dd.InterfaceSystem(interface="gmres"),
    dd.Schwarz(dd.Theta(), 2, coarse=True, transmission="robin"),
]
CASES = [
    *((kind, method, ()) for kind in ("coupled", "independent") for method in FOR_LINEAR),
    *((kind, dd.Theta(), KRYLOV) for kind in ("coupled", "independent", "reacting")),
    ("independent", dd.Theta(), (("ksp_type", "cg"),)),
    *(("reacting", method, ()) for method in FOR_FIXED_MASS),
    *(("storing", method, ()) for method in FOR_SPECIES),
    *(("darcy", method, ()) for method in (*EVERYWHERE, dd.ETD(), dd.ExplicitFlux())),
    *((kind, method, ()) for kind in ("stokes", "biot") for method in EVERYWHERE),
]


@cache
def reference(*case):
    kind, method, solver = case
    return scaled(kind).solve(method, NO_CHANGE, solver)


def check(kind, method, solver, exponents):
    expected, model = reference(kind, method, solver), scaled(kind)
    for ours, theirs in zip(model.solve(method, exponents, solver), expected, strict=True):
        gap, size = (abs(one).max(initial=0) for one in (ours - theirs, theirs))
        assert max(model.mesh.comm.allgather(gap)) < 2e-6 * max(model.mesh.comm.allgather(size))


def label(value):
    return value if isinstance(value, str) else repr(value).split("(")[0]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method", "solver"), CASES, ids=label)
def test_no_result_depends_on_the_units(kind, method, solver):
    drawn = np.random.default_rng(CASES.index((kind, method, solver))).integers(-12, 13, 6)
    for exponents in (*EXTREMES, tuple(drawn.tolist())):
        check(kind, method, solver, exponents)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("kind", "method", "solver"), CASES[::7], ids=label)
def test_nor_does_it_in_parallel(kind, method, solver):
    check(kind, method, solver, (-12, 12, 12, -12, -6, 9))
