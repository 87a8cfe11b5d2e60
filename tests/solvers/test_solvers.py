import pytest
from firedrake import *
from support import Heat, distance, lumped

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise


@pytest.fixture(scope="module")
def large():
    return Heat(UnitSquareMesh(150, 150), f=1.0, g=1.0)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_short_steps_take_few_iterations_and_are_as_exact_as_factors(large):
    direct = large.solve(dd.Theta(), dt=1e-4, until=0.01, solver_parameters={"pc_type": "lu"})
    stepper = large.stepper(dd.Theta(), dt=1e-4)
    stepper.run(0.001)
    first_ten = stepper.stats.linear_iterations
    stepper.run(0.009)
    before = stepper.stats.linear_iterations
    stepper.run(0.01)
    assert stepper.stats.linear_iterations - before < first_ten / 2
    assert distance(large.u, direct) < 1e-10


@pytest.mark.parallel([1, 2])
def test_long_steps_turn_to_factors():
    large = Heat(UnitSquareMesh(220, 220), f=1.0, g=1.0)
    direct = large.solve(dd.Theta(), dt=0.1, until=1.2, solver_parameters={"pc_type": "lu"})
    stepper = large.stepper(dd.Theta(), dt=0.1)
    stepper.run(1.0)
    before = stepper.stats.linear_iterations
    stepper.run(1.2)
    assert (before > 10, stepper.stats.linear_iterations - before) == (True, 2)
    assert distance(large.u, direct) < 1e-9


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [dd.Theta(), dd.ETD(tol=1e-8)], ids=str)
def test_the_flux_of_a_large_mixed_form_is_eliminated(method):
    mesh = UnitSquareMesh(48, 48, quadrilateral=True)
    W = FunctionSpace(mesh, "RTCF", 1) * FunctionSpace(mesh, "DQ", 0)
    u, t, (x, y), results = Function(W), Constant(0.0), SpatialCoordinate(mesh), []
    (q, p), (w, v) = split(u), TestFunctions(W)
    F = (1 + x) * dot(q, w) * lumped + ((Dt(p) + div(q) - t * y) * v - p * div(w)) * dx
    F += cos(t) * dot(w, FacetNormal(mesh)) * ds(2)
    problem = dd.Problem(F, u, t, DirichletBC(W.sub(0), as_vector([t, 0]), 1))
    for parameters in ({"pc_type": "lu"}, None):
        u.assign(0), u.sub(1).interpolate(x**2), t.assign(0)
        stepper = dd.TimeStepper(problem, method, dt=0.01, solver_parameters=parameters)
        stepper.run(0.03)
        results.append(u.copy(deepcopy=True))
    assert stepper.stats.factored_unknowns == W[1].dim()
    assert distance(*results) < 1e-10


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("measure", [lumped, dx], ids=["lumped", "consistent"])
def test_a_large_mass_matrix_is_the_one_that_firedrake_assembles(measure):
    heat = Heat(UnitSquareMesh(150, 150), measure=measure)
    theirs = assemble(TrialFunction(heat.V) * TestFunction(heat.V) * measure).petscmat
    assert (discretise(heat.problem).mass.at(0) - theirs).norm() < 1e-14 * theirs.norm()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", [64, 150], ids=["factored", "incomplete factors"])
def test_a_symmetric_matrix_with_a_positive_diagonal_may_be_indefinite(cells):
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    u, v = Function(V).assign(1), TestFunction(V)
    F = (Dt(u) * v + inner(grad(u), grad(v)) - 3 * u * v) * dx
    dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.Theta(damping=0), dt=1).step()
    assert u.dat.data_ro == pytest.approx((1 + 1.5) / (1 - 1.5))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}, "needs a form"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "alone does not solve"),
        ("lu", "must be a dictionary"),
    ],
)
def test_options_that_cannot_solve_are_refused(parameters, message):
    with pytest.raises(dd.FeDDError, match=message):
        Heat(UnitSquareMesh(8, 8)).stepper(dd.Theta(), dt=0.1, solver_parameters=parameters)


@pytest.mark.slow
@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("start", [0.0, 1e-3])
def test_a_small_field_of_a_large_problem_is_not_left_to_a_tolerance(start):
    # Block Jacobi's error depends on the cut between the ranks, and Scotch's cut on earlier tests.
    mesh = UnitSquareMesh(110, 110, distribution_parameters={"partitioner_type": "simple"})
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    (x, y), results = SpatialCoordinate(mesh), []
    F = (inner(Dt(u), v) + inner(grad(u), grad(v)) - x * v[1]) * dx
    for parameters in ({"pc_type": "lu"}, None):
        u.interpolate(as_vector([1e5 * (1 + y), Constant(start) * y])), t.assign(0)
        dd.TimeStepper(dd.Problem(F, u, t), dd.Theta(), dt=1e-4, solver_parameters=parameters).run(
            1e-3
        )
        results.append(u.dat.data_ro[:, 1].copy())
    assert results[1] == pytest.approx(results[0], abs=1e-14)


def test_a_flux_in_other_units_is_not_left_to_a_tolerance():
    mesh = UnitSquareMesh(70, 70)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    u, t, fluxes = Function(W), Constant(0.0), []
    (q, p), (w, v) = split(u), TestFunctions(W)
    F = (1e12 * dot(q, w) - p * div(w) + (1e-9 * Dt(p) + div(q)) * v) * dx
    for parameters in ({"pc_type": "lu"}, None):
        u.assign(0), u.sub(1).interpolate(1e7 * SpatialCoordinate(mesh)[0] ** 2), t.assign(0)
        stepper = dd.TimeStepper(
            dd.Problem(F, u, t), dd.Theta(1), dt=1e-3, solver_parameters=parameters
        )
        stepper.run(5e-3)
        fluxes.append(u.sub(0).dat.data_ro.copy())
    assert abs(fluxes[1] - fluxes[0]).max() < 1e-11 * abs(fluxes[0]).max()
