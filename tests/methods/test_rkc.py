"""Runge-Kutta-Chebyshev steps, against exact solutions and identities."""

import numpy as np
import pytest
from firedrake import *
from rods import Lump
from support import lumped, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.methods.rkc.chebyshev import reach, tableau


@pytest.mark.parametrize("count", [3, 4, 17, 300])
def test_a_step_is_stable_over_its_whole_reach_and_has_order_two(count):
    z, table = -np.append(1e-2, np.linspace(0, reach(count), 5000)), tableau(count)
    old = older = 0 * z
    for mu, nu, m, g in table.rows[1:]:
        old, older = mu * old + nu * older + z * (m * (1 + old) + g), old
    assert abs(1 + old).max() <= 1
    assert abs(1 + old[0] - np.exp(z[0])) < 1e-6 / 6


def plate(storage):
    """Heat flow with k(u), whose solution is linear in space, so that the mesh adds no error."""
    V, t = FunctionSpace(mesh := unstructured(2, 1 / 8), "CG", 1), Constant(0.0)
    u, v, (x, _) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    exact, rate = 1 + x * sin(t + 1), x * cos(t + 1)
    stored, slope = {
        "plain": (Dt(u), 1),
        "enthalpy": (Dt(u + u**3), 1 + 3 * exact**2),
        "capacity": ((1 + t + u**2) * Dt(u), 1 + t + exact**2),
    }[storage]
    F = (stored - slope * rate) * v * lumped + 0.01 * u * inner(grad(u), grad(v)) * dx
    F += 0.01 * sin(t + 1) ** 2 * v * dx
    u.interpolate(exact)
    return dd.Problem(F, u, t, DirichletBC(V, exact, "on_boundary")), exact


def error(storage, **options):
    problem, exact = plate(storage)
    (stepper := dd.TimeStepper(problem, dd.RKC(), **options)).run(1)
    assert stepper.stats.factorisations == 0
    return errornorm(Function(problem.u.function_space()).interpolate(exact), problem.u)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("storage", ["plain", "enthalpy", "capacity"])
def test_the_order_is_two_on_an_unstructured_mesh(storage):
    coarse, fine = (error(storage, dt=dt) for dt in (1 / 16, 1 / 32))
    assert np.log2(coarse / fine) > 1.85
    assert error(storage, rtol=1e-5) < 1e-4


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{"dt": 600.0}, {"rtol": 1e-3}], ids=str)
def test_latent_heat_is_conserved(options):
    V = FunctionSpace(IntervalMesh(20, 0.1), "CG", 1)
    T, v, t = Function(V).assign(4), TestFunction(V), Constant(0.0)
    H = 2.4e6 * T + 5e7 * tanh(T / 0.1)
    F = Dt(H) * v * lumped + 2 * T.dx(0) * v.dx(0) * dx + 300 * v * ds(1)
    before = assemble(H * lumped)
    dd.TimeStepper(dd.Problem(F, T, t), dd.RKC(), **options).run(18_000)
    assert before - assemble(H * lumped) == pytest.approx(300 * 18_000, rel=1e-6)
    assert assemble(T * ds(1)) < -1 < 0 < assemble(T * ds(2))


def test_the_stages_follow_a_reaction_that_stiffens_within_a_fixed_step():
    lump = Lump(lambda u, t: 1 - (1 + 1e4 * t**2) * u)
    assert lump.run(2, dd.RKC(), dt=0.02) == pytest.approx(1 / 40_001, rel=0.1)


def test_the_units_of_two_fields_hardly_change_the_stages():
    def stages(unit):
        V = VectorFunctionSpace(UnitIntervalMesh(10), "CG", 1, dim=2)
        u, v, t = Function(V).assign(Constant((1, 0))), TestFunction(V), Constant(0.0)
        rates = as_vector([u[0] - u[1] / unit, u[1] - unit * u[0]])
        F = inner(Dt(u) + rates, v) * lumped + inner(grad(u), grad(v)) * dx
        (stepper := dd.TimeStepper(dd.Problem(F, u, t), dd.RKC(), dt=0.05)).run(1)
        assert u.dat.data_ro[0, 0] == pytest.approx((1 + np.exp(-2)) / 2, rel=1e-3)
        return stepper.stats.details["stages"]

    assert stages(Constant(1e12)) < 1.25 * stages(Constant(1.0))


def test_a_consistent_mass_a_peaked_capacity_and_a_stiff_reaction_are_refused():
    u = Function(V := FunctionSpace(UnitIntervalMesh(4), "CG", 1))
    with pytest.raises(dd.FeDDError, match=r"KMV.*BDF can"):
        dd.TimeStepper(dd.Problem((Dt(u) + u) * TestFunction(V) * dx, u, Constant(0.0)), dd.RKC())
    F = ((1 + exp(-(u**2))) * Dt(u) - 1) * TestFunction(V) * lumped
    with pytest.raises(dd.FeDDError, match="narrow peak"):
        dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.RKC())
    with pytest.raises(dd.StepError, match=r"too stiff for RKC.*BDF"):
        Lump(lambda u, t: 1e12 * (1 - u)).run(1, dd.RKC(), dt=0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("speed", "method"), [(1.0, "RKC()"), (1e7, "BDF()")])
def test_the_default_takes_it_unless_the_problem_is_stiff(speed, method):
    V = FunctionSpace(IntervalMesh(21_000, 2e4), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    F = (Dt(u) - Constant(speed) * (1 - u**2)) * v * lumped + u.dx(0) * v.dx(0) * dx
    (stepper := dd.TimeStepper(dd.Problem(F, u, t), rtol=1e-3)).run(1)
    assert stepper.stats.method == method
    assert u.dat.data_ro == pytest.approx(np.tanh(speed), abs=1e-3)
