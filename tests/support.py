"""Meshes, model problems and measures that many tests share."""

import os
import tempfile
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import *
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import fe_dd as dd
from fe_dd import Dt

CHECKOUT = Path(__file__).parents[1]
LEFT, RIGHT = 1, 2  # cell tags of `unstructured`: the two sides of x = 1/2
WEST, EAST, REST = 1, 2, 3  # its facet tags: x = 0, x = 1, and the other sides

lumped = dx(scheme="KMV", degree=1)
ALL_DIGITS = {"snes_rtol": 1e-12}  # for tests that compare solutions of the discrete equations

_GEOMETRY = """
SetFactory("OpenCASCADE");
{shapes}
BooleanFragments{{ {cell}{{1, 2}}; Delete; }}{{}}
Physical {cell}("left", 1) = {{1}};
Physical {cell}("right", 2) = {{2}};
west() = {facet} In BoundingBox{{-0.01, -1, -1, 0.01, 2, 2}};
east() = {facet} In BoundingBox{{0.99, -1, -1, 1.01, 2, 2}};
rest() = Abs(CombinedBoundary{{ {cell}{{1, 2}}; }});
rest() -= {{west(), east()}};
Physical {facet}("west", 1) = west();
Physical {facet}("east", 2) = east();
Physical {facet}("rest", 3) = rest();
MeshSize{{ PointsOf{{ {cell}{{1, 2}}; }} }} = size;
"""
_SHAPES = {
    2: ("Rectangle(1) = {0, 0, 0, .5, 1}; Rectangle(2) = {.5, 0, 0, .5, 1};", "Surface", "Curve"),
    3: ("Box(1) = {0, 0, 0, .5, 1, 1}; Box(2) = {.5, 0, 0, .5, 1, 1};", "Volume", "Surface"),
}


def unstructured(dimension, size, alone=False):
    """The unit square or cube from Gmsh. With `alone`, each rank has the whole mesh."""
    return _unstructured(dimension, size, alone and COMM_WORLD.size > 1)


@cache
def _unstructured(dimension, size, alone):
    shapes, cell, facet = _SHAPES[dimension]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "unit.geo")
        path.write_text(_GEOMETRY.format(shapes=shapes, cell=cell, facet=facet))
        return dd.read_mesh(path, size=size, comm=COMM_SELF if alone else COMM_WORLD)[0]


class Heat:
    """u' - div(k grad u) = f cos(3 t), with u = g sin(2 t) (1 + x) on the boundary.

    Everything is a Function or Constant, so all tests in one dimension share their kernels.
    """

    def __init__(self, mesh, k=1.0, f=0.0, g=0.0, start=None, measure=lumped):
        self.mesh, self.V = mesh, FunctionSpace(mesh, "CG", 1)
        self.x = SpatialCoordinate(mesh)
        self.u, self.t = Function(self.V, name="u"), Constant(0.0)
        self.k = Function(FunctionSpace(mesh, "DG", 0)).interpolate(k)
        self.f, self.g = Function(self.V).interpolate(f), Constant(g)
        self.start = Function(self.V).interpolate(bump(mesh) if start is None else start)
        u, v, t = self.u, TestFunction(self.V), self.t
        F = (Dt(u) - cos(3 * t) * self.f) * v * measure + self.k * inner(grad(u), grad(v)) * dx
        self.bc = DirichletBC(self.V, self.g * sin(2 * t) * (1 + self.x[0]), "on_boundary")
        self.problem = dd.Problem(F, u, t, self.bc)

    def stepper(self, method, parts=None, *, dt, **options):
        self.u.assign(self.start)
        self.t.assign(0.0)
        return dd.TimeStepper(self.problem, method, parts, dt=dt, **options)

    def solve(self, method, parts=None, *, dt, until, **options):
        self.last = self.stepper(method, parts, dt=dt, **options)
        self.last.run(until)
        return self.u.copy(deepcopy=True)


def wetting_front():
    """u' = ((0.1 + u^2) u_x)_x from 0, with u = 1 on the left. So u stays between 0 and 1."""
    V = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = Dt(u) * v * lumped + (0.1 + u**2) * inner(grad(u), grad(v)) * dx
    return dd.Problem(F, u, Constant(0.0), DirichletBC(V, 1, 1))


def outside_mpi():
    """The environment for a process that is not part of this MPI job."""
    ours = ("OMPI_ALLOW", "OMPI_MCA_rmaps")
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(ours) or not name.startswith(("PMI", "OMPI_", "ORTE_"))
    }


def bump(mesh):
    return np.prod([sin(pi * x) for x in SpatialCoordinate(mesh)])


def disc(mesh):
    offset = sum((x - 0.5) ** 2 for x in SpatialCoordinate(mesh))
    return conditional(offset < 0.09, 1.0, 0.0)


def distance(a, b):
    """The largest difference between the nodal values of two functions."""
    with a.dat.vec_ro as x, b.dat.vec_ro as y:
        return (x - y).norm(PETSc.NormType.INFINITY)


def orders(errors):
    """The observed orders of convergence when the step is halved from one error to the next."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def by_position(function):
    """All nodal values of a scalar function, in an order that does not depend on the ranks."""
    space = function.function_space()
    mesh = space.mesh()
    nodes = Function(VectorFunctionSpace(mesh, space.ufl_element())).interpolate(mesh.coordinates)
    points = np.concatenate(mesh.comm.allgather(nodes.dat.data_ro))
    values = np.concatenate(mesh.comm.allgather(function.dat.data_ro))
    return values[np.lexsort(points.reshape(len(values), -1).round(9).T)]


class Split:
    """Diffusion plus a part, with Dirichlet values that move unless g is 0."""

    def __init__(self, part, g=1.0, alone=False):
        self.mesh = unstructured(2, 1 / 16, alone)
        V = FunctionSpace(self.mesh, "CG", 1)
        self.u, v, self.t = Function(V), TestFunction(V), Constant(0.0)
        x, _ = SpatialCoordinate(self.mesh)
        self.part, edge = part(self.u, v, x, self.t), Constant(g) * (1 + x * sin(self.t + 1))
        F = Dt(self.u) * v * lumped + 0.2 * inner(grad(self.u), grad(v)) * dx + self.part
        self.start = Function(V).interpolate(bump(self.mesh) + edge)
        self.problem = dd.Problem(F, self.u, self.t, DirichletBC(V, edge, "on_boundary"))

    def solve(self, method, steps, parts=None, **options):
        self.u.assign(self.start), self.t.assign(0.0)
        self.stepper = dd.TimeStepper(self.problem, method, parts, dt=0.4 / steps, **options)
        self.stepper.run(0.4)
        return self.u.copy(deepcopy=True)


def backward_euler(residual, u, t, bcs, dt, steps):
    """By Firedrake alone. `residual(rate)` is the form, with that in place of Dt(u)."""
    start, first, old = float(t), u.copy(deepcopy=True), u.copy(deepcopy=True)
    options = {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_max_it": 30}
    if any(part.ufl_element().family() == "Real" for part in u.subfunctions):
        options |= {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}
        options |= {"ksp_rtol": 1e-13, "ksp_gmres_restart": 200}
    problem = NonlinearVariationalProblem(residual((u - old) / Constant(dt)), u, bcs)
    solver = NonlinearVariationalSolver(problem, solver_parameters=options)
    try:
        for step in range(1, steps + 1):
            t.assign(start + step * dt)
            solver.solve()
            old.assign(u)
        return old
    finally:
        u.assign(first), t.assign(start)


def frames(path):
    """The times and VTK grids of a series."""
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        yield float(entry.get("timestep")), reader.GetOutput()


def point_data(grid, name, on_cells=False):
    return vtk_to_numpy((grid.GetCellData() if on_cells else grid.GetPointData()).GetArray(name))


def on_ranks(ranks, *values, name=None):
    """Parameters of a test, once for each number of ranks."""
    name = name or getattr(values[0], "__name__", type(values[0]).__name__)
    return [pytest.param(*values, marks=pytest.mark.parallel(n), id=f"{name}-{n}") for n in ranks]
