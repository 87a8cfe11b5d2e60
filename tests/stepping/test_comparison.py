import numpy as np
import pytest
from firedrake import *
from support import Heat, distance, unstructured

import fe_dd as dd


@pytest.fixture
def heat():
    heat = Heat(unstructured(2, 1 / 16), k=0.2, f=1.0, g=1.0)
    heat.u.assign(heat.start), heat.t.assign(0.0)
    return heat


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_every_method_is_tried_or_has_a_reason_and_nothing_is_changed(heat, folder):
    parts = dd.Decomposition.from_tags(heat.mesh)
    result = dd.compare(heat.problem, parts, dt=0.02, steps=4, picture=folder / "methods.png")
    assert (float(heat.t), distance(heat.u, heat.start)) == (0, 0)
    tried = {type(trial.method).__name__ for trial in result.trials}
    assert len(tried) == 9
    assert "no reaction" in result.skipped["SequentialSplitting('reaction', strang=True)"]
    assert "mixed" in result.skipped["ExplicitFlux()"]
    assert (folder / "methods.png").stat().st_size > 10_000
    assert len(set(COMM_WORLD.allgather(result.line))) == 1

    names = {"dd": dd, "problem": heat.problem, "parts": parts}
    exec(result.line, names)
    names["stepper"].run(0.08)
    pasted = heat.u.copy(deepcopy=True)
    exact = heat.solve(dd.SBP(6), dt=0.002, until=0.08)
    assert errornorm(exact, pasted) / norm(exact) == pytest.approx(result.best.error, abs=1e-6)
    assert result.best.error <= result.target


def test_errors_fall_at_the_order_of_the_method(heat, capsys):
    result = dd.compare(heat.problem, dt=0.01, methods=[dd.Theta(1.0), dd.DouglasKim()], error=1e-9)
    errors = [trial.error for trial in result.trials]
    assert np.allclose(np.divide(errors[:-1], errors[1:]), 2, atol=0.1)
    assert result.best.dt == 0.005
    assert "DouglasKim(): DouglasKim needs a decomposition" in capsys.readouterr().out


def test_u_and_t_are_restored_after_a_failure(heat):
    heat.f.assign(np.nan)
    with pytest.raises(dd.StepError):
        dd.compare(heat.problem, dt=0.01)
    assert (float(heat.t), distance(heat.u, heat.start)) == (0, 0)


def test_a_trial_in_which_nothing_happens_says_so(heat):
    heat.u.zero(), heat.f.zero(), heat.g.assign(0)
    with pytest.warns(dd.FeDDWarning, match="does not change during the trial, which ends at t"):
        dd.compare(heat.problem, dt=0.01, steps=2, methods=[dd.Theta()])


def test_the_warning_gives_the_end_of_a_trial_that_t_end_cuts_short(heat):
    heat.u.zero(), heat.f.zero(), heat.g.assign(0)
    with pytest.warns(dd.FeDDWarning, match=r"which ends at t = 0\.02,"):
        dd.compare(heat.problem, dt=0.01, t_end=0.02, methods=[dd.Theta()])


def test_the_line_names_no_decomposition_if_none_was_given():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V).assign(1), TestFunction(V), Constant(0.0)
    problem = dd.Problem((dd.Dt(u) * v + inner(grad(u), grad(v)) + u * v) * dx, u, t)
    result = dd.compare(problem, dt=0.1, steps=2, methods=[dd.IterativeSplitting("reaction")])
    names = {"dd": dd, "problem": problem}
    exec(result.line, names)
    assert names["stepper"].stats.method == result.best.name
