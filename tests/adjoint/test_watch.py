"""A write without annotation is noticed, also right after an annotated write."""

import pytest
from adjoint.fitting import assert_gradient, dx2
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt

REFUSAL = "'rate' depends on a control, and was then changed"
WRITES = {
    "assign": lambda rate, m: rate.assign(m),
    "interpolate": lambda rate, m: rate.interpolate(m**2 / 2),
    "solve": lambda rate, m: rate.project(m),
}
EACH_WRITE = pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)


class Decay:
    """u' = -rate u, where each backward Euler step divides u by 1 + rate / 10."""

    def __init__(self, m):
        V = m.function_space()
        self.u, self.rate = Function(V).assign(1.0), Function(V, name="rate")
        F = (Dt(self.u) + self.rate * self.u) * TestFunction(V) * dx2
        self.problem = dd.Problem(F, self.u, Constant(0.0))

    def step(self):
        if not hasattr(self, "stepper"):
            self.stepper = dd.TimeStepper(self.problem, dd.Theta(1), dt=0.1)
        self.stepper.step()
        return assemble(self.u * dx2)


@pytest.fixture
def m():
    with stop_annotating():
        return Function(FunctionSpace(UnitIntervalMesh(8), "CG", 1)).assign(2.0)


def assert_refused_or_right(J, m, is_changed, steps):
    reduced = ReducedFunctional(J, Control(m))
    with stop_annotating():
        if is_changed:
            with pytest.raises(dd.FeDDError, match=f"{REFUSAL}|one set of controls"):
                reduced.derivative()
            with pytest.raises(dd.FeDDError, match=REFUSAL):
                reduced(m)
        else:
            assert reduced(m) == pytest.approx(1.2**-steps, rel=1e-6)


@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@EACH_WRITE
@pytest.mark.parametrize("is_changed", [False, True])
@pytest.mark.parametrize("has_stepped", [False, True])
def test_on_a_tape_that_was_replayed_for_other_controls(m, write, is_changed, has_stepped):
    first = Decay(m)
    first.rate.assign(m)
    reduced = ReducedFunctional(first.step(), Control(m))
    with stop_annotating():
        reduced(Function(m).assign(3.0))
    decay = first if has_stepped else Decay(m)
    write(decay.rate, m)
    if is_changed:
        decay.rate.dat.data[:] += 1
    assert_refused_or_right(decay.step(), m, is_changed, 1 + has_stepped)


@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@EACH_WRITE
@pytest.mark.parametrize("is_changed", [False, True])
@pytest.mark.parametrize("has_stepped", [False, True])
def test_after_the_first_time_step_of_a_schedule(tape, m, write, is_changed, has_stepped):
    tape.enable_checkpointing(Revolve(2, 1))
    decay = Decay(m)
    decay.rate.assign(m)
    if has_stepped:
        decay.step()
    tape.end_timestep()
    write(decay.rate, m)
    if is_changed:
        decay.rate.dat.data[:] += 1
    assert_refused_or_right(decay.step(), m, is_changed, 1 + has_stepped)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", [0, 1e-6, 1])
def test_after_a_solve_between_steps(m, change):
    decay = Decay(m)
    for step in range(2):
        decay.rate.project(m)
        decay.rate.dat.data[:] += step * change
        J = decay.step()
    assert_refused_or_right(J, m, change, 2)


def test_a_change_to_what_depends_on_no_control_is_replayed(m):
    decay = Decay(m)
    decay.u.assign(m)
    ReducedFunctional(decay.step(), Control(m))(m)
    decay.rate.interpolate(Constant(1.0))
    decay.rate.dat.data[:] += 1
    J = decay.step()
    assert pytest.approx(2 / 1.2) == J
    assert_gradient(J, m)


@pytest.mark.parametrize("has_schedule", [False, True])
def test_a_cofunction_that_is_assigned_between_steps(tape, m, has_schedule):
    if has_schedule:
        tape.enable_checkpointing(Revolve(3, 1))
    V = m.function_space()
    u, v, load = Function(V), TestFunction(V), Cofunction(V.dual())
    problem = dd.Problem(Dt(u) * v * dx2 - load, u, Constant(0.0))
    stepper = dd.TimeStepper(problem, dd.Theta(1), dt=1)
    for step in tape.timestepper(iter(range(3))):
        load.assign(assemble((step + 1) * m * v * dx2))
        stepper.step()
    slope = ReducedFunctional(assemble(u * dx2), Control(m)).derivative()
    assert slope.dat.data_ro.sum() == pytest.approx(6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [(0, 1), (1,), (0,), (1, 0)], ids=str)
def test_applied_conditions_that_share_a_node(order):
    with stop_annotating():
        V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
        west, rate = Function(V).assign(5.0), Function(V).assign(2.0)
    u, bcs = Function(V), [DirichletBC(V, west, 1), DirichletBC(V, 1.0, 3)]
    for number in order:
        bcs[number].apply(u)
    problem = dd.Problem((Dt(u) + rate * u) * TestFunction(V) * dx2, u, Constant(0.0), bcs)
    dd.TimeStepper(problem, dd.Theta(1), dt=0.1).step()
    J = assemble(u**2 * dx2)
    assert_gradient(J, rate, west)


@pytest.mark.parametrize("how", ["more steps", "another tape", "update"])
def test_a_derivative_needs_the_values_of_one_set_of_controls(m, how):
    decay = Decay(m)
    decay.rate.assign(m)
    reduced, other = ReducedFunctional(decay.step(), Control(m)), Function(m.function_space())
    other.dat.data[:] = 3
    if how == "update":
        reduced.controls[0].update(other)
    else:
        reduced(other)
    if how == "more steps":
        reduced = ReducedFunctional(decay.step(), Control(m))
    elif how == "another tape":
        with set_working_tape(Tape()):
            (second := Decay(m)).rate.assign(m)
            slope = ReducedFunctional(second.step(), Control(m)).derivative()
        assert slope.dat.data_ro.sum() == pytest.approx(-0.1 / 1.2**2)
    with pytest.raises(dd.FeDDError, match="Evaluate the ReducedFunctional"):
        reduced.derivative()
    reduced(other)
    steps = 1 + (how == "more steps")
    assert reduced.derivative().dat.data_ro.sum() == pytest.approx(-steps / 10 / 1.3 ** (steps + 1))
