"""Problems that are just large enough for local steps to pay."""

from functools import cache

import numpy as np
from firedrake import *
from support import lumped, unstructured

import fe_dd as dd
from fe_dd import Dt

NESTED = 50_000  # A rod of this many cells has patches that are large enough to have patches.


class Case:
    """After a run, `levels` has the number of different step lengths at each of its times."""

    solver = None

    def __init__(self, F, u, t, bcs=()):
        self.problem, self.u, self.start = dd.Problem(F, u, t, bcs), u, u.copy(deepcopy=True)

    def stepper(self, method, rtol, parts=None):
        self.u.assign(self.start), self.problem.t.assign(0.0)
        self.last = dd.TimeStepper(
            self.problem, method, parts, rtol=rtol, solver_parameters=self.solver
        )
        return self.last

    def values(self, method, rtol, times, parts=None):
        def keep(_):
            rows.append(self.u.copy(deepcopy=True))
            self.methods.add(stepper.stats.method)
            lengths = COMM_WORLD.allgather(np.unique(stepper.fields[-1].dat.data_ro))
            self.levels.append(len(np.unique(np.concatenate(lengths))))

        rows, self.methods, self.levels = [], set(), []
        (stepper := self.stepper(method, rtol, parts)).run(times[-1], times=times, callback=keep)
        return rows

    def error(self, exact, rtol, times, parts=None):
        """That of local steps, which must have had patches and must not have fallen back."""
        ours = self.values(dd.LocalSteps(), rtol, times, parts)
        assert self.methods == {"LocalSteps()"}
        assert max(self.levels) > 1
        return self.difference(ours, exact)

    def difference(self, ours, exact):
        """The largest of any field at any of the times, over the field's spread until then."""
        a, b = (
            np.array([one.dat.data_ro.reshape(-1, one.dat.cdim) for one in [self.start, *rows]])
            for rows in (ours, exact)
        )
        ends = np.max(COMM_WORLD.allgather(np.max([abs(a - b), b, -b], axis=2)), axis=0)
        spreads = np.maximum.accumulate(ends[1:], axis=1).sum(axis=0)
        return (ends[0, 1:] / spreads[1:]).max()


@cache
def plate():
    return FunctionSpace(unstructured(2, 1 / 64), "CG", 1)


@cache
def rod(cells, length=1.0):
    return FunctionSpace(IntervalMesh(cells, length), "CG", 1)


def heated(T, t, heat):
    """Steel, whose kernels of mass and conduction serve any heat."""
    v = TestFunction(T.function_space())
    return Case((3.6e6 * Dt(T) - heat) * v * lumped + 45 * inner(grad(T), grad(v)) * dx, T, t)


def flame(mesh, t):
    """The heat of a torch on a plate of 1 m. After a pause it jumps to a second seam."""
    speed, first = Constant(0.005), t < 50
    spot = as_vector([0.15 + speed * conditional(first, t, t - 50), conditional(first, 0.3, 0.8)])
    gap = SpatialCoordinate(mesh) - spot
    return conditional(Or(t < 40, t > 50), 3e8, 0) * exp(-dot(gap, gap) / 0.03**2)


@cache
def torch():
    t = Constant(0.0)
    case = heated(Function(plate()).assign(293), t, flame(plate().mesh(), t))
    case.times = [17.0, 45.0, 90.0]
    case.exact = case.values(dd.BDF(), 1e-5, case.times)
    return case


@cache
def weld(cells):
    """A spot that moves along a rod of 1 m, and pauses. `exact` sums the heat kernel over its path.

    With 4000 cells or more, the error in space is about 1e-4 of the spread.
    """
    V, t, width, speed = rod(cells), Constant(0.0), 0.001, 0.001
    (x,) = SpatialCoordinate(V.mesh())
    heat = conditional(Or(t < 40, t > 50), 1e8, 0) * exp(-(((x - 0.4 - speed * t) / width) ** 2))
    case = heated(Function(V).assign(293), t, heat)
    case.heat, case.times, case.exact = heat, [9.0, 18.0, 27.0, 36.0, 41.0, 52.0], []
    places, (points, weights) = Function(V).interpolate(x), np.polynomial.legendre.leggauss(48)
    for now in case.times:
        case.exact.append(T := case.start.copy(deepcopy=True))
        for on, off in [(0, min(now, 40)), (50, now)][: 1 + (now > 50)]:
            # The integrand is smooth in the root of the time since the heat came.
            low, high = np.sqrt([now - off, now - on])
            roots = low + (high - low) * (points + 1) / 2
            spread = width**2 + 4 * 45 / 3.6e6 * roots**2
            gaps = places.dat.data_ro[:, None] - 0.4 - speed * (now - roots**2)
            rates = 1e8 / 3.6e6 * width / np.sqrt(spread) * np.exp(-(gaps**2) / spread)
            T.dat.data[:] += rates @ (weights * roots) * (high - low)
    return case
