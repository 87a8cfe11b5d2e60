"""A small heater pulses quickly in a large plate that responds slowly.

Only the heater needs short steps. All quantities are dimensionless.
"""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes" / "plate_with_heater.msh"
DT, T_END = 0.025, 1.0
METHOD, SUBDOMAINS = dd.Schwarz(dd.Theta(damping=0), substeps={"heater": 100}), "tags"


def problem(mesh, tags):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V, name="temperature"), TestFunction(V), Constant(0.0)
    diffusivity, frequency = Constant(0.005), Constant(97.0)
    power = 10 * sin(pi * frequency * t) ** 4
    F = (Dt(u) * v + diffusivity * inner(grad(u), grad(v))) * dx
    F -= power * v * dx(tags.cells["heater"])
    return dd.Problem(F, u, t, bcs=DirichletBC(V, 0, tags.facets["edge"]))
