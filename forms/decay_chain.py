"""Rain carries a decay chain of three solutes from a pit through layered ground.

Units are metres and years.
"""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes" / "ground.msh"
DT, T_END = 0.1, 20.0
METHOD, SUBDOMAINS = dd.Schwarz(dd.Theta(damping=2)), "tags"

# Each layer has a storage (porosity times retardation) and a dispersion in m^2/year.
LAYERS = {
    "sand": (0.35, 0.20),
    "clay": (1.20, 0.08),
    "gravel": (0.25, 0.40),
}
RATES = (0.15, 0.05, 0.0)  # The decay rates are per year. The last solute is stable.
RAIN, LEAK = 0.3, 1.0  # The rain is in m/year, and the leak is per metre of pit and year.


def problem(mesh, tags):
    V = VectorFunctionSpace(mesh, "CG", 1, dim=3)
    c, v, t = Function(V, name="concentration"), TestFunction(V), Constant(0.0)
    flow, n = Constant((0, -RAIN)), FacetNormal(mesh)
    lost = [rate * c[i] for i, rate in enumerate(RATES)]
    decay = as_vector([lost[0], lost[1] - lost[0], lost[2] - lost[1]])

    F = dot(flow, n) * inner(c, v) * ds(tags.facets["bottom"]) - LEAK * v[0] * ds(
        tags.facets["pit"]
    )
    for name, (storage, dispersion) in LAYERS.items():
        flux = outer(c, flow) - Constant(dispersion) * grad(c)
        layer = dx(tags.cells[name])
        F += Constant(storage) * inner(Dt(c) + decay, v) * layer(scheme="KMV", degree=1)
        F -= inner(flux, grad(v)) * layer
    return dd.Problem(F, c, t)
