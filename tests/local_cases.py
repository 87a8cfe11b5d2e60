"""Problems for the tests of local steps."""

from functools import cache

import numpy as np
from firedrake import *
from support import lumped, unstructured

import fe_dd as dd
from fe_dd import Dt


class Case:
    def __init__(self, F, u, t, bcs=()):
        self.problem, self.u, self.start = dd.Problem(F, u, t, bcs), u, u.copy(deepcopy=True)

    def stepper(self, method, rtol, parts=None):
        self.u.assign(self.start), self.problem.t.assign(0.0)
        self.last = dd.TimeStepper(self.problem, method, parts, rtol=rtol)
        return self.last

    def values(self, method, rtol, times, parts=None):
        rows = []
        self.stepper(method, rtol, parts).run(
            times[-1], times=times, callback=lambda _: rows.append(self.u.copy(deepcopy=True))
        )
        return rows

    def error(self, exact, rtol, times, parts=None):
        """The largest of any field, over its spread."""
        ours = self.values(dd.LocalSteps(), rtol, times, parts)
        a, b = (
            np.array([one.dat.data_ro.reshape(-1, one.dat.cdim) for one in rows])
            for rows in (ours, [self.start, *exact])
        )
        ends = np.array([abs(a - b[1:]), b[1:], -b[1:], b[:-1], -b[:-1]]).max(axis=(1, 2))
        ends = np.max(COMM_WORLD.allgather(ends), axis=0)
        return max(ends[0] / (ends[1::2].max(axis=0) + ends[2::2].max(axis=0)))


@cache
def torch():
    """A torch on a steel plate of 1 m. After a pause it jumps to a second seam."""
    V = FunctionSpace(mesh := unstructured(2, 1 / 32), "CG", 1)
    T, v, t = Function(V).assign(293), TestFunction(V), Constant(0.0)
    speed, first = Constant(0.005), t < 50
    spot = as_vector([0.15 + speed * conditional(first, t, t - 50), conditional(first, 0.3, 0.8)])
    gap = SpatialCoordinate(mesh) - spot
    heat = conditional(Or(t < 40, t > 50), 3e8, 0) * exp(-dot(gap, gap) / 0.03**2)
    case = Case((3.6e6 * Dt(T) - heat) * v * lumped + 45 * inner(grad(T), grad(v)) * dx, T, t)
    case.times = [17.0, 45.0, 90.0]
    case.exact = case.values(dd.BDF(), 1e-6, case.times)
    return case
