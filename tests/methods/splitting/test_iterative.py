import numpy as np
import pytest
from firedrake import *
from support import ALL_DIGITS, Split, distance, lumped, orders

import fe_dd as dd
from demos.papers import iterative_splitting as paper


def linear(u, v, x, t):
    return (4 * x * u - cos(t)) * v * lumped


def cubic(u, v, x, t):
    return (1 + t) * u**3 * v * lumped


@pytest.mark.quick_sample(2)
@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("part", "splits", "count", "overlap", "options"),
    [
        (linear, True, 0, 0, {"acceleration": "none"}),
        (linear, True, 5, 0, {}),
        (linear, True, 2, 2, {"scheme": dd.Theta()}),
        (linear, False, 3, 1, {}),
        (linear, False, 2, 1, {"acceleration": "none"}),
        (cubic, True, 2, 0, {"scheme": dd.Theta(damping=1)}),
        (cubic, True, 0, 0, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The solution rings")
def test_the_converged_iteration_is_the_unsplit_scheme(part, splits, count, overlap, options):
    model = Split(part)
    method = dd.IterativeSplitting(model.part if splits else None, overlap, tol=1e-10, **options)
    split = model.solve(method, 4, dd.Decomposition.partition(model.mesh, count) if count else None)
    assert distance(split, model.solve(method.scheme, 4, solver_parameters=ALL_DIGITS)) < 2e-8


@pytest.mark.slow
@pytest.mark.parametrize("part", [linear, cubic])
@pytest.mark.parametrize("options", [{}, {"overlap": 2}, {"overlap": 2, "acceleration": "none"}])
def test_a_sequential_splitting_as_the_scheme_keeps_its_order(part, options):
    model, strang = Split(part), dd.SequentialSplitting("reaction", strang=True)
    reference, parts = model.solve(dd.SBP(4, 3), 20), dd.Decomposition.from_tags(model.mesh)
    method = dd.IterativeSplitting(scheme=strang, **options)
    errors = [distance(model.solve(method, steps, parts), reference) for steps in (10, 20)]
    assert orders(errors)[0] > 1.8
    assert errors[1] < 1.2 * distance(model.solve(strang, 20), reference)
    with pytest.raises(dd.FeDDError, match="cannot be the scheme of another"):
        model.solve(dd.IterativeSplitting(model.part, scheme=strang), 1, parts)


@pytest.mark.parametrize("sweeps", [1, 2])
def test_each_sweep_adds_two_orders(sweeps):
    model = Split(lambda u, v, x, t: 12 * x * u * v * lumped, g=0.0)
    scheme = dd.SBP(6)
    method = dd.IterativeSplitting(model.part, iterations=sweeps, scheme=scheme)
    errors = [distance(model.solve(method, n), model.solve(scheme, n)) for n in (64, 128)]
    assert orders(errors)[0] == pytest.approx(2 * sweeps, abs=0.3)


@pytest.mark.parametrize("overlap", [0, 2])
def test_a_sweep_contracts_at_least_in_proportion_to_dt(overlap):
    """Theorem 2 of Geiser and Kravvaritis."""
    model = Split(linear)
    parts, factors = dd.Decomposition.from_tags(model.mesh), []
    for dt in (2e-3, 1e-3, 5e-4):
        method = dd.IterativeSplitting(model.part, overlap, iterations=4)
        model.u.assign(model.start), model.t.assign(0.0)
        stepper = dd.TimeStepper(model.problem, method, parts, dt=dt)
        stepper.step()
        (residuals,) = stepper.stats.history
        factors.append(max(np.divide(residuals[1:], residuals[:-1])))
    assert factors[0] < 0.2
    assert orders(factors).min() > 0.9


def test_not_converging_is_an_error():
    model = Split(linear)
    method = dd.IterativeSplitting(acceleration="none", max_iterations=3)
    with pytest.raises(dd.StepError, match="did not converge"):
        model.solve(method, 1, dd.Decomposition.from_tags(model.mesh))
    with pytest.raises(dd.FeDDError, match="a part, a decomposition, or both"):
        model.solve(method, 1)


def test_the_combined_method_beats_the_classical_one_on_the_papers_pulse():
    classical, *combined = (error for error, _ in paper.compare(paper.pulse(1, 200), 400, 10, 2))
    assert max(combined) < min(classical / 20, 1e-3)


@pytest.mark.parametrize("scheme", [dd.SBP(4, 3), dd.Theta(1.0)], ids=str)
def test_a_switch_between_two_steps_is_taken_as_the_scheme_takes_it(scheme):
    model = Split(lambda u, v, x, t: (u - 2) * conditional(t < 0.2, 5, 0) * v * lumped)
    split = model.solve(dd.IterativeSplitting("reaction", tol=1e-10, scheme=scheme), 4)
    assert distance(split, model.solve(scheme, 4)) < 2e-8
