import pytest
from firedrake import *
from support import Heat, distance

import fe_dd as dd
from fe_dd import Dt


@pytest.mark.parametrize(("dt", "iterates"), [(1e-6, True), (1e-2, False)])
def test_a_large_block_iterates_only_if_the_step_is_short(dt, iterates):
    heat = Heat(UnitSquareMesh(150, 150), f=1.0)
    direct = heat.solve(dd.Theta(), dt=dt, until=3 * dt, solver_parameters={"pc_type": "lu"})
    factored = heat.last.stats.linear_iterations
    assert distance(heat.solve(dd.Theta(), dt=dt, until=3 * dt), direct) < 1e-11
    assert (heat.last.stats.linear_iterations > factored) == iterates


def test_a_symmetric_matrix_with_a_positive_diagonal_may_be_indefinite():
    V = FunctionSpace(UnitSquareMesh(64, 64), "CG", 1)
    u, v = Function(V).assign(1), TestFunction(V)
    F = (Dt(u) * v + inner(grad(u), grad(v)) - 3 * u * v) * dx
    dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.Theta(), dt=1).step()
    assert u.dat.data_ro == pytest.approx((1 + 1.5) / (1 - 1.5))


@pytest.mark.parallel([1, 2])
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


@pytest.mark.parallel([1, 2])
def test_a_field_that_is_lost_in_the_tolerance_gets_a_warning():
    V = VectorFunctionSpace(UnitIntervalMesh(8), "CG", 1, dim=2)
    u, v = Function(V), TestFunction(V)
    F = (inner(Dt(u), v) + inner(grad(u), grad(v)) + u[1] ** 2 * v[1]) * dx
    problem = dd.Problem(F, u, Constant(0.0))
    u.assign(Constant((300, 1e-3)))
    dd.TimeStepper(problem, dd.Theta(), dt=0.1).step()
    u.assign(Constant((300, 1e-9)))
    with pytest.warns(dd.FeDDWarning, match="1.0e-09 and another 3.0e.02.*Newton"):
        dd.TimeStepper(problem, dd.Theta(), dt=0.1).step()
