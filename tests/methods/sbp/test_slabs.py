import numpy as np
import pytest
from firedrake import *
from support import Heat, by_position, distance, orders, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise


def errors_in_time(problem, exact, method, steps, until=1.0):
    """For solutions that lie in the finite element space, so that all error is that of time."""
    errors = []
    for count in steps:
        problem.t.assign(0.0)
        problem.u.interpolate(exact)
        dd.TimeStepper(problem, method, dt=until / count).run(until)
        errors.append(distance(problem.u, Function(problem.u.function_space()).interpolate(exact)))
    return errors


def manufactured(V, solution, terms):
    """The problem Dt(u) + terms(u) = load, with the load that makes `solution` exact."""
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    exact = solution(*SpatialCoordinate(V.mesh()), t)
    one = min_value(1, 2 + t + SpatialCoordinate(V.mesh())[0])  # keeps the load in one kernel
    load = one * (inner(Dt(exact), v) + terms(exact, v, t))
    F = (inner(Dt(u), v) + terms(u, v, t) - load) * dx(degree=4)
    return dd.Problem(F, u, t, DirichletBC(V, exact, 1)), exact


def scalar(terms):
    V = FunctionSpace(unstructured(2, 0.3), "CG", 1)
    return manufactured(V, lambda x, y, t: (1 + x + y) * cos(3 * t), terms)


def diffusion(u, v):
    return 0.01 * inner(grad(u), grad(v))


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (dd.SBP(), [8, 16]),
        (dd.SBP(2, 2), [16, 32]),
        (dd.SBP(4), [8, 16]),
        (dd.SBP(4, 3), [8, 16]),
        (dd.SBP(6), [8, 16]),
        (dd.SBP(8), [4, 8]),
    ],
    ids=str,
)
def test_order_with_moving_boundary_values(method, steps):
    problem, exact = scalar(lambda u, v, t: diffusion(u, v))
    assert orders(errors_in_time(problem, exact, method, steps))[0] > method.order - 0.3


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("method", [dd.SBP(), dd.SBP(4, 3)], ids=str)
@pytest.mark.parametrize(
    "terms",
    [
        lambda u, v, t: (2 + sin(4 * t)) * diffusion(u, v) + t * Dt(u) * v,
        lambda u, v, t: (1 + t + u**2) * diffusion(u, v),
    ],
    ids=["time-dependent coefficients", "nonlinear diffusion"],
)
def test_order_when_the_matrices_vary(method, terms):
    errors = errors_in_time(*scalar(terms), method, [16, 32])
    assert orders(errors)[0] > method.order - 0.3


@pytest.mark.parallel([1, 2])
def test_order_on_a_semilinear_system():
    def terms(u, v, t):
        return diffusion(u, v) + u[0] * u[1] ** 2 * (v[0] - v[1])

    V = VectorFunctionSpace(unstructured(2, 0.3), "CG", 1)
    problem, exact = manufactured(
        V, lambda x, y, t: as_vector([x + cos(3 * t), y * exp(-t)]), terms
    )
    assert orders(errors_in_time(problem, exact, dd.SBP(4, 3), [8, 16]))[0] > 3.7


def dense(form):
    matrix = assemble(form).petscmat
    return matrix.getValues(*(range(n) for n in matrix.getSize()))


@pytest.mark.parametrize("method", [dd.SBP(), dd.SBP(4, 9)], ids=str)
@pytest.mark.parametrize("jump", [0, 1000])
def test_slab_equals_the_whole_space_time_system(method, jump):
    V = FunctionSpace(unstructured(2, 0.3), "CG", 1)
    u, v, w, t = Function(V), TestFunction(V), TrialFunction(V), Constant(0.0)
    k = 1 + conditional(t > 0.07, jump, 0) if jump else Constant(1)
    problem = dd.Problem(Dt(u) * v * dx + (k * diffusion(u, v) + u.dx(0) * v) * dx, u, t)
    u.dat.data[:] = start = np.random.default_rng(0).normal(size=V.dim())
    scheme = method.build(discretise(problem), None, 0.1)
    with u.dat.vec_ro as vector:
        result = scheme.step(vector.copy(), 0.0, 0.1)

    time, size = method.operator, V.dim()
    penalty = np.eye(len(time.nodes))[0] / time.weights[0]
    mass = dense(w * v * dx)
    whole = np.kron(time.derivative.toarray() + np.diag(penalty), mass) / 0.1
    for i, node in enumerate(scheme.nodes):
        t.assign(0.1 * node)
        rows = slice(i * size, (i + 1) * size)
        whole[rows, rows] += dense((k * diffusion(w, v) + w.dx(0) * v) * dx)
    expected = np.linalg.solve(whole, np.kron(penalty, mass @ start) / 0.1)
    assert abs(np.concatenate([x.array_r for x in result.node_values]) - expected).max() < 1e-10


@pytest.mark.parallel(3)
def test_same_answer_on_any_number_of_ranks():
    shared, alone = (
        Heat(unstructured(2, 0.3, alone), f=1.0, g=1.0).solve(dd.SBP(), dt=0.1, until=0.25)
        for alone in (False, True)
    )
    assert abs(by_position(shared) - by_position(alone)).max() < 1e-11


def test_factors_are_kept_until_a_coefficient_changes():
    heat = Heat(unstructured(2, 0.3), f=1.0)
    stepper = heat.stepper(dd.SBP(), dt=0.01)
    stepper.run(0.05)
    assert stepper.stats.factorisations == 2  # a real eigenvalue and a complex pair
    heat.k.assign(3.0)
    heat.start.assign(heat.u)
    stepper.step()
    changed = heat.u.copy(deepcopy=True)
    heat.u.assign(heat.start), heat.t.assign(0.05)
    dd.TimeStepper(heat.problem, dd.SBP(), dt=0.01).step()
    assert distance(changed, heat.u) < 1e-13


def test_factors_follow_a_drifting_coefficient_now_and_then():
    V = FunctionSpace(unstructured(2, 0.3), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    u.interpolate(SpatialCoordinate(V.mesh())[0])
    problem = dd.Problem(Dt(u) * v * dx + exp(4 * t) * diffusion(u, v) * dx, u, t)
    stepper = dd.TimeStepper(problem, dd.SBP(2, 2), dt=0.02)
    stepper.run(1.0)
    assert 1 < stepper.stats.factorisations < 10


def test_mixed_form_keeps_its_order_from_an_inconsistent_flux():
    mesh = unstructured(2, 0.3)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, t = Function(W), Constant(0.0)
    (q, p), (r, s) = split(w), TestFunctions(W)
    F = (Dt(p) * s + div(q) * s + 100 * inner(q, r) - p * div(r) - cos(3 * t) * s) * dx
    problem, results = dd.Problem(F, w, t), []
    for method, dt in [(dd.SBP(), 1 / 8), (dd.SBP(), 1 / 16), (dd.Theta(), 1 / 512)]:
        w.assign(1.0), t.assign(0.0)
        dd.TimeStepper(problem, method, dt=dt).run(1.0)
        results.append(w.copy(deepcopy=True))
    assert orders([distance(result, results[-1]) for result in results[:2]])[0] > 1.8


def test_stiff_reaction_needs_the_jacobian_of_each_point():
    V = FunctionSpace(unstructured(2, 0.3), "CG", 1)
    u, v, t = Function(V).assign(10.0), TestFunction(V), Constant(0.0)
    problem = dd.Problem((Dt(u) + u**3) * v * dx, u, t)
    stepper = dd.TimeStepper(problem, dd.SBP(4), dt=0.1)
    stepper.run(1.0)
    assert stepper.stats.details["slab iterations"] > 0
    assert u.dat.data_ro == pytest.approx((2 + 0.01) ** -0.5, rel=0.01)


@pytest.mark.parallel([1, 2])
def test_nan_in_a_coefficient_stops_the_run():
    problem, _ = scalar(lambda u, v, t: sqrt(0.25 - t) * diffusion(u, v))
    with pytest.raises(dd.StepError, match=r"t = 0\.2 "):
        dd.TimeStepper(problem, dd.SBP(), dt=0.1).run(1.0)
