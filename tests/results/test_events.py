import numpy as np
import pytest
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

ON, OFF = np.log(0.7 / 0.4), np.log(0.6 / 0.3)  # how long the heater of `Room` is on and off
SWITCHES = np.log(1 / 0.4) + np.cumsum([0, OFF, ON, OFF, ON, OFF])


class Room:
    """u' = heater - u, with a thermostat between 0.3 and 0.6."""

    def __init__(self, **options):
        V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
        self.u, self.t, self.heater, v = Function(V), Constant(0.0), Constant(1.0), TestFunction(V)
        F = ((Dt(self.u) + self.u - self.heater) * v + inner(grad(self.u), grad(v))) * dx
        self.stepper = dd.TimeStepper(dd.Problem(F, self.u, self.t), **options)
        self.sensor, self.switches = dd.At(self.u, (0.3, 0.4)), []

    def switch(self, value):
        return lambda t: (self.heater.assign(value), self.switches.append(t))

    def thermostat(self, low=0.3, high=0.6):
        pairs = (high, 0, +1), (low, 1, -1)
        return [dd.Event(self.sensor, at, self.switch(to), way) for at, to, way in pairs]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": dd.BDF()}, {"method": dd.Theta(damping=0), "dt": 0.03}],
    ids=["default", "BDF", "fixed"],
)
def test_a_thermostat_switches_on_time_and_survives_a_restart(folder, options):
    first, second = Room(**options), Room(**options)
    first.stepper.run(1.2, times=2, events=first.thermostat(), checkpoint=folder / "state.h5")
    second.stepper.restart(folder / "state.h5")
    second.stepper.run(4.3, events=second.thermostat())
    assert first.switches + second.switches == pytest.approx(SWITCHES, abs=2e-3)
    assert options or second.stepper.stats.method == "RationalKrylov()"


def test_an_event_without_an_action_ends_the_run_however_far_its_end():
    room = Room()
    used = dd.Accumulated(room.heater * (1 - room.u) * dx)
    room.stepper.run(1e9, events=dd.Event(used, 0.5))
    assert float(room.t) == pytest.approx(np.log(2), abs=1e-4)
    assert room.stepper.measure(used) == pytest.approx(0.5, abs=1e-6)


def test_an_action_may_change_u_and_a_level():
    room, level = Room(), Constant(0.5)

    def fire(t):
        room.u.assign(0), level.assign(0.75), room.switches.append(t)

    room.stepper.run(3.6, events=[dd.Event(room.sensor, level, fire)], callback=print, times=3)
    assert room.switches == pytest.approx(np.log([2, 8, 32]), abs=1e-3)


def test_events_at_one_time_all_act_and_one_that_raises_acts_again():
    room, calls = Room(), []

    def fragile(t):
        calls.append("second")
        if len(calls) < 3:
            raise OSError

    events = [dd.Event(room.t, 1, lambda t: calls.append("first")), dd.Event(room.t, 1, fragile)]
    with pytest.raises(OSError):
        room.stepper.run(2, events=events)
    room.stepper.run(2, events=events)
    assert calls == ["first", "second", "second"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, {"method": dd.Theta(1), "dt": 0.1}], ids=["rtol", "fixed"])
def test_a_thermostat_without_a_gap_is_stopped(options):
    room = Room(**options)
    with pytest.raises(dd.FeDDError, match="chatters"):
        room.stepper.run(5, events=room.thermostat(0.5, 0.5))
    assert room.stepper.measure(room.sensor) == pytest.approx(0.5, abs=1e-6)


def test_a_linear_problem_finds_every_crossing_of_its_own_oscillation():
    V = VectorFunctionSpace(UnitIntervalMesh(2), "CG", 1, dim=2)
    u, times = Function(V).assign(Constant([1, 0])), []
    F = inner(Dt(u) - as_vector([-u[1], u[0]]), TestFunction(V)) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, Constant(0.0)))
    stepper.run(200, events=dd.Event(dd.Mean(u[0]), 0.99, times.append, direction=-1))
    assert times == pytest.approx(np.arccos(0.99) + 2 * np.pi * np.arange(32), abs=1e-3)
