"""A replay meets rtol, however far the controls are from those of the recorded run."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt

RTOL, TIMES = 1e-3, [0.1, 0.2, 0.6, 1.0]


class Rod:
    """(c u)' + scale k u = 0, from u = 1."""

    def __init__(self, k, scale=1.0):
        mesh = UnitIntervalMesh(4)
        V, self.R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
        self.u, self.k, self.c = Function(V).assign(1.0), self.number(k), Constant(1.0)
        F = (Dt(self.c * self.u) + Constant(scale) * self.k * self.u) * TestFunction(V) * dx
        self.problem = dd.Problem(F, self.u, Constant(0.0))

    def number(self, value):
        return Function(self.R, val=value)

    def misfit(self, exact, method=None, times=TIMES, change=lambda t: None):
        """The mean square of the differences from `exact(t)`."""
        parts = []

        def add(t):
            parts.append(assemble((self.u - Constant(exact(t))) ** 2 * dx))
            change(t)

        dd.TimeStepper(self.problem, method, rtol=RTOL).run(1, times=times, callback=add)
        return ReducedFunctional(sum(parts) / len(parts), Control(self.k))


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [None, dd.Theta(damping=1)], ids=["BDF", "Theta"])
@pytest.mark.parametrize(("guess", "times"), [(0.01, TIMES), (0.0, None)], ids=["slow", "flat"])
def test_a_replay_far_from_the_recorded_run(method, guess, times):
    rod = Rod(guess)
    reduced = rod.misfit(lambda t: np.exp(-7 * t), method, times)
    assert reduced(rod.number(7.0)) ** 0.5 < 3 * RTOL
    low, high, _ = (reduced(rod.number(6.0 + h)) for h in (-1e-4, 1e-4, 0))
    assert reduced.derivative().dat.data_ro == pytest.approx((high - low) / 2e-4, rel=1e-6)


def test_the_recorded_steps_serve_again_when_the_controls_return():
    rod = Rod(1.0)
    reduced = rod.misfit(lambda t: np.exp(-7 * t))
    reduced(rod.number(20.0))
    assert reduced(rod.k) == pytest.approx(float(reduced.functional), rel=1e-12)


def test_new_steps_conserve_what_is_stored():
    rod = Rod(0.01)
    exact = lambda t: np.exp(-7 * t) if t <= 0.2 else np.exp(-0.7 - 3.5 * t) / 2  # noqa: E731
    reduced = rod.misfit(exact, change=lambda t: rod.c.assign(1.0 + (t >= 0.2)))
    assert reduced(rod.number(7.0)) ** 0.5 < 3 * RTOL


@pytest.mark.slow
@pytest.mark.parametrize("has_schedule", [False, True])
def test_a_fit_from_a_poor_first_guess(tape, has_schedule):
    if has_schedule:
        tape.enable_checkpointing(Revolve(len(TIMES), 2))
    reduced = Rod(0.01).misfit(lambda t: np.exp(-7 * t))
    assert float(minimize(reduced, tol=1e-12)) == pytest.approx(7, rel=10 * RTOL)


def test_controls_for_which_no_run_is_possible():
    rod, trials = Rod(0.04, scale=100), []
    reduced = rod.misfit(lambda t: np.exp(-2 * t))
    with pytest.raises(dd.StepError, match="cannot meet rtol"):
        reduced(rod.number(-0.6))
    reduced(rod.k)
    reduced.eval_cb_pre = lambda k: trials.append(float(k))
    assert float(minimize(reduced)) == pytest.approx(0.02, rel=10 * RTOL)
    assert min(trials) < -0.5


def test_a_search_that_ends_where_no_run_is_possible():
    reduced = Rod(0.04, scale=100).misfit(lambda t: 0.0)
    with pytest.raises(dd.StepError, match="cannot meet rtol"):
        minimize(reduced, bounds=[-0.7, -0.6], tol=1e30)
