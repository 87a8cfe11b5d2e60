"""Problems on a rod with lumped mass, and the same equations by finite differences for SciPy."""

from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from firedrake import *
from scipy.integrate import solve_ivp
from support import lumped

import fe_dd as dd
from fe_dd import Dt

CELLS = 24


@cache
def rod_mesh(length, cells=CELLS):
    return IntervalMesh(cells, length)


class Rod:
    """u' = k u'' + reaction(u, x, t) for each component, with `left(t)` at x = 0.

    The functions take the module to compute with, which is NumPy or UFL, as their first argument.
    """

    def __init__(self, k, start, reaction, left, end, length=1.0, breaks=()):
        self.k, self.reaction, self.left, self.end, self.breaks = k, reaction, left, end, breaks
        self.mesh, self.x, self.count = rod_mesh(length), np.linspace(0, length, CELLS + 1), len(k)
        V = FunctionSpace(self.mesh, "CG", 1)
        (x,), self.t = SpatialCoordinate(self.mesh), Constant(0.0)
        self.places = np.rint(Function(V).interpolate(x).dat.data_ro / self.x[1]).astype(int)
        V = V if self.count == 1 else VectorFunctionSpace(self.mesh, "CG", 1, dim=self.count)
        self.u, v = Function(V, name="u"), TestFunction(V)
        self.start = np.array([0 * self.x + one for one in start(self.x)])
        us, vs = ([one] if self.count == 1 else list(one) for one in (self.u, v))
        F = inner(Dt(self.u), v) * lumped
        for u, w, a, rate in zip(us, vs, k, reaction(_Symbols, us, x, self.t), strict=True):
            F += Constant(a) * u.dx(0) * w.dx(0) * dx - Constant(1) * rate * w * lumped
        values = left and [as_ufl(one) for one in left(_Symbols, self.t)]
        bcs = left and DirichletBC(V, values[0] if self.count == 1 else as_vector(values), 1)
        self.problem = dd.Problem(F, self.u, self.t, bcs)

    @cached_property
    def parts(self):
        return dd.Decomposition.layers(self.mesh, 2)

    def stepper(self, method=None, **options):
        self.u.dat.data_wo[:] = self.start.T[self.places].reshape(self.u.dat.data_ro.shape)
        self.t.assign(0.0)
        is_split = method and not getattr(method, "is_unsplit", isinstance(method, dd.BDF))
        self.last = dd.TimeStepper(
            self.problem, method, self.parts if is_split else None, **options
        )
        return self.last

    def values(self):
        values = np.zeros((self.count, CELLS + 1))
        values[:, self.places] = self.u.dat.data_ro.reshape(-1, self.count).T
        return COMM_WORLD.allreduce(values)

    def error(self, method=None, times=4, **options):
        """The largest at the times, over each field's spread so far."""
        errors = []
        self.stepper(method, **options).run(
            self.end, times=times, callback=lambda t: errors.append(self.error_at(t))
        )
        assert len(errors) == (times if np.isscalar(times) else len(times))
        return max(errors)

    def error_at(self, t):
        past = [self.start, *(self.exact(s) for s in np.linspace(0, t, 50)[1:])]
        past += [self.exact(s) for s in self.breaks if s <= t]
        spreads = np.ptp(past, axis=(0, 2))[:, None]
        return (abs(self.values() - self.exact(t)) / np.where(spreads > 0, spreads, 1)).max()

    def exact(self, t):
        piece = next(one for one in self._pieces if t <= one.t_max + 1e-9 * self.end)
        return self._with_left(t, piece(t).reshape(self.count, -1))

    def _with_left(self, t, u):
        if self.left:
            u = u.copy()
            u[:, 0] = self.left(_Numbers, t)
        return u

    @cached_property
    def _pieces(self):
        def rates(t, flat):
            u = self._with_left(t, flat.reshape(self.count, -1))
            second = np.diff(np.pad(u, ((0, 0), (1, 1)), "reflect"), 2) / self.x[1] ** 2
            total = np.c_[self.k] * second
            total += [0 * self.x + one for one in self.reaction(_Numbers, u, self.x, t)]
            total[:, 0] *= not self.left
            return total.ravel()

        pieces, u, ends = [], self.start.ravel(), [0.0, *self.breaks, self.end]
        sizes = np.repeat([abs(one).max() or 1e-6 for one in self.start], CELLS + 1)
        for span in pairwise(ends):
            inside = np.array(span) + np.array([1e-13, -1e-13]) * span[1]
            run = solve_ivp(
                rates, inside, u, "Radau", dense_output=True, rtol=1e-11, atol=1e-13 * sizes
            )
            pieces.append(run.sol)
            u = run.y[:, -1]
        return pieces


class _Symbols:
    exp, sin, where = map(staticmethod, (exp, sin, conditional))


class _Numbers:
    exp, sin, where = map(staticmethod, (np.exp, np.sin, np.where))


@cache
def quench():
    """Rough and stiff: 10 cm of steel with a hot half and a cold end, in kelvin."""
    return Rod(
        k=[1.2e-5],
        start=lambda x: [np.where(x > 0.05, 300.5, 300.0)],
        reaction=lambda m, u, x, t: [1e-3 * (300 - u[0])],
        left=lambda m, t: [299.5 + 0.2 * m.sin(t / 100)],
        end=800.0,
        length=0.1,
    )


@cache
def tracer():
    """Nonlinear and badly scaled: a trace of 1e-9 decays faster where the rod is warm."""
    return Rod(
        k=[1.2e-5, 1e-6],
        start=lambda x: [300 + 40 * np.sin(10 * np.pi * x) ** 2, 1e-9 * (1 + 10 * x)],
        reaction=lambda m, u, x, t: [
            1e-10 * (300**4 - u[0] ** 4),
            -1e7 * m.exp((u[0] - 340) / 20) * u[1] ** 2,
        ],
        left=None,
        end=200.0,
        length=0.1,
    )


class Lump:
    """u' = rate(u, t) at each node of a short rod, which conducts only if it is given a k."""

    def __init__(self, rate, start=0.0, left=None, k=0.0):
        V, self.t = FunctionSpace(rod_mesh(1.0, 4), "CG", 1), Constant(0.0)
        self.u, v, (x,) = Function(V, name="heat"), TestFunction(V), SpatialCoordinate(V.mesh())
        self.u.interpolate(start(x) if callable(start) else Constant(start))
        F = (Dt(self.u) - rate(self.u, self.t)) * v * lumped
        F += Constant(k) * self.u.dx(0) * v.dx(0) * dx
        self.F = F
        self.problem = dd.Problem(F, self.u, self.t, left and DirichletBC(V, left(self.t), 1))

    @property
    def value(self):
        with self.u.dat.vec_ro as u:
            return u.sum() / u.size

    def stepper(self, method=None, **options):
        self.last = dd.TimeStepper(self.problem, method, **options)
        return self.last

    def run(self, end, method=None, **options):
        self.stepper(method, **options).run(end)
        return self.value
