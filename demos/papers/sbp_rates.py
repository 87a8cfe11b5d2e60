"""Convergence of the interface system in space and time, beside Table 1 of Ålund and Nordström."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

BLOCKS = Path(__file__).parents[2] / "meshes" / "three_blocks.geo"
FAST_IN_SPACE = (-2.5 * pi, 2.1 * pi, 1.0)  # their solution (24)
FAST_IN_TIME = (-0.5 * pi, 0.1 * pi, 2 * pi)  # their solution (26)
PUBLISHED = {
    2: (2.06, 2.03, 2.02),
    4: (3.09, 3.05, 3.02),
    6: (3.55, 3.72, 3.82),
    8: (4.95, 5.01, 4.92),
}


class Wave:
    """u' + (1, 1) . grad u = 0.01 div grad u + f, with inflow and outflow conditions."""

    def __init__(self, mesh, degree=1, wave=FAST_IN_SPACE):
        self.mesh, self.V = mesh, FunctionSpace(mesh, "CG", degree)
        self.u, self.t = u, t = Function(self.V), Constant(0.0)
        (x, y), n, v = SpatialCoordinate(mesh), FacetNormal(mesh), TestFunction(self.V)
        a, eps, k = Constant((1.0, 1.0)), Constant(0.01), [Constant(number) for number in wave]
        self.exact = exact = cos(k[0] * x + k[1] * y + k[2] * t)
        f = Dt(exact) + dot(a, grad(exact)) - eps * div(grad(exact))
        flux = eps * dot(grad(exact), n) + min_value(dot(a, n), 0) * (u - exact)
        F = (Dt(u) + dot(a, grad(u)) - f) * v + eps * dot(grad(u), grad(v))
        self.rule = dx(degree=2 * degree + 2)
        self.problem = dd.Problem(F * self.rule - flux * v * ds(degree=2 * degree + 2), u, t)

    def restart(self):
        self.t.assign(0.0)
        self.u.interpolate(self.exact)

    def solve(self, method, parts, dt):
        self.restart()
        dd.TimeStepper(self.problem, method, parts, dt=dt).run(1.0)
        return self.u.copy(deepcopy=True)

    def error(self, at_vertices):
        """In L2 at t = 1. Finite differences have values at the vertices only."""
        self.t.assign(1.0)
        rule = dx(scheme="KMV", degree=1) if at_vertices else self.rule
        return sqrt(assemble((self.u - self.exact) ** 2 * rule))


def report(name, counts, errors, published=()):
    rates = [
        np.log(a / b) / np.log(n / m)
        for (m, a), (n, b) in pairwise(zip(counts, errors, strict=True))
    ]
    line = f"{name:<14}" + " ".join(f"{e:.2e}" for e in errors)
    line += "   rates " + " ".join(f"{rate:.2f}" for rate in rates)
    PETSc.Sys.Print(line + ("   published " + " ".join(map(str, published)) if published else ""))


def in_space(title, cells, cases):
    PETSc.Sys.Print(title)
    meshes = [dd.read_mesh(BLOCKS, size=1 / count)[0] for count in cells]
    for name, degree, order in cases:
        errors = []
        for mesh in meshes:
            wave = Wave(mesh, degree)
            method = dd.InterfaceSystem(dd.SBP(4, 3), order)
            wave.solve(method, dd.Decomposition.from_tags(mesh), 0.1 if order else 0.05)
            errors.append(wave.error(at_vertices=order))
        report(name, cells, errors, PUBLISHED.get(order, ()))


def in_time():
    steps = 4, 8, 16, 32
    PETSc.Sys.Print(f"Error of time alone, 3 x 3 blocks of 10 x 10 points, with {steps} slabs")
    mesh = UnitSquareMesh(27, 27, quadrilateral=True)
    wave, parts = Wave(mesh, wave=FAST_IN_TIME), dd.Decomposition.boxes(mesh, (3, 3))
    limit = wave.solve(dd.InterfaceSystem(dd.SBP(8), 4), parts, 1 / 128)
    for order, points in ((2, 3), (4, 8), (4, 3), (6, 4), (8, 5)):
        method = dd.InterfaceSystem(dd.SBP(order, points), 4)
        errors = [norm(wave.solve(method, parts, 1 / count) - limit) for count in steps]
        report(f"SBP({order}, {points} pts)", steps, errors)


if __name__ == "__main__":
    differences = [(f"SBP({order},{order // 2})", 1, order) for order in PUBLISHED]
    in_space("Finite differences, N = 25, 35, 45, 55", (24, 34, 44, 54), differences)
    elements = [(f"Q{degree}", degree, None) for degree in (1, 2, 3, 4)]
    in_space("Finite elements, 4, 8, 16 cells along a block", (4, 8, 16), elements)
    in_time()
