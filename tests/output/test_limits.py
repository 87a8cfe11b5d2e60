"""Input with which a run would never end is refused at once."""

import itertools

import pytest
from firedrake import *

import fe_dd as dd
from fe_dd import Dt


@pytest.fixture
def problem():
    """u = t."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u = Function(V)
    return dd.Problem((Dt(u) - Constant(1.0)) * TestFunction(V) * dx, u, Constant(0.0))


@pytest.mark.parametrize("method", [dd.Theta(), None], ids=["fixed", "cap"])
def test_a_dt_that_cannot_change_t_is_refused_however_it_is_given(problem, method):
    refused = pytest.raises(dd.FeDDError, match="too small to change t")
    with refused:
        dd.TimeStepper(problem, method, dt=1e-300)
    stepper = dd.TimeStepper(problem, method, dt=(dt := Constant(1.0)))
    with refused:
        stepper.dt = 1e-300
    with refused:
        stepper.run(9, until=lambda t: 1, callback=lambda t: dt.assign(1e-300))
    dt.assign(1), problem.t.assign(1e17)
    with refused:
        stepper.step()
    with refused:
        stepper.run(2e17, until=lambda t: 1)


@pytest.mark.parametrize("method", [dd.Theta(), None], ids=["fixed", "cap"])
def test_too_many_steps_are_refused_unless_an_event_may_end_the_run(problem, method):
    stepper = dd.TimeStepper(problem, method, dt=1)
    stepper.dt = 0.25
    with pytest.raises(dd.FeDDError, match=r"needs 4e\+12 steps"):
        stepper.run(1e12)
    assert stepper.stats.steps == 0
    stepper.run(1e30, until=lambda t: problem.u.dat.data_ro[0] - 0.6)
    assert float(problem.t) == pytest.approx(0.6)


def test_a_callback_may_lengthen_a_tiny_first_step_but_not_keep_it(problem):
    stepper = dd.TimeStepper(problem, dd.Theta(), dt=1e-12)
    with pytest.raises(dd.FeDDError, match="limit of a run"):
        stepper.run(1, callback=lambda t: None)
    stepper.run(1, callback=lambda t: setattr(stepper, "dt", 10 * stepper.dt))
    assert problem.u.dat.data_ro == pytest.approx(1)


def test_a_step_that_dwarfs_the_run_is_refused(problem):
    with pytest.raises(dd.FeDDError, match="would take no step"):
        dd.TimeStepper(problem, dd.Theta(), dt=1e12).run(1)


def test_too_many_times_or_trial_steps_are_refused(problem):
    for times in (10**12, itertools.repeat(0.5)):
        with pytest.raises(dd.FeDDError, match="more than 10,000,000 intervals"):
            dd.TimeStepper(problem, dd.Theta(), dt=1).run(1, times=times)
    with pytest.raises(dd.FeDDError, match="steps must lie between"):
        dd.compare(problem, dt=1, steps=10**12)
