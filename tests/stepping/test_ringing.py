"""Crank-Nicolson either is damped after a jump, or says that it rings."""

import numpy as np
import pytest
from firedrake import *
from support import Heat, distance, lumped, orders, unstructured

import fe_dd as dd
from fe_dd import Dt


def families(damping):
    theta = dd.Theta(damping=damping)
    return [
        theta,
        dd.Schwarz(theta, window=3),
        dd.DouglasGunn(damping=damping),
        dd.DouglasKim(damping=damping),
        dd.IterativeSplitting(scheme=theta),
    ]


class Wall:
    """A cold rod, one end of which is raised by 1 K at t = 0.1."""

    def __init__(self, switch):
        V = FunctionSpace(mesh := UnitIntervalMesh(100), "CG", 1)
        self.u, v, self.t = Function(V, name="T").assign(273), TestFunction(V), Constant(0.0)
        self.value, self.switch = Constant(273.0), switch
        value = conditional(switch(self.t, 0.1), 274, 273) if callable(switch) else self.value
        self.bcs = [DirichletBC(V, value, 1), DirichletBC(V, 273, 2)]
        F = Dt(self.u) * v * lumped + inner(grad(self.u), grad(v)) * dx
        self.problem, self.parts = (
            dd.Problem(F, self.u, self.t, self.bcs),
            dd.Decomposition.layers(mesh, 2),
        )

    def flux(self, method):
        stepper = dd.TimeStepper(self.problem, method, self.parts, dt=0.01)
        stepper.run(0.1)
        self.value.assign(274) if self.switch == "assign" else None
        self.bcs[0].set_value(274) if self.switch == "set_value" else None
        stepper.run(0.2)
        return assemble(-self.u.dx(0) * ds(1))


@pytest.mark.quick_sample(3)
@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", families(2), ids=str)
@pytest.mark.parametrize("switch", [gt, ge, "assign", "set_value"])
def test_damping_comes_back_after_a_jump(method, switch):
    exact = 1 + 2 * sum(np.exp(-0.1 * (k * pi) ** 2) for k in range(1, 20))
    assert Wall(switch).flux(method) == pytest.approx(exact, rel=0.01)


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", families(0), ids=str)
@pytest.mark.parametrize("switch", [gt, "assign"])
def test_without_damping_there_is_one_warning(method, switch):
    with pytest.warns(dd.FeDDWarning, match="rings.*'T'.*damping=2") as caught:
        Wall(switch).flux(method)
    assert len(caught) == 1


@pytest.mark.parallel([1, 2])
def test_a_steep_ramp_in_the_middle_of_a_run_gets_the_warning():
    wall = Wall("never")
    wall.bcs[0].set_value(273 + max_value(0, min_value(1, (wall.t - 0.1) / 1e-5)))
    with pytest.warns(dd.FeDDWarning, match="rings"):
        wall.flux(dd.Theta())


@pytest.mark.filterwarnings("error")
def test_a_boundary_value_that_alternates_is_no_ringing():
    wall = Wall("assign")
    stepper = dd.TimeStepper(wall.problem, dd.Theta(damping=2), dt=0.01)
    for step in range(16):
        wall.value.assign(274 - step % 2)
        stepper.step()


def test_douglas_kim_damps_a_steep_ramp():
    wall = Wall("never")
    wall.bcs[0].set_value(273 + max_value(0, min_value(1, (wall.t - 0.1) / 1e-5)))
    exact = 1 + 2 * sum(np.exp(-0.1 * (k * pi) ** 2) for k in range(1, 20))
    assert wall.flux(dd.DouglasKim()) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("method", "length"), [*((dd.Theta(damping=2), n) for n in (1, 2, 3)), (dd.DouglasKim(), 3)]
)
def test_both_ends_of_a_short_pulse_are_damped(method, length):
    wall = Wall("assign")
    stepper = dd.TimeStepper(wall.problem, method, wall.parts, dt=0.01)
    for value, steps in ((273, 5), (274, length), (273, 8)):
        wall.value.assign(value)
        stepper.run(float(wall.t) + 0.01 * steps)
    assert wall.u.dat.data_ro.min() > 273 - 1e-9
    assert abs(np.diff(wall.u.dat.data_ro, 2)).max() < 1e-3


@pytest.mark.parametrize("method", [dd.Theta(damping=2), dd.DouglasKim(overlap=4)], ids=str)
def test_a_value_that_the_script_moves_smoothly_keeps_second_order(method):
    heat = Heat(unstructured(2, 1 / 16), k=0.2, g=1.0)
    parts, errors = dd.Decomposition.from_tags(heat.mesh), []
    reference = heat.solve(dd.SBP(4, 3), dt=0.02, until=1)
    heat.bc.set_value((amplitude := Constant(0.0)) * (1 + heat.x[0]))
    for steps in (40, 80):
        amplitude.assign(0)
        stepper = heat.stepper(method, parts, dt=1 / steps)
        for step in range(1, steps + 1):
            amplitude.assign(np.sin(2 * step / steps))
            stepper.step()
        errors.append(errornorm(reference, heat.u))
    assert orders(errors)[0] > 1.8


def test_a_ramp_is_no_jump():
    heat, results = Heat(unstructured(2, 1 / 16)), []
    for ramp in (min_value(heat.t, 0.25), conditional(heat.t < 0.25, heat.t, 0.25)):
        heat.bc.set_value(ramp)
        results.append(heat.solve(dd.Theta(damping=2), dt=0.02, until=0.4))
    assert distance(*results) < 1e-14


@pytest.mark.parametrize("sets_first", [True, False])
def test_a_restart_damps_as_the_unbroken_run_does(folder, sets_first):
    heat, path = Heat(unstructured(2, 1 / 16)), folder / "state.h5"

    def drive(t):
        heat.f.assign(50 * np.sin(3 * t))

    stepper = heat.stepper(dd.Theta(damping=2), dt=0.02)
    stepper.run(0.2, callback=drive, checkpoint=path)
    stepper.run(0.4, callback=drive)
    unbroken, _ = heat.u.copy(deepcopy=True), drive(0.2 * sets_first)
    stepper = heat.stepper(dd.Theta(damping=2), dt=0.02)
    drive(0.2)
    stepper.restart(path)
    stepper.run(0.4, callback=drive)
    assert distance(heat.u, unbroken) < 1e-12
