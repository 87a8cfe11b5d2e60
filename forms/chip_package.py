"""A die heats up between a substrate and a lid, each with its own mesh.

The die is tied to the substrate, and thermal grease joins it to the lid.
Units are SI, with temperatures in °C.
"""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes/chip_package.geo"
SPLIT = [("die", "lid"), ("die", "substrate")]
T_END, TIMES = 2.0, 20

# Each material has a conductivity in W/(m K) and a heat capacity in J/(m^3 K).
MATERIALS = {"substrate": (20, 3.0e6), "die": (130, 1.63e6), "lid": (390, 3.45e6)}
# The power is in W. The grease and the cooler are heat transfer coefficients in W/(m^2 K).
POWER, ROOM, GREASE, COOLER = 25, 25, 2e4, 8e3


def problem(mesh, tags):
    V = FunctionSpace(mesh, "CG", 1)
    T, v, t = Function(V, name="temperature").assign(ROOM), TestFunction(V), Constant(0.0)
    F = COOLER * (T - ROOM) * v * ds(tags.facets["cooler"])
    for name, (k, c) in MATERIALS.items():
        part = dx(tags.cells[name])
        F += c * Dt(T) * v * part(scheme="KMV", degree=1) + k * inner(grad(T), grad(v)) * part
    die = dx(tags.cells["die"], domain=mesh)
    F -= POWER / assemble(1 * die) * v * die
    contacts = [dd.Contact("die", "lid", conductance=GREASE), dd.Contact("die", "substrate")]
    return dd.Problem(F, T, t, contacts=contacts)
