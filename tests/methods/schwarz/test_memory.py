"""A step follows from its state alone, whatever the integrator has done or was built for."""

from dataclasses import dataclass

import numpy as np
import pytest
from firedrake import dx
from stored_runs import linear
from support import Heat, distance, unstructured

import fe_dd as dd
from fe_dd.control.breakpoints import Interval
from fe_dd.control.integrator import State
from fe_dd.discrete.system import discretise

DT = 0.01
# The sweeps do not converge, so the result shows the overlap, the Robin parameter and the guess.
UNCONVERGED = [
    dd.Schwarz(dd.Theta(damping=2), window=3, iterations=2, substeps={1: 2}),
    dd.Schwarz(dd.Theta(), window=3, iterations=2, transmission="robin"),
]


def case():
    heat = Heat(unstructured(2, 1 / 32), k=1e-3, f=1.0, g=1.0, measure=dx)
    return heat, dd.Decomposition.layers(heat.mesh, 2)


@pytest.mark.parametrize("method", UNCONVERGED, ids=["substeps", "robin"])
def test_a_step_can_be_repeated_from_any_state_and_by_another_integrator(method):
    heat, parts = case()
    heat.u.assign(heat.start)
    first = method.integrator(system := discretise(heat.problem), parts, DT, None)
    overlap = system.stats.details["overlap"]
    heat.k.assign(1.0)
    system.assembler.inputs.refresh()
    second = method.integrator(system, parts, DT, None)
    assert system.stats.details["overlap"] > overlap

    def after(integrator, state):
        return integrator.step(state, Interval(state.t, DT, state.t + DT, DT), None).state

    with heat.start.dat.vec_ro as u:
        states = [State(0.0, u.copy())]
    for _ in range(5):
        states.append(after(first, states[-1]))
    for integrator in (first, second):
        for number in (4, 1, 3, 2):
            again = after(integrator, states[number])
            assert np.allclose(again.u.array_r, states[number + 1].u.array_r, rtol=0, atol=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("steps", [3, 4])
@pytest.mark.filterwarnings("ignore:The solution rings")
def test_a_restart_keeps_the_settings_that_earlier_data_gave(folder, steps):
    class Stop(Exception):
        pass

    def stop(t):
        if t > (steps - 0.5) * DT:
            raise Stop

    def started():
        heat.k.assign(1e-3)
        stepper = heat.stepper(UNCONVERGED[1], parts, dt=DT)
        heat.k.assign(1.0)
        return stepper

    heat, parts = case()
    started().run(8 * DT)
    unbroken = heat.u.copy(deepcopy=True)
    with pytest.raises(Stop):
        started().run(8 * DT, callback=stop, checkpoint=folder / "u.h5", checkpoint_every=steps)
    (stepper := heat.stepper(UNCONVERGED[1], parts, dt=DT)).restart(folder / "u.h5")
    assert stepper.stats.steps == steps
    stepper.run(8 * DT)
    assert distance(heat.u, unbroken) < 1e-12


@dataclass(frozen=True)
class Counted:
    """Backward Euler in its first two steps, and then Crank-Nicolson."""

    is_unsplit = True

    def build(self, system, decomposition, dt):
        return CountedScheme([dd.Theta(theta, 0).build(system, None, dt) for theta in (1, 1, 0.5)])


class CountedScheme(dd.Scheme):
    def __init__(self, schemes):
        self.schemes, self.taken = schemes, 0

    def step(self, u, t, dt):
        self.schemes[min(self.taken, 2)].step(u, t, dt)
        self.taken += 1

    def reset(self):
        self.taken = 0

    def history(self):
        return {"taken": self.taken}

    def restore(self, history):
        self.taken = history["taken"]


@pytest.mark.parametrize(
    "method",
    [dd.Schwarz(Counted(), window=3, tol=1e-11), dd.IterativeSplitting(None, 2, scheme=Counted())],
    ids=["Schwarz", "IterativeSplitting"],
)
def test_every_sweep_gives_a_scheme_of_your_own_its_history(method):
    heat = Heat(unstructured(2, 1 / 16), k=0.3, f=1.0, g=1.0, measure=dx)
    split = heat.solve(method, dd.Decomposition.layers(heat.mesh, 2), dt=DT, until=5 * DT)
    assert distance(split, heat.solve(Counted(), dt=DT, until=5 * DT)) < 1e-7
    assert distance(split, heat.solve(dd.Theta(1.0), dt=DT, until=5 * DT)) > 1e-4


@dataclass(frozen=True)
class Extrapolated:
    """Backward Euler, to which a part of the last change is added."""

    is_unsplit = True

    def build(self, system, decomposition, dt):
        return ExtrapolatedScheme(dd.Theta(1.0).build(system, None, dt), system)


class ExtrapolatedScheme(dd.Scheme):
    def __init__(self, euler, system):
        self.euler, self.change = euler, system.zeros()

    def step(self, u, t, dt):
        before = u.copy()
        u.axpy(0.25, self.change)
        self.euler.step(u, t, dt)
        self.change = u - before

    def reset(self):
        self.change.set(0)

    def history(self):
        return {"change": self.change}

    def restore(self, history):
        self.change = history["change"]


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_holds_the_vectors_of_a_scheme_on_the_subdomains(folder):
    def stepper(method):
        problem = linear()
        parts = dd.Decomposition.boxes(problem.mesh, (2, 1))
        return problem.u, dd.TimeStepper(problem, method, parts, dt=DT)

    (expected, unbroken), (u, restarted) = (stepper(dd.Schwarz(Extrapolated())) for _ in range(2))
    unbroken.run(3 * DT, checkpoint=folder / "state.h5")
    restarted.restart(folder / "state.h5")
    unbroken.run(5 * DT), restarted.run(5 * DT)
    assert distance(u, expected) < 1e-12
    with pytest.raises(dd.FeDDError, match="not laid out like u"):
        stepper(dd.IterativeSplitting(scheme=Extrapolated()))[1].run(DT, checkpoint=folder / "b.h5")
