"""Species that do not move are eliminated, and a new Jacobian costs no more than it has to."""

import numpy as np
import pytest
from firedrake import *
from support import distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.discrete.terms.nonlinear import AssembledTerm
from fe_dd.solvers import elimination, implicit


def traps(mesh, mobility=0.0):
    """Hydrogen in 1 mm of steel. The trapped species moves only if it has a mobility."""
    V = VectorFunctionSpace(mesh, "CG", 1, dim=2)
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    capture = 1e5 * u[0] * (2 - u[1]) - 1e4 * u[1]
    source = conditional(x[0] < 0.2, 10, 0)
    F = (inner(Dt(u), v) + capture * (v[0] - v[1]) - source * v[0]) * lumped
    F += inner(dot(diag(Constant([1e-2, mobility])), grad(u)), grad(v)) * dx
    return dd.Problem(F, u, Constant(0.0), DirichletBC(V, Constant([0, 0]), 2))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("mobility", "share"), [(0.0, 0.5), (1e-3, 1.0)])
def test_only_a_species_that_does_not_move_is_eliminated(monkeypatch, mobility, share):
    monkeypatch.setattr(implicit, "_WORTH_ELIMINATING", 0)
    runs = []
    for options in ({}, {"pc_type": "lu"}):
        problem = traps(unstructured(2, 1 / 16), mobility)
        stepper = dd.TimeStepper(problem, dd.Theta(1.0), dt=0.01, solver_parameters=options)
        stepper.run(0.05)
        runs.append((problem.u, stepper.stats.factored_unknowns / stepper.stats.factorisations))
    (ours, size), (whole, whole_size) = runs
    assert size == share * whole_size
    assert distance(ours, whole) < 1e-11


@pytest.mark.parallel([1, 2])
def test_new_jacobians_share_one_symbolic_product(monkeypatch):
    built, build = [], elimination._SchurFactors.__init__
    monkeypatch.setattr(implicit, "_WORTH_ELIMINATING", 0)
    monkeypatch.setattr(elimination._SchurFactors, "__init__", lambda *a: built.append(build(*a)))
    (stepper := dd.TimeStepper(traps(unstructured(2, 1 / 16)), rtol=1e-2)).run(1)
    assert 0 < len(built) < stepper.stats.factorisations / 4


@pytest.mark.slow
def test_a_flat_start_does_not_make_the_steps_follow_a_transient_that_will_not_count():
    problem, times = traps(unstructured(2, 1 / 16)), []
    dd.TimeStepper(problem, rtol=3e-3).run(20, callback=times.append)
    assert times[1] > 1e-3  # the traps fill within 1e-5 s
    dd.TimeStepper(exact := traps(problem.mesh), rtol=1e-6).run(20)
    errors = abs(problem.u.dat.data_ro - exact.u.dat.data_ro).max(axis=0)
    assert all(errors < 3e-3 * np.ptp(exact.u.dat.data_ro, axis=0))


def test_the_solver_of_a_much_longer_step_is_not_taken_over():
    cache, offered = implicit.FactorCache(discretise(traps(unstructured(2, 1 / 16)))), []
    for version, shift in enumerate([1.0, 100.0, 50.0, 0.1]):
        cache.get(shift, version, lambda earlier, shift=shift: offered.append(earlier) or shift)
    assert offered == [None, 1.0, 100.0, None]


def test_a_new_step_length_does_not_assemble_the_jacobian_of_a_conductivity_again(monkeypatch):
    calls, jacobian = [], AssembledTerm.jacobian
    monkeypatch.setattr(AssembledTerm, "jacobian", lambda *a: calls.append(a) or jacobian(*a))
    V = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = Dt(u) * v * lumped + (0.1 + u**2) * inner(grad(u), grad(v)) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, Constant(0.0), DirichletBC(V, 1, 1)))
    stepper.run(100)
    assert len(calls) < 0.7 * stepper.stats.factorisations
    assert abs(u.dat.data_ro - 1).max() < 1e-4
