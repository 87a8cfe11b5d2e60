"""What scripts do around the steps."""

import gc

import numpy as np
import pytest
from adjoint.fitting import Plate, assert_gradient, direction, dx2
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt

FIXED, DEFAULT = {"method": dd.Theta(damping=1), "dt": 250}, {"rtol": 1e-2}
BOTH = pytest.mark.parametrize("options", [FIXED, DEFAULT], ids=["fixed", "default"])
pytestmark = pytest.mark.filterwarnings("ignore:dt = ")


@pytest.mark.quick_sample(5)
@BOTH
@pytest.mark.parametrize("name", ["power", "east", "capacity"])
def test_a_schedule_whose_values_are_all_the_same(options, name):
    plate = Plate()
    values = [plate.controls[name].copy(deepcopy=True) for _ in range(3)]
    later = iter(values)

    def switch(t):
        plate.add_misfit(t)
        if t < 2000:
            plate.controls[name].assign(next(later))

    dd.TimeStepper(plate.problem, **options).run(2000, times=4, callback=switch)
    assert_gradient(plate.J, *values)


@BOTH
def test_constants_conditions_and_data_that_a_loop_changes(options):
    plate = Plate()
    wind, west = Constant(0.0), plate.problem.bcs[0]
    F = plate.problem.F + wind * plate.u.dx(0) * TestFunction(plate.V) * dx2
    stepper = dd.TimeStepper(dd.Problem(F, plate.u, plate.t, plate.problem.bcs), **options)
    for step in range(4):
        stepper.step()
        plate.add_misfit(None)
        wind.assign(100.0 * step)
        west.set_value(plate.controls["west"] + 5 * step)
        plate.controls["conductivity"].dat.data[:] += 5
    assert_gradient(plate.J, plate.controls["west"], plate.controls["start"])


@pytest.mark.parallel([1, 2])
def test_values_at_points_over_two_runs():
    plate = Plate()
    sensors = FunctionSpace(VertexOnlyMesh(plate.mesh, [(0.2, 0.3), (0.7, 0.6)]), "DG", 0)
    stepper, J = dd.TimeStepper(plate.problem, **DEFAULT), 0.0
    for end in (1000, 2000):
        plate.t.assign(0.0)
        plate.u.interpolate(plate.controls["start"] + plate.t)
        stepper.run(end)
        J += assemble((assemble(interpolate(plate.u, sensors)) - plate.measured(plate.t)) ** 2 * dx)
    assert_gradient(J, plate.controls["conductivity"], plate.controls["start"])


@BOTH
def test_a_start_that_is_not_taped(options):
    plate = Plate()
    with stop_annotating():
        stepper = dd.TimeStepper(plate.problem, **options)
        stepper.run(500)
        first = stepper.stats.method
    J = plate.run(stepper, times=2)
    assert stepper.stats.method == ("BDF()" if options is DEFAULT else first)
    with stop_annotating():
        reduced = ReducedFunctional(J, Control(plate.controls["power"]))
        assert reduced(plate.controls["power"]) == pytest.approx(J, rel=1e-10)
        stepper.run(2500)
    assert stepper.stats.method == first


def test_u_as_a_control_between_two_runs():
    for options in (FIXED, DEFAULT):
        plate = Plate()
        (stepper := dd.TimeStepper(plate.problem, **options)).run(500)
        control, start = Control(plate.u), plate.u.copy(deepcopy=True)
        reduced = ReducedFunctional(plate.run(stepper, times=2), control)
        if options is FIXED:
            assert taylor_test(reduced, start, direction(start)) > 1.95
        else:
            with pytest.raises(dd.FeDDError, match=r"between two steps.*u\.assign\(m\)"):
                reduced.derivative()


SCHEDULES = {
    "Revolve": lambda: Revolve(8, 2),
    "mixed": lambda: MixedCheckpointSchedule(8, 2, storage=StorageType.RAM),
    "all": SingleMemoryStorageSchedule,
}


@pytest.mark.slow
@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@BOTH
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_checkpoint_schedules(options, schedule):
    def gradients(schedule):
        with set_working_tape(Tape()) as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            plate = Plate(True)
            k = plate.controls["conductivity"]
            first_k = k.copy(deepcopy=True)

            def callback(t):
                plate.add_misfit(t)
                k.assign(first_k * (1 + t / 2000))

            # A schedule changes which Jacobians are reused, so each solve must find all digits.
            digits = {"snes_rtol": 1e-15, "snes_stol": 1e-15}
            stepper = dd.TimeStepper(plate.problem, **options, solver_parameters=digits)
            stepper.run(2000, callback=callback, times=8)
            J, controls = plate.J, [plate.controls["start"], plate.controls["capacity"], first_k]
            with stop_annotating():
                reduced = ReducedFunctional(J, list(map(Control, controls)))
                first = reduced.derivative()
                value = reduced([Function(one).assign(1.01 * one) for one in controls])
                return [float(value), *(one.dat.data_ro for one in (*first, *reduced.derivative()))]

    for found, expected in zip(gradients(SCHEDULES[schedule]()), gradients(None), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max())


@pytest.mark.slow
@BOTH
def test_a_schedule_bounds_the_memory(options):
    def vectors_held(steps):
        with set_working_tape(Tape()) as tape:
            tape.enable_checkpointing(Revolve(steps, 3))
            plate = Plate()
            J = plate.run(
                dd.TimeStepper(plate.problem, **options | {"dt": 2000 / steps}), times=steps
            )
            ReducedFunctional(J, Control(plate.controls["power"])).derivative()
            gc.collect()
            held = (one for one in gc.get_objects() if isinstance(one, Function | Cofunction))
            return sum(one.function_space() in (plate.V, plate.V.dual()) for one in held)

    assert vectors_held(60) < vectors_held(15) + 15


def test_a_schedule_that_is_too_short(tape):
    tape.enable_checkpointing(Revolve(3, 2))
    plate = Plate()
    with pytest.raises(dd.FeDDError, match="does not fit the checkpoint schedule"):
        plate.run(dd.TimeStepper(plate.problem, **FIXED))


def test_minimize_finds_the_power():
    with stop_annotating():
        truth = Plate()
        truth.run(dd.TimeStepper(truth.problem, **FIXED))
    plate = Plate()
    (scale := Function(plate.controls["power"].function_space())).assign(0.5)
    plate.controls["power"].assign(4e4 * scale)
    plate.run(dd.TimeStepper(plate.problem, **FIXED))
    reduced = ReducedFunctional(assemble((plate.u - truth.u) ** 2 * dx2), Control(scale))
    assert float(minimize(reduced)) == pytest.approx(1, rel=1e-5)


def decay(rate):
    V = FunctionSpace(rate.function_space().mesh(), "CG", 1)
    u, v, t = Function(V, name="u").assign(1.0), TestFunction(V), Constant(0.0)
    problem = dd.Problem((Dt(u) + rate * u) * v * dx2, u, t)
    return u, t, dd.TimeStepper(problem, dd.Theta(1), dt=0.1)


def number(value):
    return Function(FunctionSpace(UnitIntervalMesh(8), "R", 0), val=value)


@pytest.mark.parallel([1, 2])
def test_a_uniform_start():
    u, _, stepper = decay(m := number(2.0))
    u.assign(m)
    stepper.step()
    reduced = ReducedFunctional(assemble(u * dx2), Control(m))
    assert reduced.derivative().dat.data_ro == pytest.approx(1 / 1.2**2)
    assert reduced(Function(m).assign(5.0)) == pytest.approx(5 / 1.5)


def test_two_steppers_with_a_time_each():
    rate, J = number(2.0), 0.0
    runs = decay(rate), decay(rate)
    for _ in range(3):
        for *_, stepper in runs:
            stepper.step()
        J += sum(assemble(t * u * dx2) for u, t, _ in runs)
    assert_gradient(J, rate)


@pytest.mark.parametrize("how", ["steps", "restart", "bc", "dat"])
@pytest.mark.parametrize("has_begun", [False, True])
def test_changes_to_u_that_the_tape_has_not_seen(how, has_begun, folder):
    u, _, stepper = decay(rate := number(2.0))
    if has_begun:
        stepper.step()
    with stop_annotating():
        if how == "restart":
            decay(rate)[2].run(0.3, checkpoint=folder / "a.h5")
        elif how == "steps":
            stepper.run(0.3)
    if how == "restart":
        stepper.restart(folder / "a.h5")
    elif how == "bc":
        DirichletBC(u.function_space(), 3.0, 1).apply(u)
    elif how == "dat":
        u.dat.data[:] += 1
    stepper.run(0.5)
    J = assemble(u * dx2)
    if has_begun and how != "bc":
        with pytest.raises(dd.FeDDError, match="'u' depends on a control, and was then changed"):
            ReducedFunctional(J, Control(rate)).derivative()
    else:
        assert_gradient(J, rate)


def test_a_loop_of_runs_in_a_schedule(tape):
    tape.enable_checkpointing(Revolve(3, 1))
    u, _, stepper = decay(rate := number(2.0))
    for n in tape.timestepper(iter(range(3))):
        stepper.run(0.2 * (n + 1), times=1)
    slope = ReducedFunctional(assemble(u * dx2), Control(rate)).derivative()
    assert slope.dat.data_ro == pytest.approx(-0.6 / 1.2**7)


def test_a_schedule_keeps_what_the_functional_takes_from_the_set_up(tape):
    tape.enable_checkpointing(Revolve(3, 1))
    m = number(2.0)
    u, _, stepper = decay(
        rate := Function(FunctionSpace(m.ufl_domain(), "DG", 0)).interpolate(m**2)
    )
    stepper.run(0.3)
    reduced = ReducedFunctional(assemble(rate * u * dx2), Control(m))
    reduced(Function(m).assign(3.0))
    assert reduced.derivative().dat.data_ro == pytest.approx(6 / 1.9**3 - 9 * 0.3 * 6 / 1.9**4)


@pytest.mark.parallel([1, 2])
@BOTH
def test_a_condition_that_the_script_applies(options):
    def run(shift):
        plate = Plate()
        west, start = plate.controls["west"], plate.controls["start"]
        west.dat.data[:] += shift
        plate.problem.bcs[0].apply(plate.u)
        return plate.run(dd.TimeStepper(plate.problem, **options), times=2), west, start

    J, west, start = run(0)
    reduced = assert_gradient(J, west, start)
    with stop_annotating():
        expected, other, _ = run(5)
        (moved := west.copy(deepcopy=True)).dat.data[:] = other.dat.data_ro
        assert reduced([moved, start]) == pytest.approx(
            expected, rel=1e-9 if "dt" in options else 2e-2
        )
