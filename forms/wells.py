"""Three wells start to pump on different days in a confined aquifer.

Units are SI.
"""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes" / "well_field.geo"
DAY = 86_400.0
T_END, RTOL, METHOD = 10 * DAY, 1e-3, dd.LocalSteps()

TRANSMISSIVITY, STORATIVITY = 2e-3, 2e-3
# Each well has a pumping rate in m^3/s and a start time.
WELLS = {"west": (0.02, 0.0), "east": (0.03, 3 * DAY), "north": (0.01, 7.5 * DAY)}


def problem(mesh, tags):
    V = FunctionSpace(mesh, "CG", 1)
    s, v, t = Function(V, name="drawdown"), TestFunction(V), Constant(0.0)
    F = (STORATIVITY * Dt(s) * v + TRANSMISSIVITY * inner(grad(s), grad(v))) * dx
    for name, (rate, start) in WELLS.items():
        screen = dx(tags.cells[name], domain=mesh)
        F -= conditional(t >= start, rate / assemble(1 * screen), 0) * v * screen
    return dd.Problem(F, s, t, bcs=DirichletBC(V, 0, tags.facets["edge"]))
