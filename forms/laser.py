"""A laser scans a steel block, and only the metal near it takes short steps.

Units are SI.
"""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes" / "block.geo"
T_END, RTOL, METHOD = 0.008, 3e-2, dd.LocalSteps()

CONDUCTIVITY, CAPACITY, ROOM = 20.0, 4e6, 293.0
POWER, RADIUS, SPEED, START = 16.0, 8e-5, 0.3, 2e-4  # POWER is the absorbed power.


def problem(mesh, tags):
    V, (x, y, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    T, v, t = Function(V, name="temperature").assign(ROOM), TestFunction(V), Constant(0.0)
    beam = POWER / (pi * RADIUS**2) * exp(-((x - START - SPEED * t) ** 2 + y**2) / RADIUS**2)
    F = CAPACITY * Dt(T) * v * dx(scheme="KMV", degree=1)  # Lumping prevents undershoots.
    F += CONDUCTIVITY * inner(grad(T), grad(v)) * dx
    F -= beam * v * ds(tags.facets["top"], degree=4)
    return dd.Problem(F, T, t)
