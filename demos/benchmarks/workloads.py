"""The nine problems. Every contender gets the same mesh, element and quadrature.

`scale` multiplies the number of unknowns, which is about 100,000 at 1.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from explicit_flux import Cube
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESHES = Path(__file__).parents[2] / "meshes"
lumped = dx(scheme="KMV", degree=1)


@dataclass
class Workload:
    """mass(u') + operator(u) + reaction = sum of g(t) * load, with zero Dirichlet values.

    Attributes
    ----------
    loads
        Pairs of g, which takes a number or a Constant, and a linear form.
    target
        The relative error that a run has to reach at each of `times`.
    rates, slopes
        The reaction again, and its derivatives, on an array for each species.
    enthalpy
        For a storage that is not u: its value and two derivatives, from u and a function tanh.
    conduction
        A nonlinear term that has to be assembled.
    beam
        A load that moves.
    melting_point
        Where a hand-written Newton iteration has to stop, so that it does not leap to and fro.
    """

    u: Function
    mass: Form
    operator: Form
    loads: list
    bcs: list
    times: list
    target: float
    reaction: Form | None = None
    rates: object = None
    slopes: object = None
    enthalpy: object = None
    conduction: Form | None = None
    is_symmetric: bool = True
    is_stiff: bool = False
    t: Constant = field(default_factory=lambda: Constant(0.0))
    tags: object = None
    beam: object = None
    melting_point: float | None = None

    def __post_init__(self):
        self.mesh, self.start = self.u.function_space().mesh(), self.u.copy(deepcopy=True)
        trial = self.mass.arguments()[1]
        stored = self.enthalpy(self.u, tanh)[0] if self.enthalpy else self.u
        self.linear = replace(self.mass, {trial: Dt(stored)})
        self.linear += self.conduction or replace(self.operator, {trial: self.u})
        for g, load in self.loads:
            self.linear -= sum(
                Form([i.reconstruct(g(self.t) * i.integrand())]) for i in load.integrals()
            )
        if self.beam:
            self.linear -= self.beam.load(self.mass.arguments()[0], self.t)
        self.F = self.linear + self.reaction if self.reaction else self.linear
        self.is_linear = not (self.reaction or self.enthalpy)

    def restart(self):
        self.u.assign(self.start)
        self.t.assign(0.0)

    def values(self):
        return self.u.dat.data_ro.flatten()


def plate(scale):
    """2D heat flow with a variable coefficient on an unstructured mesh."""
    mesh, _ = dd.read_mesh(MESHES / "square.geo", size=0.0034 / scale**0.5)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, v = TrialFunction(V), TestFunction(V)
    k = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        0.02 / (2 + cos(3 * pi * x) * cos(2 * pi * y))
    )
    f = Function(V).interpolate(sin(2 * pi * x) * sin(3 * pi * y) * exp(x * y))
    u = Function(V).interpolate(sin(pi * x) * sin(pi * y))
    loads = [(lambda t: 20 * sin(7 * pi * t), f * v * lumped)]
    bcs = [DirichletBC(V, 0, "on_boundary")]
    return Workload(u, w * v * lumped, k * inner(grad(w), grad(v)) * dx, loads, bcs, [1.0], 1e-4)


def heat_sink(scale):
    """The four-material part on tetrahedra, with a chip whose power swings."""
    mesh, tags = dd.read_mesh(MESHES / "heat_sink.geo", size=0.53 / scale ** (1 / 3))
    V, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    w, v, k, c = TrialFunction(V), TestFunction(V), Function(cells), Function(cells)
    materials = {
        "board": (3e-4, 2e-3),
        "chip": (0.13, 1.6e-3),
        "spreader": (0.4, 3.4e-3),
        "fins": (0.205, 2.4e-3),
    }
    for name, (conductivity, capacity) in materials.items():
        k.interpolate(Constant(conductivity), subset=mesh.cell_subset(tags.cells[name]))
        c.interpolate(Constant(capacity), subset=mesh.cell_subset(tags.cells[name]))
    operator = k * inner(grad(w), grad(v)) * dx + 1e-4 * w * v * ds(tags.facets["air"])
    loads = [(lambda t: 0.14 * sin(2.3 * pi * t) ** 2, v * dx(tags.cells["chip"]))]
    bcs = [DirichletBC(V, 0, tags.facets["base"])]
    return Workload(Function(V), c * w * v * lumped, operator, loads, bcs, [2.0], 1e-4, tags=tags)


class BlockCentered:
    """Dawson and Dupont's 3D problem as a mixed form. The unknowns counted are the cells."""

    times, target, reaction, enthalpy = (0.1,), 2e-2, None, None
    is_symmetric, is_linear, is_stiff = True, True, False

    def __init__(self, scale):
        self.cube = cube = Cube(8 * max(1, round(6 * scale ** (1 / 3))))
        self.mesh, self.u, self.t, self.F = cube.mesh, cube.u, cube.t, cube.problem.F
        self.bcs, self.restart = cube.problem.bcs, cube.restart

    def values(self):
        return self.u.sub(1).dat.data_ro.copy()


def channel(scale):
    """Advection and diffusion on curved blocks, with elements of degree 4."""
    mesh, tags = dd.read_mesh(MESHES / "channel.geo", size=1 / round(40 * scale**0.5))
    V, (x, y) = FunctionSpace(mesh, "CG", 4), SpatialCoordinate(mesh)
    w, v, gauss_lobatto = TrialFunction(V), TestFunction(V), dx(scheme="KMV", degree=4)
    across = (y - 0.4 * sin(pi * x / 2)) / (0.5 - 0.1 * cos(pi * x / 2))
    stream = (across - across**3 / 9) / 2
    a = Function(VectorFunctionSpace(mesh, "CG", 4)).interpolate(
        as_vector([stream.dx(1), -stream.dx(0)])
    )
    operator = (dot(a, grad(w)) * v + 0.002 * inner(grad(w), grad(v))) * gauss_lobatto
    u = Function(V).interpolate(exp(-((x - 0.6) ** 2 + (y - 0.32) ** 2) / 0.015))
    bcs = [DirichletBC(V, 0, tags.facets["inlet"])]
    return Workload(u, w * v * gauss_lobatto, operator, [], bcs, [1.5], 1e-4, is_symmetric=False)


def gray_scott(scale):
    """Two species that react and diffuse."""
    mesh, _ = dd.read_mesh(MESHES / "square.geo", size=0.0048 / scale**0.5)
    V, (x, y) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, v, seed = (
        TrialFunction(V),
        TestFunction(V),
        exp(-((x - 0.45) ** 2 + 2 * (y - 0.5) ** 2) / 0.01),
    )
    u = Function(V).interpolate(as_vector([1 - seed / 2, seed / 2]))
    operator = (4e-5 * inner(grad(w[0]), grad(v[0])) + 2e-5 * inner(grad(w[1]), grad(v[1]))) * dx

    def rates(a, b):
        growth = a * b * b
        return 0.037 * (1 - a) - growth, growth - 0.097 * b

    def slopes(a, b):
        return (-0.037 - b * b, -2 * a * b), (b * b, 2 * a * b - 0.097)

    kinetics = -inner(as_vector(rates(*u)), v) * lumped, rates, slopes
    return Workload(u, inner(w, v) * lumped, operator, [], [], [200.0], 1e-4, *kinetics)


def pulsed(scale):
    """A small heater that pulses quickly in a large, slow plate."""
    mesh, tags = dd.read_mesh(MESHES / "plate_with_heater.geo", size=0.0034 / scale**0.5)
    V = FunctionSpace(mesh, "CG", 1)
    w, v = TrialFunction(V), TestFunction(V)
    loads = [(lambda t: 10 * sin(397 * pi * t) ** 4, v * dx(tags.cells["heater"]))]
    operator, bcs = 0.005 * inner(grad(w), grad(v)) * dx, [DirichletBC(V, 0, tags.facets["edge"])]
    return Workload(Function(V), w * v * lumped, operator, loads, bcs, [0.25], 1e-4, tags=tags)


def sudden(scale):
    """A hot plate whose edge is cooled at once, seen at each of six decades of time."""
    mesh, _ = dd.read_mesh(MESHES / "square.geo", size=0.0034 / scale**0.5)
    V = FunctionSpace(mesh, "CG", 1)
    w, v, u = TrialFunction(V), TestFunction(V), Function(V).assign(1)
    (bc := DirichletBC(V, 0, "on_boundary")).apply(u)
    times = np.logspace(-7, -1, 7).tolist()
    return Workload(u, w * v * lumped, inner(grad(w), grad(v)) * dx, [], [bc], times, 1e-4)


def freezing(scale):
    """A pipe takes 150 W/m out of wet soil at 4 °C for half a day."""
    mesh, tags = dd.read_mesh(MESHES / "plate_with_heater.geo", size=0.0034 / scale**0.5)
    V = FunctionSpace(mesh, "CG", 1)
    w, v, T = TrialFunction(V), TestFunction(V), Function(V).assign(4)

    def enthalpy(T, tanh):
        step = tanh(T / 0.5)
        peak = 1e8 * (1 - step * step)
        return 2.4e6 * T + 5e7 * step, 2.4e6 + peak, -4 * step * peak

    conduction = (1.8 - 0.4 * tanh(T / 0.5)) * inner(grad(T), grad(v)) * dx(degree=1)
    loads = [(lambda t: -150 / (pi * 0.03**2), v * dx(tags.cells["heater"]))]
    terms = {"enthalpy": enthalpy, "conduction": conduction, "is_symmetric": False}
    return Workload(T, w * v * lumped, None, loads, [], [43_200.0], 1e-4, is_stiff=True, **terms)


def trapping(scale):
    """Hydrogen enters 1 mm of steel, whose traps fill up: McNabb and Foster's kinetics, in SI."""
    mesh, tags = dd.read_mesh(MESHES / "plate_with_heater.geo", size=0.0048 / scale**0.5)
    mesh.coordinates.dat.data[:] *= 1e-3
    V = VectorFunctionSpace(mesh, "CG", 1)
    w, v, u = TrialFunction(V), TestFunction(V), Function(V)

    def rates(mobile, trapped):
        capture = 1e5 * mobile * (2 - trapped) - 1e4 * trapped
        return -capture, capture

    def slopes(mobile, trapped):
        one, other = 1e5 * (2 - trapped), -1e5 * mobile - 1e4
        return (-one, -other), (one, other)

    operator = 1e-8 * inner(grad(w[0]), grad(v[0])) * dx
    loads = [(lambda t: 10.0, v[0] * dx(tags.cells["heater"]))]
    kinetics = -inner(as_vector(rates(*u)), v) * lumped, rates, slopes
    kind = {"is_symmetric": False, "is_stiff": True}
    return Workload(u, inner(w, v) * lumped, operator, loads, [], [20.0], 1e-4, *kinetics, **kind)


WORKLOADS = {
    "plate": plate,
    "heat_sink": heat_sink,
    "block_centered": BlockCentered,
    "channel": channel,
    "gray_scott": gray_scott,
    "pulsed": pulsed,
    "sudden": sudden,
    "freezing": freezing,
    "trapping": trapping,
}
