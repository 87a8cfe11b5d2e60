"""One problem with a known solution for each row of the table of capabilities.

Each function takes a level of refinement, and returns the problem and the exact last field.
Where the solution lies in the finite element space, the mesh stays the same, so that the error
is that of the time stepping alone.
"""

from firedrake import *
from support import lumped, unstructured

import fe_dd as dd
from fe_dd import Dt

EPS = 0.02


def scalar(mesh, family="CG", degree=1, variant=None):
    V = FunctionSpace(mesh, family, degree, variant=variant)
    return V, Function(V), TestFunction(V), Constant(0.0)


def wave(t, mesh, power=1):
    x, y = SpatialCoordinate(mesh)
    return (1 + x**power + y / 2) * cos(3 * t + 1) / 2


def primal(flux, reaction=lambda w: w, family="CG", degree=1, mesh=None, measure=lumped):
    mesh = mesh or unstructured(2, 1 / 8)
    V, u, v, t = scalar(mesh, family, degree)
    exact = wave(t, mesh, degree)
    F = (Dt(u) + reaction(u) - Dt(exact) - reaction(exact)) * v * measure
    F += (inner(flux(u, t), grad(v)) + div(flux(exact, t)) * v) * dx(degree=2 * degree + 1)
    u.interpolate(exact)
    return dd.Problem(F, u, t, DirichletBC(V, exact, "on_boundary")), exact


def diffusion(w, t):
    return EPS * grad(w)


def advection(level):
    return primal(lambda w, t: EPS * grad(w) - as_vector([0.2, 0.1]) * w)


def varying_coefficient(level):
    return primal(lambda w, t: EPS * (1 + t) * grad(w))


def nonlinear_reaction(level):
    return primal(diffusion, lambda w: w**3)


def nonlinear_diffusion(level):
    return primal(lambda w, t: EPS * (1 + w**2) * grad(w))


def quadratic_triangles(level):
    return primal(diffusion, degree=2, measure=dx(degree=4))


def quadratic_quadrilaterals(level):
    mesh = UnitSquareMesh(6, 6, quadrilateral=True)
    return primal(diffusion, degree=2, mesh=mesh, measure=dx(scheme="KMV", degree=2))


def two_species(space):
    u, v, t = Function(space), TestFunction(space), Constant(0.0)
    mesh = space.mesh().unique()
    exact = as_vector([wave(t, mesh), exp(-t) * (2 + SpatialCoordinate(mesh)[1])])

    def reaction(w):
        return as_vector([w[0] * w[1], w[1] - w[0] ** 2])

    F = inner(Dt(u) + reaction(u) - Dt(exact) - reaction(exact), v) * lumped
    F += EPS * inner(grad(u), grad(v)) * dx - EPS * exp(-t) * FacetNormal(mesh)[1] * v[1] * ds
    u.interpolate(exact)
    return dd.Problem(F, u, t, DirichletBC(space.sub(0), exact[0], "on_boundary")), exact


def vector_system(level):
    return two_species(VectorFunctionSpace(unstructured(2, 1 / 8), "CG", 1))


def mixed_system(level):
    V = FunctionSpace(unstructured(2, 1 / 8), "CG", 1)
    return two_species(V * V)


def discontinuous(level):
    """Upwinding and interior penalties."""
    mesh = unstructured(2, 1 / 8)
    _, u, v, t = scalar(mesh, "DG", variant="equispaced")  # nodes where `lumped` has its points
    exact, n, b, penalty = wave(t, mesh), FacetNormal(mesh), as_vector([0.2, 0.1]), 100 * EPS
    outward, miss = (dot(b, n) + abs(dot(b, n))) / 2, u - exact
    F = (Dt(u) + u - Dt(exact) - exact - dot(b, grad(exact))) * v * lumped
    F += inner(EPS * grad(u) - b * u, grad(v)) * dx
    F += (jump(outward * u) + penalty * jump(u)) * jump(v) * dS
    F -= EPS * (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    F += ((outward + penalty) * miss + dot(b * exact - EPS * grad(u), n)) * v * ds
    F -= EPS * dot(grad(v), n) * miss * ds
    u.interpolate(exact)
    return dd.Problem(F, u, t), exact


def eigenfunction(mesh, shape, eigenvalue):
    _, u, v, t = scalar(mesh)
    exact = shape * cos(3 * t + 1)
    F = (Dt(u) + u - Dt(exact) - (1 + EPS * eigenvalue) * exact) * v * lumped
    u.interpolate(exact)
    return dd.Problem(F + EPS * inner(grad(u), grad(v)) * dx, u, t), exact


def periodic(level):
    mesh = PeriodicUnitSquareMesh(16 * 2**level, 8 * 2**level)
    x, y = SpatialCoordinate(mesh)
    return eigenfunction(mesh, sin(2 * pi * (x + y) + 1), 8 * pi**2)


def surface(level):
    mesh = UnitIcosahedralSphereMesh(3 + level)
    x = SpatialCoordinate(mesh)
    return eigenfunction(mesh, x[2] / sqrt(dot(x, x)), 2)


def raviart_thomas(level, conductivity=lambda t: EPS, reaction=lambda p: p, species=1):
    mesh = unstructured(2, 1 / 8)
    W = MixedFunctionSpace([FunctionSpace(mesh, "RT", 1), FunctionSpace(mesh, "DG", 0)] * species)
    u, t, n, centre = Function(W), Constant(0.0), FacetNormal(mesh), dx(degree=1)
    fields, tests = split(u), TestFunctions(W)
    exact, terms = [wave(t, mesh), exp(-t) * (2 + SpatialCoordinate(mesh)[1])][:species], []
    rates = zip(reaction(fields[1::2]), reaction(exact), strict=True)
    for k, (ours, true) in enumerate(rates):
        (q, p), (w, v) = fields[2 * k : 2 * k + 2], tests[2 * k : 2 * k + 2]
        terms.append((dot(q, w) / conductivity(t) - p * div(w)) * dx + exact[k] * dot(w, n) * ds)
        terms.append((Dt(p) + div(q) + ours - Dt(exact[k]) - true) * v * centre)
        u.sub(2 * k + 1).interpolate(exact[k])
    return dd.Problem(sum(terms), u, t), exact[-1]


def raviart_thomas_varying(level):
    return raviart_thomas(level, conductivity=lambda t: EPS * (1 + t))


def raviart_thomas_system(level):
    return raviart_thomas(level, reaction=lambda p: (p[0] * p[1], p[1] - p[0] ** 2), species=2)


def storing(storage, measure=lumped):
    mesh = unstructured(2, 1 / 8)
    V, u, v, t = scalar(mesh)
    exact = wave(t, mesh)
    F = (storage(u, t) + u - storage(exact, t) - exact) * v * measure
    u.interpolate(exact)
    F += EPS * inner(grad(u - exact), grad(v)) * dx
    bcs = DirichletBC(V, exact, "on_boundary") if measure is lumped else None
    return dd.Problem(F, u, t, bcs), exact


def taylor_hood(terms, is_closed=False):
    """`terms` takes a velocity or displacement, a pressure, and their test functions."""
    mesh = unstructured(2, 1 / 4)
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, t, (x, y), tests = Function(Z), Constant(0.0), SpatialCoordinate(mesh), TestFunctions(Z)
    with z.sub(1).interpolate(x + 2 * y).dat.vec_ro as values:
        # A nullspace keeps the sum of the nodal values.
        pressure = (x + 2 * y - values.sum() / values.size) * cos(3 * t + 1)
    velocity = as_vector([y**2 + x, x**2 + y]) * sin(2 * t + 1) / 3
    z.sub(0).interpolate(velocity), z.sub(1).interpolate(pressure)
    F = (terms(*split(z), *tests) - terms(velocity, pressure, *tests)) * dx(degree=5)
    constants = MixedVectorSpaceBasis(
        Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
    )
    bc = DirichletBC(Z.sub(0), velocity, "on_boundary" if is_closed else 1)
    return dd.Problem(F, z, t, bc, nullspace=constants if is_closed else None), pressure


def stokes(u, p, v, q):
    return dot(Dt(u), v) + EPS * inner(grad(u), grad(v)) - p * div(v) + div(u) * q


def navier_stokes(u, p, v, q):
    return stokes(u, p, v, q) + dot(dot(grad(u), u), v)


def biot(u, p, v, q):
    return inner(grad(u), grad(v)) - p * div(v) + Dt(div(u)) * q + EPS * dot(grad(p), grad(q))


CASES = {
    "Advection": advection,
    "Time-dependent coefficient": varying_coefficient,
    "Nonlinear reaction": nonlinear_reaction,
    "Nonlinear diffusion": nonlinear_diffusion,
    "Two reacting species, vector space": vector_system,
    "Two reacting species, mixed space": mixed_system,
    "Degree 2 on triangles": quadratic_triangles,
    "Degree 2 on quadrilaterals": quadratic_quadrilaterals,
    "DG1, upwind and interior penalty": discontinuous,
    "Periodic mesh": periodic,
    "Surface": surface,
    "Raviart-Thomas form": raviart_thomas,
    "Raviart-Thomas, time-dependent coefficient": raviart_thomas_varying,
    "Raviart-Thomas, two reacting species": raviart_thomas_system,
    "Nonlinear storage, lumped": lambda level: storing(lambda w, t: Dt(exp(w))),
    "Nonlinear storage, not lumped": lambda level: storing(lambda w, t: Dt(exp(w)), dx(degree=3)),
    "Capacity that depends on u": lambda level: storing(lambda w, t: exp(w) * Dt(w)),
    "Storage that varies in time": lambda level: storing(lambda w, t: Dt((2 + sin(4 * t)) * w)),
    "Stokes flow, pressure": lambda level: taylor_hood(stokes),
    "Navier-Stokes with a nullspace, pressure": lambda level: taylor_hood(navier_stokes, True),
    "Biot's equations, pore pressure": lambda level: taylor_hood(biot),
}
