import numpy as np
import pytest
import ufl
from adjoint.fitting import Plate, assert_gradient, direction, dx2, moved, taylor_order
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from support import distance

import fe_dd as dd
from fe_dd import Dt

METHODS = {
    "default": (None, {"rtol": 1e-2}),
    "Crank-Nicolson": (dd.Theta(damping=2), {"dt": 400}),
    "Theta under rtol": (dd.Theta(damping=1), {"rtol": 2e-2}),
    "Schwarz": (dd.Schwarz(dd.Theta(damping=1), window=2), {"dt": 400}),
}


def stepper_for(plate, method, options):
    parts = dd.Decomposition.layers(plate.mesh, 2) if isinstance(method, dd.Schwarz) else None
    return dd.TimeStepper(plate.problem, method, parts, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt = ")
@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_each_kind_of_control(name, is_nonlinear):
    plate = Plate(is_nonlinear)
    J = plate.run(stepper_for(plate, *METHODS[name]), times=[130, 700, 750, 2000])
    assert_gradient(J, *plate.controls.values())
    if not is_nonlinear:
        assert taylor_order(J, plate.controls["conductivity"]) > 1.95


def test_high_orders_and_changes_of_step():
    plate = Plate()
    J = plate.run(stepper := dd.TimeStepper(plate.problem, rtol=1e-6), times=7)
    assert (stepper.stats.method, stepper.stats.rejected > 0) == ("BDF()", True)
    assert_gradient(J, plate.controls["east"], plate.controls["start"])


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("name", METHODS)
def test_annotation_leaves_the_result_alone(name):
    taped = Plate(True)
    J = taped.run(stepper_for(taped, *METHODS[name]), times=2)
    with stop_annotating():
        plain = Plate(True)
        expected = plain.run(stepper_for(plain, *METHODS[name]), times=2)
    assert pytest.approx(expected, rel=1e-7 if "dt" in METHODS[name][1] else 1e-2) == J


@pytest.mark.parallel([1, 2])
def test_a_replay_is_a_run_with_the_other_control():
    def run(k=None):
        plate = Plate(True, t=Function)
        if k:
            plate.controls["conductivity"].assign(k)
        return plate, plate.run(dd.TimeStepper(plate.problem, dd.Theta(1), dt=500))

    plate, J = run()
    with stop_annotating():
        k, u = plate.controls["conductivity"], plate.u.copy(deepcopy=True)
        other, values = moved(k, direction(k), 30), k.dat.data_ro.copy()
        assert ReducedFunctional(J, Control(k))(other) == pytest.approx(run(other)[1], rel=1e-10)
        assert np.array_equal(k.dat.data_ro, values)
        assert (float(plate.t), distance(u, plate.u)) == (2000, 0)


def test_the_gradient_is_that_of_firedrakes_own_solves():
    plate = Plate(True, t=Function)
    ours = plate.run(dd.TimeStepper(plate.problem, dd.Theta(1), dt=1000))
    k, c, u, t = (*map(plate.controls.get, ("conductivity", "capacity")), plate.u, plate.t)
    old, plate.J = u.assign(plate.controls["start"]).copy(deepcopy=True), 0.0
    (rate,) = (one for one in ufl.algorithms.extract_type(plate.problem.F, type(Dt(u))))
    stored = rate.ufl_operands[0]
    F = replace(plate.problem.F, {rate: (stored - replace(stored, {u: old})) / 1000})
    for time in (1000, 2000):
        t.assign(time)
        east = Function(plate.V).assign(300 + 15 * time / 2e3)
        bcs = [plate.problem.bcs[0], DirichletBC(plate.V, east, 2)]
        solve(F == 0, u, bcs, solver_parameters={"snes_rtol": 1e-12})
        plate.add_misfit(time)
        old.assign(u)
    slopes = (ReducedFunctional(J, [Control(k), Control(c)]).derivative() for J in (ours, plate.J))
    for found, expected in zip(*slopes, strict=True):
        np.testing.assert_allclose(found.dat.data_ro, expected.dat.data_ro, rtol=1e-6)


def test_steps_that_newton_took_in_halves():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, m = Function(V).assign(1), TestFunction(V), Function(V).assign(1)
    problem = dd.Problem((Dt(u) - m * u**2 + u**3 / 4) * v * dx, u, Constant(0.0))
    stepper = dd.TimeStepper(problem, dd.Theta(1), dt=0.9, solver_parameters={"snes_max_it": 5})
    stepper.step()
    assert stepper.stats.rejected
    assert_gradient(assemble(u**2 * dx), m)


def test_a_replay_whose_step_is_too_long_for_newton():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, m = Function(V), TestFunction(V), Function(V).assign(1)
    problem = dd.Problem((Dt(u) + exp(u) - 1 - m) * v * dx2, u, Constant(0.0))
    dd.TimeStepper(problem, dd.Theta(1), dt=1, solver_parameters={"snes_max_it": 6}).step()
    found = ReducedFunctional(assemble(u * dx), Control(m))(Function(V).assign(60))
    assert found + np.exp(found) - 1 == pytest.approx(60, rel=1e-8)
