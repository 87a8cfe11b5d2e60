"""A problem with every kind of control, and the checks of a gradient."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating, taylor_test
from support import EAST, WEST, unstructured

import fe_dd as dd
from fe_dd import Dt

dx2 = dx(degree=2)


class Plate:
    """Heat flow with advection, in SI units, with a heater and two Dirichlet values that move."""

    def __init__(self, is_nonlinear=False, t=None):
        with stop_annotating():
            self.mesh = mesh = unstructured(2, 1 / 6)
            self.V, cells, R = (FunctionSpace(mesh, *e) for e in (("CG", 1), ("DG", 0), ("R", 0)))
            x, y = SpatialCoordinate(mesh)
            self.controls = {
                "start": Function(self.V).interpolate(290 + 20 * x * y),
                "conductivity": Function(cells).interpolate(40 + 20 * x),
                "capacity": Function(cells).interpolate(3e6 + 1e6 * y),
                "power": Function(R, val=4e4),
                "west": Function(self.V).interpolate(280 + 10 * y),
                "east": Function(R, val=15.0),
            }
        start, k, c, power, west, east = self.controls.values()
        self.u, v = Function(self.V, name="u"), TestFunction(self.V)
        u, t = self.u.assign(start), Constant(0.0) if t is None else t(R)
        stored, k = (u + (u - 290) ** 2 / 200, k * (u / 300) ** 4) if is_nonlinear else (u, k)
        F = (Dt(c * stored) + 50 * u.dx(1) - power * sin(t / 800) * y) * v * dx2
        F += k * inner(grad(u), grad(v)) * dx2
        bcs = [DirichletBC(self.V, west, WEST), DirichletBC(self.V, 300 + east * t / 2e3, EAST)]
        self.problem, self.t, self.J = dd.Problem(F, u, t, bcs), t, 0.0
        self.measured = dd.Table([0, 1e3, 1e4], [290, 300, 280])

    def add_misfit(self, _):
        self.J += assemble((self.u - self.measured(self.t)) ** 2 * dx2)

    def run(self, stepper, **options):
        stepper.run(2000, callback=self.add_misfit, **options)
        return self.J


def direction(control, size=0.01):
    """It is the same on any number of ranks, and not smooth."""
    with stop_annotating():
        result = control.copy(deepcopy=True)
        for part in result.subfunctions:
            if isinstance(part, Cofunction) or part.ufl_element().family() == "Real":
                part.dat.data[...] *= size
            else:
                x = SpatialCoordinate(part.function_space().mesh())
                part.interpolate(size * (0.5 + sin(17 * sum(x))) * part)
    return result


def moved(control, change, share):
    result = control.copy(deepcopy=True)
    result.dat.axpy(share, change.dat)
    return result


@stop_annotating()
def assert_gradient(J, *controls, rel=2e-7):
    """A replay gives J again, and the derivative by each control is that of the replay."""
    whole = ReducedFunctional(J, [Control(one) for one in controls])
    recorded, slopes = float(J), whole.derivative()
    assert whole(list(controls)) == pytest.approx(recorded, rel=1e-9)
    changes = [direction(one) for one in controls]
    parts = np.array([a.dat.inner(b.dat) for a, b in zip(slopes, changes, strict=True)])
    # All controls move at once, each so far that it has the same part in the result.
    least = abs(parts).min()
    assert least > 0
    ends = [
        whole(list(map(moved, controls, changes, (share * least / parts).tolist())))
        for share in (-1.0, -0.5, 0.5, 1.0)
    ]
    assert np.dot([1, -8, 8, -1], ends) / 6 == pytest.approx(least * len(parts), rel=rel, abs=0)
    whole(list(controls))
    return whole


@stop_annotating()
def taylor_order(J, control):
    return taylor_test(ReducedFunctional(J, Control(control)), control, direction(control, 1.0))
