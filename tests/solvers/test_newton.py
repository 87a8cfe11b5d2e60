import pytest
from firedrake import *
from support import Split, distance, lumped

import fe_dd as dd


@pytest.fixture
def model():
    return Split(lambda u, v, x, t: 3 * u**3 * v * lumped)


@pytest.mark.parallel([1, 2, 3])
def test_a_guess_saves_iterations_and_changes_nothing(model):
    guessed = model.solve(dd.Theta(), 100)
    iterations = model.stepper.stats.details["Newton iterations"]
    model.u.assign(model.start), model.t.assign(0)
    plain = dd.TimeStepper(
        model.problem, dd.Theta(), dt=0.004, solver_parameters={"snes_max_it": 9}
    )
    plain.run(0.4)
    assert distance(guessed, model.u) < 1e-11
    assert iterations < 0.7 * plain.stats.details["Newton iterations"]


def test_a_single_linear_solve_in_each_step_is_of_second_order(model):
    gaps, parameters = [], {"snes_type": "ksponly"}
    for steps in (100, 200):
        converged = model.solve(dd.Theta(), steps)
        model.u.assign(model.start), model.t.assign(0)
        stepper = dd.TimeStepper(
            model.problem, dd.Theta(), dt=0.4 / steps, solver_parameters=parameters
        )
        stepper.run(0.4)
        gaps.append(distance(converged, model.u))
    assert stepper.stats.linear_iterations == 200
    assert gaps[0] / gaps[1] > 3.7


@pytest.mark.parallel([1, 2])
def test_a_changed_rate_is_seen_at_a_state_that_was_just_evaluated():
    rate = Constant(0.0)
    model = Split(lambda u, v, x, t: rate * u**3 * v * lumped)
    model.solve(dd.Theta(), 4)
    rate.assign(3)
    start = model.u.copy(deepcopy=True)
    model.stepper.step()
    continued = model.u.copy(deepcopy=True)
    model.u.assign(start), model.t.assign(0.4)
    dd.TimeStepper(model.problem, dd.Theta(), dt=0.1).step()
    assert distance(continued, model.u) < 1e-11


@pytest.mark.parallel([1, 2, 3])
def test_douglas_kim_keeps_the_jacobian_of_a_reaction_and_the_error_of_theta(model):
    reference, parts = model.solve(dd.SBP(8), 40), dd.Decomposition.from_tags(model.mesh)
    for steps in (20, 80, 320):
        unsplit = distance(model.solve(dd.Theta(damping=2), steps), reference)
        assert distance(model.solve(dd.DouglasKim(), steps, parts), reference) < 1.1 * unsplit
        assert model.stepper.stats.factorisations < 10
