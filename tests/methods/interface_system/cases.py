"""The problems that the tests of the interface system share, and with them their kernels."""

from functools import cache

from firedrake import *
from support import CHECKOUT

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.methods.interface_system.broken import BrokenSpace
from fe_dd.methods.interface_system.differences import FiniteDifferences
from fe_dd.methods.interface_system.elements import Elements
from fe_dd.methods.interface_system.lifted import broken_system

FAST_IN_SPACE = (-2.5 * pi, 2.1 * pi, 1.0)  # solution (24) of Ålund and Nordström
FAST_IN_TIME = (-0.5 * pi, 0.1 * pi, 2 * pi)  # and their solution (26)


@cache
def three_blocks(cells, alone=False):
    folder, comm = CHECKOUT / "meshes", COMM_SELF if alone else COMM_WORLD
    if cells == 8:
        return dd.read_mesh(folder / "three_blocks.msh", comm=comm)[0]
    return dd.read_mesh(folder / "three_blocks.geo", size=1 / cells, comm=comm)[0]


class Transport:
    """u' + a . grad u = eps div grad u + f, with inflow and outflow conditions.

    The velocity is (1, 1) until `flow` changes, and always free of divergence. The data belong to
    a travelling wave, times `amplitude`.
    """

    def __init__(self, mesh, degree=1, wave=FAST_IN_SPACE):
        self.mesh, self.V = mesh, FunctionSpace(mesh, "CG", degree)
        self.u, self.t = u, t = Function(self.V), Constant(0.0)
        self.eps, self.amplitude = eps, amplitude = Constant(0.01), Constant(1.0)
        self.flow = c = Constant([1.0, 1.0, 0.0, 0.0])
        (x, y), n, v = SpatialCoordinate(mesh), FacetNormal(mesh), TestFunction(self.V)
        a = as_vector([c[0] + c[2] * y + c[3] * x * x, c[1] - c[2] * x - 2 * c[3] * x * y])
        k = [Constant(number) for number in wave]
        self.exact = exact = amplitude * cos(k[0] * x + k[1] * y + k[2] * t)
        # To compile less: the quickest mode, and a factor that keeps the load in one kernel.
        self.rule = rule = {"quadrature_degree": 2 * degree + 3, "mode": "coffee"}
        one = min_value(1, 2 + t + x) if degree > 1 else 1
        inflow = max_value(-dot(a, n), 0)
        f = one * (Dt(exact) + dot(a, grad(exact)) - eps * div(grad(exact)))
        g = one * (inflow * exact + eps * dot(grad(exact), n))
        F = ((Dt(u) + dot(a, grad(u)) - f) * v + eps * dot(grad(u), grad(v))) * dx(metadata=rule)
        F += (inflow * u - g) * v * ds(metadata=rule)
        self.problem = dd.Problem(F, u, t)

    def stepper(self, method, parts=None, *, dt):
        self.t.assign(0.0)
        self.u.interpolate(self.exact)
        parts = dd.Decomposition.from_tags(self.mesh) if parts is None else parts
        return dd.TimeStepper(self.problem, method, parts, dt=dt)

    def solve(self, method, parts=None, *, dt, until):
        self.last = self.stepper(method, parts, dt=dt)
        self.last.run(until)
        return self.u.copy(deepcopy=True)

    def error(self, method, *, dt, until):
        self.solve(method, dt=dt, until=until)
        at_vertices = dx(scheme="KMV", degree=1)
        return sqrt(
            assemble(
                (self.u - self.exact) ** 2
                * (at_vertices if method.space_order else dx(metadata=self.rule))
            )
        )


def coupled_system(case, space_order):
    """The broken space of the tagged blocks, and the equations on it."""
    parts = dd.Decomposition.from_tags(case.mesh)
    arguments = case.V, parts, BrokenSpace(case.V, parts)
    space = FiniteDifferences(*arguments, space_order) if space_order else Elements(*arguments)
    return space.broken, broken_system(discretise(case.problem), space)


def dense(matrix):
    return matrix.getValues(*(range(n) for n in matrix.getSize()))
