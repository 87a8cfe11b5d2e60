"""A flow carries a Gaussian pulse through a winding channel.

The equation is du/dt + a . grad u = eps div grad u. Where the flow enters, the boundary condition
is -(a . n) u + eps du/dn = g. Everywhere else it is eps du/dn = h.
All quantities are dimensionless.
"""

from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd import Dt

MESH = Path(__file__).parents[1] / "meshes" / "channel.msh"
DT, T_END = 0.05, 3.0
METHOD = dd.InterfaceSystem(dd.SBP(order=4, points=3))
SUBDOMAINS = "tags"


def problem(mesh, tags):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V, name="concentration"), TestFunction(V), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    u.interpolate(exp(-((x - 0.7) ** 2 + (y - 0.36) ** 2) / 0.03))

    # The stream function is constant on the walls, and the flow is fastest in the middle.
    across = (y - 0.4 * sin(pi * x / 2)) / (0.5 - 0.1 * cos(pi * x / 2))
    stream = (across - across**3 / 9) / 2
    a = as_vector([stream.dx(1), -stream.dx(0)])
    # With less diffusion, or with space_order, the pulse leaves ripples on this mesh.
    eps, g, h = Constant(0.005), Constant(0.0), Constant(0.0)

    a_n = dot(a, FacetNormal(mesh))
    diffusive_flux = conditional(a_n < 0, g + a_n * u, h)
    F = (Dt(u) * v + dot(a, grad(u)) * v + eps * dot(grad(u), grad(v))) * dx(degree=4)
    F -= diffusive_flux * v * ds(degree=4)
    return dd.Problem(F, u, t)
