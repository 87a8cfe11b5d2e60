"""Fixed steps warn when they are far too long, and only then."""

import numpy as np
import pytest
from firedrake import *
from rods import Lump, Rod, quench

import fe_dd as dd

PULSES = {
    "square": lambda u, t: conditional(And(t >= 103, t <= 106), 1, 0),
    "smooth": lambda u, t: exp(-((t - 104) ** 2)),
    "table": lambda u, t: dd.Table([0, 103, 104, 105, 200], [0, 0, 1, 0, 0])(t),
}


@pytest.mark.parallel_sample(4)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [dd.Theta(1.0), dd.ETD(), dd.SBP(4, 3)], ids=str)
@pytest.mark.parametrize("pulse", PULSES)
def test_a_missed_pulse_is_reported(method, pulse):
    with pytest.warns(dd.FeDDWarning, match=r"pulse or a wave at t = 10\d.*rtol=1e-3"):
        Lump(PULSES[pulse]).run(200, method, dt=20)


@pytest.mark.parametrize("pulse", PULSES)
def test_a_resolved_pulse_is_not(pulse):
    expected = {"square": 3, "smooth": np.sqrt(np.pi), "table": 1}[pulse]
    assert Lump(PULSES[pulse]).run(120, dd.Theta(1.0), dt=0.125) == pytest.approx(expected, 0.05)


def test_steps_that_are_grossly_too_long_are_reported():
    with pytest.warns(dd.FeDDWarning, match="far too long.*heat.*rtol=1e-3"):
        Lump(lambda u, t: u, start=1).run(6, dd.Theta(1.0), dt=0.6)


def test_a_splitting_that_is_far_off_is_reported():
    trapping = Rod(
        k=[1.0, 0.0],
        start=lambda x: [np.sin(np.pi * x / 2) / 100, np.sin(np.pi * x / 2)],
        reaction=lambda m, u, x, t: [1e5 * (u[1] - 100 * u[0]), 1e5 * (100 * u[0] - u[1])],
        left=lambda m, t: [0.0, 0.0],
        end=40.0,
    )
    strang = dd.SequentialSplitting("reaction", strang=True)
    with pytest.warns(dd.FeDDWarning, match="far too long"):
        trapping.stepper(strang, dt=2.0).run(trapping.end)
    assert trapping.error(dt=None) < 1e-3


def test_a_rough_start_alone_is_no_cause_for_a_warning():
    assert quench().error(dd.Theta(damping=2), dt=10) < 1e-2


@pytest.mark.parametrize("start", [3.0, 3.1, 3.2, 3.3])
def test_the_first_steps_out_of_rest_are_no_cause_for_a_warning(start):
    ramp = Lump(lambda u, t: max_value(t - start, 0))
    assert ramp.run(start + 10, dd.Theta(1.0), dt=0.1) == pytest.approx(50, rel=0.02)
