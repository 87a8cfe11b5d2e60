"""Degree 2 elements reach third order on an annulus only if its cells are curved."""

from pathlib import Path

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

GEOMETRY = Path(__file__).parents[1] / "meshes" / "annulus.geo"


def error(size, curved, output=None):
    """The number of cells, and the L2 error at the end."""
    mesh, _ = dd.read_mesh(GEOMETRY, size=size)
    if not curved:
        mesh = Mesh(Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates))
    V = FunctionSpace(mesh, "CG", 2)
    u, v, t = Function(V, name="u"), TestFunction(V), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    # Zero on the true circles, which straight cells miss.
    exact = cos(t) * (x * x + y * y - 1) * (4 - x * x - y * y) * (2 + x)
    source = Dt(exact) - div(grad(exact))
    F = ((Dt(u) - source) * v + inner(grad(u), grad(v))) * dx(degree=6)
    u.interpolate(exact)
    problem = dd.Problem(F, u, t, DirichletBC(V, 0, "on_boundary"))
    dd.TimeStepper(problem, dd.Theta(), dt=0.005).run(0.5, output=output, every=20)
    return FunctionSpace(mesh, "DG", 0).dim(), sqrt(assemble((u - exact) ** 2 * dx(degree=8)))


def order(results):
    cells, errors = np.transpose(results)
    return -2 * np.polyfit(np.log(cells), np.log(errors), 1)[0]


if __name__ == "__main__":
    for name, curved in (("straight", False), ("curved", True)):
        results = [error(size, curved) for size in (0.2, 0.1, 0.05)]
        listed = ", ".join(f"{e:.2e} on {cells} cells" for cells, e in results)
        PETSc.Sys.Print(f"{name}: {listed}; order {order(results):.2f}")
    error(0.35, curved=True, output="out/curved_annulus.pvd")
    PETSc.Sys.Print(
        "In ParaView, open out/curved_annulus.pvd and raise Nonlinear Subdivision Level."
    )
