"""Mixed model problems. Coefficients are Functions, so tests on one kind of cell share kernels."""

from functools import cache

import numpy as np
from firedrake import *
from support import lumped, unstructured

import fe_dd as dd
from fe_dd import Dt

KINDS = ["interval", "rectangles", "bricks", "triangles", "tetrahedra"]
midpoint = dx(degree=1)


def graded(mesh):
    """Cells of unequal size, with a grid line at 1/2."""
    x = mesh.coordinates.dat.data
    x += 0.06 * np.sin(2 * np.pi * x)
    return mesh


@cache
def mesh_of(kind, alone=False):
    comm = COMM_SELF if alone else COMM_WORLD
    if kind == "interval":
        return graded(UnitIntervalMesh(48, comm=comm))
    if kind == "rectangles":
        return graded(UnitSquareMesh(12, 12, quadrilateral=True, comm=comm))
    if kind == "bricks":
        return graded(ExtrudedMesh(UnitSquareMesh(6, 6, quadrilateral=True, comm=comm), 6))
    return unstructured(2, 0.1, alone) if kind == "triangles" else unstructured(3, 0.3, alone)


def subdomains(mesh):
    """Boxes on a grid, and jagged parts otherwise."""
    if mesh.topological_dimension > 1 and mesh.ufl_cell().is_simplex:
        return dd.Decomposition.partition(mesh, 4)
    return dd.Decomposition.boxes(
        mesh, {1: (4,), 2: (2, 3), 3: (2, 2, 2)}[mesh.geometric_dimension]
    )


def spaces(mesh):
    """The flux space, the scalar space, and the usual rule for the flux mass matrix."""
    if mesh.topological_dimension == 1:
        return VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), lumped
    if mesh.ufl_cell().is_simplex:
        return FunctionSpace(mesh, "RT", 1), FunctionSpace(mesh, "DG", 0), dx
    family = "NCF" if mesh.extruded else "RTCF"
    return FunctionSpace(mesh, family, 1), FunctionSpace(mesh, "DQ", 0), lumped


class Darcy:
    """c p' + div q = f cos(3 t) and q = -K grad p, with p = g on the boundary or else q . n = 0."""

    def __init__(self, mesh, closed=True, rule=None):
        Q, P, usual = spaces(mesh)
        self.mesh, self.x, W = mesh, SpatialCoordinate(mesh), Q * P
        self.u, self.t = Function(W), Constant(0.0)
        self.q, self.p = self.u.subfunctions
        self.c, self.f, self.g = (
            Function(P).assign(1),
            Function(P),
            Function(FunctionSpace(mesh, "CG", 1)),
        )
        self.resistivity = Function(TensorFunctionSpace(mesh, P.ufl_element()))
        self.resistivity.dat.data[:] = np.eye(len(self.x))
        (q, p), (w, v) = split(self.u), TestFunctions(W)
        F = (
            inner(self.resistivity * q, w) * (rule or usual)
            + ((self.c * Dt(p) + div(q) - cos(3 * self.t) * self.f) * v - p * div(w)) * midpoint
        )
        sides = ("on_boundary", "bottom", "top") if mesh.extruded else ("on_boundary",)
        bcs = [DirichletBC(W.sub(0), Function(Q), side) for side in sides] if closed else []
        if not closed:
            F += self.g * dot(w, FacetNormal(mesh)) * ds
        self.problem = dd.Problem(F, self.u, self.t, bcs)
        self.centres = dd.Decomposition.boxes(mesh, (1,) * len(self.x)).cells.centres
        self.volumes = assemble(TestFunction(P) * midpoint).dat.data_ro.copy()
        self.is_left = self.centres[:, 0] < 0.5

    def roughen(self, contrast=10.0):
        """A step as initial value, and other coefficients right of x = 1/2."""
        self.resistivity.dat.data[~self.is_left] *= contrast
        self.c.dat.data[~self.is_left] = 2
        self.p.dat.data[:] = 1.0 + self.is_left + np.sin(5 * self.centres.sum(axis=1))
        return self

    def stepper(self, method, parts=None, *, dt, **options):
        return dd.TimeStepper(
            self.problem, method, parts or subdomains(self.mesh), dt=dt, **options
        )

    def solve(self, method, parts=None, *, dt, until, **options):
        """The final u. The problem goes back to where it was."""
        start, t = self.u.copy(deepcopy=True), float(self.t)
        self.last = self.stepper(method, parts, dt=dt, **options)
        self.last.run(until)
        end = self.u.copy(deepcopy=True)
        self.u.assign(start)
        self.t.assign(t)
        return end

    def mass(self):
        return self.mesh.comm.allreduce(self.volumes * self.c.dat.data_ro @ self.p.dat.data_ro)


def errors_in_time(problem, parts, method, steps, until, reference):
    """The largest error of any scalar, for each number of steps."""
    start, errors = problem.u.copy(deepcopy=True), []
    for count in steps:
        dd.TimeStepper(problem, method, parts, dt=until / count).run(until)
        pairs = zip(problem.u.subfunctions[1::2], reference, strict=True)
        errors.append(max(abs(p.dat.data_ro - values).max() for p, values in pairs))
        problem.u.assign(start)
        problem.t.assign(0)
    return errors


def unsplit_scalars(problem, until, steps):
    """Crank-Nicolson with short steps. The problem goes back to its start."""
    start = problem.u.copy(deepcopy=True)
    dd.TimeStepper(problem, dd.Theta(), dt=until / steps).run(until)
    scalars = [p.dat.data_ro.copy() for p in problem.u.subfunctions[1::2]]
    problem.u.assign(start)
    problem.t.assign(0)
    return scalars
