import pytest
from firedrake import *
from support import CHECKOUT, EAST, REST, WEST, unstructured

import fe_dd as dd
from fe_dd import Dt

METHODS = [dd.Theta(1.0), dd.Theta(damping=2), dd.SBP(), dd.Schwarz(dd.Theta(damping=2), 2)]


class Cavity:
    def __init__(self, walls=(WEST, EAST, REST), size=1 / 4):
        self.mesh = mesh = unstructured(2, size)
        self.Z = Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        self.z, self.t, (_, y) = Function(Z), Constant(0.0), SpatialCoordinate(mesh)
        (u, p), (v, q) = split(self.z), TestFunctions(Z)
        self.z.sub(1).rename("pressure")
        self.F = (dot(Dt(u) + dot(grad(u), u), v) + 0.1 * inner(grad(u), grad(v))) * dx
        self.F += (div(u) * q - p * div(v)) * dx
        lid = as_vector([conditional(y > 0.99, sin(pi * SpatialCoordinate(mesh)[0]), 0), 0])
        self.bcs = [DirichletBC(Z.sub(0), lid, walls)]
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        self.nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), constants])

    def stepper(self, method, nullspace=None):
        problem = dd.Problem(self.F, self.z, self.t, self.bcs, nullspace=nullspace)
        return dd.TimeStepper(problem, method, dd.Decomposition.from_tags(self.mesh), dt=0.05)


@pytest.mark.parallel([1, 2])
def test_a_cavity_agrees_with_a_firedrake_loop_that_pins_the_pressure():
    ours = Cavity()
    ours.z.sub(1).assign(1e5)
    ours.stepper(dd.Theta(1.0), ours.nullspace).run(0.2)

    new, old = Function(ours.Z), Function(ours.Z)
    (u, p), (v, q) = split(new), TestFunctions(ours.Z)
    F = (dot((u - split(old)[0]) / 0.05 + dot(grad(u), u), v) + 0.1 * inner(grad(u), grad(v))) * dx
    F += ((div(u) + 1e-10 * p) * q - p * div(v)) * dx
    for _ in range(4):
        solve(F == 0, new, ours.bcs, solver_parameters={"snes_rtol": 1e-12, "snes_stol": 1e-9})
        old.assign(new)
    gap = ours.z.sub(1) - new.sub(1)
    assert errornorm(new.sub(0), ours.z.sub(0)) < 1e-7
    assert norm(gap - assemble(gap * dx)) < 1e-6
    with ours.z.sub(1).dat.vec_ro as pressure:
        assert pressure.sum() / pressure.size == pytest.approx(1e5, rel=1e-12)


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [*METHODS, dd.ETD()], ids=str)
def test_without_a_nullspace_the_stepper_says_that_the_system_is_singular(method):
    with pytest.raises(dd.FeDDError, match=r"singular.*constant in 'pressure'.*nullspace="):
        Cavity().stepper(method)


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS[:3], ids=str)
def test_so_it_does_for_a_null_vector_that_is_no_constant(method):
    """Equal-order elements on a grid leave chequerboard pressures open."""
    mesh = UnitSquareMesh(6, 6, quadrilateral=True)
    Z = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1)
    z = Function(Z)
    (u, p), (v, q) = split(z), TestFunctions(Z)
    F = (dot(Dt(u), v) + inner(grad(u), grad(v)) - p * div(v) + div(u) * q - v[0]) * dx
    constants = MixedVectorSpaceBasis(
        Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
    )
    bc = DirichletBC(Z.sub(0), 0, "on_boundary")
    with pytest.raises(dd.FeDDError, match="singular"):
        dd.TimeStepper(
            dd.Problem(F, z, Constant(0.0), bc, nullspace=constants), method, dt=1
        ).step()


@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [*METHODS, dd.ETD()], ids=str)
def test_several_null_vectors_of_index_1(method):
    """Two potentials with natural conditions, each driven by a field that decays."""
    V = FunctionSpace(mesh := UnitIntervalMesh(64), "CG", 1)
    Z, (x,) = V * VectorFunctionSpace(mesh, "CG", 1, dim=2), SpatialCoordinate(mesh)
    z, basis = Function(Z), [Function(Z) for _ in range(2)]
    (c, phi), (v, w) = split(z), TestFunctions(Z)
    F = ((Dt(c) + c) * v + inner(grad(phi), grad(w)) - pi**2 * c * (w[0] + 2 * w[1])) * dx
    z.sub(0).interpolate(cos(pi * x))
    basis[0].sub(1).assign(Constant((1, 0))), basis[1].sub(1).assign(Constant((3, 1)))
    problem = dd.Problem(F, z, Constant(0.0), nullspace=VectorSpaceBasis(basis, comm=mesh.comm))
    dd.TimeStepper(problem, method, dd.Decomposition.layers(mesh, 2), dt=0.01).run(0.1)
    assert errornorm(exp(-0.1) * cos(pi * x) * as_vector([1, 2]), z.sub(1)) < 2e-3


@pytest.mark.parallel([1, 2])
def test_what_is_no_nullspace_is_refused():
    open_sided, other = Cavity(walls=(WEST, REST)), Cavity(size=1 / 8)
    for nullspace, message in [
        (open_sided.nullspace, "not a null vector"),
        (VectorSpaceBasis([Function(other.Z).assign(1)]), "another function space"),
        (VectorSpaceBasis([Function(open_sided.Z)]), "none may be zero"),
        ("constant", "must be a VectorSpaceBasis"),
    ]:
        with pytest.raises(dd.FeDDError, match=message):
            open_sided.stepper(dd.Theta(), nullspace)


def test_a_subdomain_that_covers_a_closed_box_is_blamed_for_its_singular_matrix():
    box = Cavity()
    with pytest.raises(dd.FeDDError, match="Use less overlap"):
        box.stepper(dd.Schwarz(dd.Theta(damping=2), 20), box.nullspace).step()


@pytest.mark.parallel([1, 2])
def test_flow_into_a_closed_box_fails_the_step():
    box = Cavity()
    box.bcs.append(DirichletBC(box.Z.sub(0), as_vector([1, 0]), WEST))
    with pytest.raises(dd.StepError, match="do not fit the nullspace"):
        box.stepper(dd.Theta(1.0), box.nullspace).step()
    assert (float(box.t), norm(box.z)) == (0, 0)


@pytest.mark.parametrize("options", [{"method": dd.BDF()}, {"method": dd.Theta(), "dt": 0.25}])
def test_a_net_charge_for_a_while_is_seen_on_a_fine_mesh(options):
    V = FunctionSpace(mesh := UnitIntervalMesh(500), "CG", 1)
    z, t, (x,) = Function(V * V), Constant(0.0), SpatialCoordinate(mesh)
    (c, phi), (v, w), Z = split(z), TestFunctions(z.function_space()), z.function_space()
    charge = cos(pi * x) + conditional(And(t > 1.1, t < 2), 0.02, 0)
    F = ((Dt(c) - phi.dx(0)) * v + dot(grad(phi), grad(w)) - charge * w) * dx
    level = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    with pytest.raises(dd.StepError, match="do not fit the nullspace"):
        dd.TimeStepper(dd.Problem(F, z, t, nullspace=level), **options).run(3)
    assert 1 <= float(t) <= 1.1 + 1e-9
    assert errornorm(-t * sin(pi * x) / pi, z.sub(0)) < 1e-3


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [None, dd.Theta(), dd.SBP()], ids=str)
def test_a_field_without_an_equation_in_one_region_is_named(method):
    mesh, tags = dd.read_mesh(CHECKOUT / "meshes/annulus.msh")
    w = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0))
    w.sub(1).rename("cure")
    (T, a), (v, q) = split(w), TestFunctions(w.function_space())
    F = (Dt(T) * v + inner(grad(T), grad(v))) * dx + (Dt(a) - 1) * q * dx(tags.cells["inner_ring"])
    with pytest.raises(dd.FeDDError, match=r"equation of 'cure' is missing.*region\.(?! The rate)"):
        dd.TimeStepper(dd.Problem(F, w, Constant(0.0)), method, dt=0.1).run(0.1)
