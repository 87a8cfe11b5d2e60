"""A well and a rising river in two aquifers, with clay between them that is 1000 times tighter."""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes" / "aquifer.msh"
DT, T_END = 0.01, 10.0  # days
METHOD, SUBDOMAINS = dd.ExplicitFlux(), "tags"


def problem(mesh, tags):
    W = FunctionSpace(mesh, "RT", 1, name="flux") * FunctionSpace(mesh, "DG", 0, name="head")
    u, t, n = Function(W), Constant(0.0), FacetNormal(mesh)
    (q, p), (w, v) = split(u), TestFunctions(W)
    u.sub(0).rename("flux"), u.sub(1).rename("head")

    sand = as_matrix([[4.0, 0.3], [0.3, 1.0]])  # m/day, with slightly dipping beds
    conductivity = {"lower_sand": sand, "clay": sand / 1000, "upper_sand": sand}
    storage, river, pumping = 2e-4, 2 * (1 - exp(-t)), 0.05 * (1 - exp(-t))
    F = (
        sum(inner(inv(K) * q, w) * dx(tags.cells[name]) for name, K in conductivity.items())
        - p * div(w) * dx
        + river * dot(w, n) * ds(tags.facets["river"])  # a prescribed head is a natural condition
        + (storage * Dt(p) + div(q)) * v * dx
    )
    fluxes = [
        DirichletBC(W.sub(0), as_vector([pumping, 0]), tags.facets["well"]),
        DirichletBC(W.sub(0), 0, tags.facets["sealed"]),
    ]
    return dd.Problem(F, u, t, bcs=fluxes)
