"""The loop and its controllers on small ODEs, without a mesh."""

import math

import numpy as np
import pytest
from mpi4py import MPI

from fe_dd.control.bisection import Bisection
from fe_dd.control.breakpoints import Breakpoints, Interval
from fe_dd.control.error_control import ErrorControl
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.fixed_steps import FixedControl, FixedSteps
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.control.loop import integrate
from fe_dd.control.times import StopTimes
from fe_dd.errors import StepError, TooLongError
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.stats import Stats
from fe_dd.methods.doubling import Doubling

NORM = Norm(np.zeros(2, int), 1, MPI.COMM_SELF)


class Heun(Integrator):
    def __init__(self, rate, longest=math.inf):
        self.rate, self.longest = rate, longest

    def step(self, state, interval, tolerance):
        t, dt, u = interval.t, interval.dt, state.u.array_r
        if dt > self.longest:
            raise TooLongError("it is too long.")
        first = self.rate(t, u)
        after = u + dt / 2 * (first + self.rate(t + dt, u + dt * first))
        return Step(State(interval.end, NORM.vector(after)))


class Undamped:
    def decay(self, *_):
        return 0.0

    def boundary_change(self, u, t):
        return np.zeros(2)

    def place(self, sizes):
        return f"unknown {sizes.argmax()}"


class JumpAtOne(Breakpoints):
    def next(self, t, dt, horizon):
        return 1.0 if t < 1 else math.inf

    def has_jump(self, t, dt):
        return t == 1


def rotation(t, u):
    return np.array([-u[1], u[0]])


def adaptive(rate, end, rtol, breakpoints=None, longest=math.inf):
    integrator = Doubling(Heun(rate, longest), Heun(rate, longest))
    controller = ErrorControl(integrator, ErrorNorm(NORM, rtol), Undamped(), Stats())
    state = integrator.init(NORM.vector(np.array([1.0, 0.0])), 0.0)
    control, stops = controller.start(state.u), StopTimes(0.0, end)
    return integrate(integrator, controller, breakpoints or Breakpoints(), state, control, stops)


def fixed(dt, stops):
    state = State(0.0, NORM.vector(np.array([1.0, 0.0])))
    return integrate(
        Heun(rotation), FixedSteps(), Breakpoints(), state, FixedControl(dt, 0.0), stops
    )


def test_fixed_steps_have_the_order_of_the_method_and_land_on_the_end():
    errors = []
    for dt, count in ((0.1, 10), (0.05, 20)):
        steps = list(fixed(dt, StopTimes(end=1.0)))
        assert [one.interval.dt for one in steps] == [dt] * count
        state = steps[-1].step.state
        assert state.t == 1.0
        errors.append(np.linalg.norm(state.u.array_r - [math.cos(1), math.sin(1)]))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_error_of_a_whole_turn_keeps_the_promise(rtol):
    *_, last = adaptive(rotation, 2 * math.pi, rtol)
    assert rtol / 100 < abs(last.step.state.u.array_r - [1, 0]).max() / 2 < 10 * rtol


def test_a_step_lands_on_a_jump_and_sees_only_its_own_side():
    steps = list(adaptive(lambda t, u: np.array([0.0, t >= 1]), 2.0, 1e-3, JumpAtOne()))
    assert [one.interval.t for one in steps if one.interval.after_jump] == pytest.approx([0, 1])
    assert steps[-1].step.state.u.array_r[1] == pytest.approx(1.0, abs=1e-12)


def test_failed_steps_are_tried_again_shorter():
    steps = list(adaptive(rotation, 1.0, 1e-2, longest=0.01))
    assert steps[-1].step.state.t == 1.0
    assert any(one.interval.attempt for one in steps)


def test_a_blow_up_is_named_with_its_time():
    with pytest.raises(StepError, match=r"collapsed .* at t = (1\.0|0\.99).* unknown 0"):
        list(adaptive(lambda t, u: u**2, 2.0, 1e-3))


def test_a_step_leaves_its_state_as_it_was():
    steps = [
        (one.step.state, one.step.state.u.array_r.copy()) for one in adaptive(rotation, 1, 0.01)
    ]
    assert all((state.u.array_r == values).all() for state, values in steps)


def test_bisection_halves_until_the_parts_succeed_or_gives_up():
    state, whole = State(0.0, NORM.vector(np.ones(2))), Interval(0.0, 1.0, 1.0, 1.0)
    steps = Bisection(whole, 8).steps(Heun(rotation, 0.3), state)
    assert [one.step.state.t for one in steps] == [0.25, 0.5, 0.75, 1.0]
    with pytest.raises(StepError, match="even in 8 parts, it is too long"):
        list(Bisection(whole, 8).steps(Heun(rotation, 0.1), state))
