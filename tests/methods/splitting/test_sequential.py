import numpy as np
import pytest
from firedrake import *
from scipy.integrate import solve_ivp
from support import LEFT, Split, by_position, distance, lumped, orders

import fe_dd as dd
from fe_dd import Dt

PARTS = {
    "linear": lambda u, v, x, t: (4 * x * u - cos(t)) * v * lumped,
    "cubic in one region": lambda u, v, x, t: (
        (1 + t) * u**3 * v * lumped(LEFT, degree=1, scheme="KMV")
    ),
    "entangled": lambda u, v, x, t: exp(-(1 + x) / (1 + u**2)) * v * lumped,
}


@pytest.mark.parametrize("strang", [False, True])
def test_parts_that_commute_are_split_exactly(strang):
    model = Split(lambda u, v, x, t: 3 * u * v * lumped, g=0.0)
    split = model.solve(dd.SequentialSplitting(model.part, strang, dd.ETD()), 1)
    assert distance(split, model.solve(dd.ETD(), 1)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize(("strang", "order"), [(False, 1), (True, 2)])
def test_order_with_a_reaction_on_the_dirichlet_boundary(name, strang, order):
    model = Split(PARTS[name])
    reference = model.solve(dd.SBP(4, 3), 40)
    method = dd.SequentialSplitting(model.part, strang)
    errors = [errornorm(reference, model.solve(method, steps)) for steps in (80, 160)]
    assert orders(errors)[0] == pytest.approx(order, abs=0.15)
    assert "Newton iterations" not in model.stepper.stats.details


def test_a_part_with_derivatives_takes_a_scheme():
    model = Split(lambda u, v, x, t: x * (1 - x) * u.dx(0) * v * dx, g=0.0)
    reference = model.solve(dd.ETD(), 1)
    method = dd.SequentialSplitting(model.part, True, dd.ETD(), dd.SBP())
    errors = [errornorm(reference, model.solve(method, steps)) for steps in (80, 160)]
    assert orders(errors)[0] > 1.85


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "cubic in one region"])
def test_the_classical_method_is_of_first_order(name):
    model = Split(PARTS[name])
    method = dd.Schwarz(dd.SequentialSplitting(model.part, rest_scheme=dd.Theta(1.0)), window=4)
    reference, parts = model.solve(dd.SBP(4, 3), 20), dd.Decomposition.from_tags(model.mesh)
    errors = [errornorm(reference, model.solve(method, steps, parts)) for steps in (16, 32)]
    assert orders(errors)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parallel(3)
def test_the_answer_does_not_depend_on_the_ranks():
    def answer(alone):
        model = Split(PARTS["cubic in one region"], alone=alone)
        return by_position(model.solve(dd.SequentialSplitting("reaction", strang=True), 4))

    assert np.allclose(answer(False), answer(True), rtol=0, atol=1e-10)


def test_robertsons_stiff_kinetics_in_one_step():
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=3)
    u, v = Function(V).assign(Constant((1, 0, 0))), TestFunction(V)
    F = inner(Dt(u) - as_vector(rates(*u)), v) * dx + inner(grad(u), grad(v)) * dx
    method = dd.SequentialSplitting("reaction", tol=1e-6)
    dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), method, dt=1000).step()
    exact = solve_ivp(lambda t, y: rates(*y), (0, 1000), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13)
    assert np.allclose(u.dat.data_ro, exact.y[:, -1], rtol=1e-4, atol=0)


@pytest.mark.parallel([1, 2])
def test_a_reaction_that_blows_up_is_an_error():
    model = Split(lambda u, v, x, t: -50 * u**2 * v * lumped)
    with pytest.raises(dd.StepError, match="blows up"):
        model.solve(dd.SequentialSplitting(model.part), 1)
    assert distance(model.u, model.start) == 0


def test_a_part_is_found_however_the_sum_is_written():
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v, k = Function(V), TestFunction(V), Constant(2.0)
    F = inner(Dt(u) - k * u, v) * dx + inner(grad(u), grad(v)) * dx
    problem = dd.Problem(F, u, Constant(0.0))
    for part in (-k * inner(u, v) * dx, inner(-k * u, v) * dx, "reaction"):
        u.assign(1.0)
        dd.TimeStepper(problem, dd.SequentialSplitting(part), dt=1).step()
        assert np.allclose(u.dat.data_ro, np.exp(2), rtol=1e-12)
    for part, message in [
        (k * inner(u, v) * dx, "opposite sign"),
        (inner(u, v) * ds, "not a summand"),
        (inner(Dt(u), v) * dx, "must not hold Dt"),
        (inner(u, u) * dx, "test function"),
    ]:
        with pytest.raises(dd.FeDDError, match=message):
            dd.TimeStepper(problem, dd.SequentialSplitting(part), dt=1)


@pytest.mark.parallel([1, 2])
def test_a_linear_rate_that_changes_within_a_step_is_followed_to_tol():
    V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
    u, v, t = Function(V).assign(1), TestFunction(V), Constant(0.0)
    F = (Dt(u) * v + inner(grad(u), grad(v)) + 50 * exp(-50 * t) * u * v) * dx
    dd.TimeStepper(dd.Problem(F, u, t), dd.SequentialSplitting("reaction"), dt=0.2).run(1)
    assert distance(u, Function(V).assign(exp(-1))) < 1e-4
