"""Four problems in which only a small part of the mesh needs short steps.

They have over 300,000 unknowns at a `scale` of 1. It changes only the quiet part of the mesh.
"""

from dataclasses import dataclass

import numpy as np
from firedrake import *
from workloads import Workload, lumped


@dataclass
class Beam:
    """A Gaussian source on parallel tracks of 3 mm, there and back, in the plane z = 0."""

    tracks: int = 4
    speed: float = 1.0
    radius: float = 6e-5
    power: float = 50.0

    @property
    def duration(self):
        return self.tracks * 3e-3 / self.speed

    def on_track(self, number, t):
        along = self.speed * t - 3e-3 * number
        return -1.5e-3 + (3e-3 - along if number % 2 else along), 2e-4 * number - 3e-4, 0.0

    def centre(self, t):
        """For a number."""
        return self.on_track(min(int(self.tracks * t / self.duration), self.tracks - 1), t)

    def load(self, v, t, measure=dx):
        centre = as_vector(self.on_track(self.tracks - 1, t))
        for number in reversed(range(self.tracks - 1)):
            end = self.duration * (number + 1) / self.tracks
            centre = conditional(t < end, as_vector(self.on_track(number, t)), centre)
        gap, radius = SpatialCoordinate(v.function_space().mesh()) - centre, self.radius
        peak = 2 * self.power / (pi**1.5 * radius**3)
        return peak * exp(-dot(gap, gap) / radius**2) * v * measure(degree=2)


def _block(scale):
    """Steel of 4 x 2 x 1 mm, in cubes of 29 micrometres. The unknown is the rise in temperature."""
    h, across = 4e-3 / 136, max(17, round(34 * min(scale, 1) ** 0.5))
    deep = round(34 * 34 * scale / across)
    mesh = BoxMesh(136, 2 * across, deep, 4e-3, 2 * across * h, deep * h)
    mesh.coordinates.dat.data[:] -= 2e-3, across * h, 0
    V = FunctionSpace(mesh, "CG", 1)
    return Function(V), TrialFunction(V), TestFunction(V)


def laser(scale):
    """A laser of 50 W scans four tracks at 1 m/s."""
    (T, w, v), beam = _block(scale), Beam()
    operator = 20 * inner(grad(w), grad(v)) * dx
    return Workload(T, 4e6 * w * v * lumped, operator, [], [], [beam.duration], 1.5e-3, beam=beam)


def melting(scale):
    """The same with 80 W, a conductivity that rises with the temperature, and latent heat."""
    (T, w, v), beam = _block(scale), Beam(power=80.0)

    def enthalpy(T, tanh):
        step = tanh((T - 1400) / 50)
        peak = 2e7 * (1 - step * step)
        return 4e6 * T + 1e9 * step, 4e6 + peak, -step * peak / 25

    conduction = (13 + 0.01 * T) * inner(grad(T), grad(v)) * dx(degree=1)
    terms = {"enthalpy": enthalpy, "conduction": conduction, "is_symmetric": False}
    terms |= {"beam": beam, "melting_point": 1400.0}
    return Workload(T, w * v * lumped, None, [], [], [beam.duration], 1.5e-3, **terms)


def front(scale):
    """A bistable reaction starts in a corner of a channel, and its front crosses 200 cells."""
    length = max(260, round(2000 * scale))
    V = FunctionSpace(mesh := RectangleMesh(length, 160, 1e-4 * length, 0.016), "CG", 1)
    w, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    u = Function(V).interpolate((1 - tanh((sqrt(dot(x, x)) - 3e-3) / 2e-4)) / 2)

    def rates(a):
        return (2 * a * (1 - a) * (a - 0.2),)

    def slopes(a):
        return ((-0.4 + a * (4.8 - 6 * a),),)

    kinetics = -rates(u)[0] * v * lumped, rates, slopes
    operator = 1e-8 * inner(grad(w), grad(v)) * dx
    return Workload(u, w * v * lumped, operator, [], [], [340.0], 1.5e-3, *kinetics)


def wells(scale):
    """Eight wells start on different days in a confined aquifer of 20 x 20 km."""
    cells = max(300, round(550 * scale**0.5))
    V = FunctionSpace(mesh := SquareMesh(cells, cells, 36.0 * cells), "CG", 1)
    w, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    places = 1e3 * np.array([[2, 3], [7, 2], [5, 5], [3, 8], [8, 7], [9, 4], [6, 9], [4, 1.5]])
    loads, day = [], 86_400.0
    for place, start in zip(
        places, day * np.array([0, 0.5, 1.5, 3.5, 4.5, 6.5, 8.5, 9.5]), strict=True
    ):
        gap = x - Constant(place)
        screen = exp(-dot(gap, gap) / 40**2) / (pi * 40**2)
        loads.append((_from(start, 0.02), screen * v * dx(degree=2)))
    operator, times = 2e-3 * inner(grad(w), grad(v)) * dx, [day * n for n in range(1, 11)]
    return Workload(Function(V), 2e-3 * w * v * lumped, operator, loads, [], times, 1.5e-3)


def _from(start, rate):
    def switched(t):
        return conditional(t >= start, rate, 0) if isinstance(t, Constant) else rate * (t >= start)

    return switched


WORKLOADS = {"laser": laser, "melting": melting, "front": front, "wells": wells}
