"""Under a tolerance, theta steps estimate their own error, and need no whole step to compare."""

import numpy as np
import pytest
from firedrake import *
from rods import quench, rod_mesh, tracer
from support import Heat, distance, lumped, on_ranks, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.control.integrator import State
from fe_dd.methods import doubling
from fe_dd.methods.douglas.stages import splitting_error
from fe_dd.methods.truncation import Truncation


@pytest.mark.parametrize(("theta", "power"), [(0.5, 3), (1.0, 2), (0.7, 2)])
def test_the_truncation_is_the_error_of_a_step_after_uneven_ones(theta, power):
    times = 0.1, 0.15, 0.4, 1.0
    points = [State(t, PETSc.Vec().createWithArray([t**power], comm=COMM_SELF)) for t in times]
    stepped = 0.4**power + 0.6 * power * (theta + (1 - theta) * 0.4 ** (power - 1))
    assert Truncation(theta).error(points) == pytest.approx([abs(stepped - 1)])


@pytest.mark.parametrize("shift", [0.1, 10, 1000])
def test_the_stages_bound_their_distance_from_the_unsplit_solve(shift):
    x, one = np.linspace(0, 1, 41), np.eye(41)
    slopes, weight = np.diff(one, axis=0), np.clip(5 * x[1:] - 2, 0, 1)
    parts = [shift * slopes.T @ (w[:, None] * slopes) for w in (weight, 1 - weight)]
    corrections = [np.cos(4 * x)]
    for part in parts:
        corrections.append(np.linalg.solve(one + part, corrections[-1]))
    error = abs(np.linalg.solve(one + sum(parts), corrections[0]) - corrections[-1]).max()
    assert error <= splitting_error(corrections).max() < 30 * error


@pytest.mark.parametrize(
    ("rod", "method"),
    [
        *on_ranks([1, 2], quench, dd.Theta(), name="Theta"),
        *on_ranks([1, 2], quench, dd.DouglasKim(), name="DouglasKim"),
        (tracer, dd.Theta()),
        (quench, dd.Schwarz(dd.Theta())),
        pytest.param(quench, dd.IterativeSplitting(scheme=dd.Theta()), marks=pytest.mark.slow),
    ],
)
def test_they_save_solves_and_keep_the_accuracy(rod, method, monkeypatch):
    error, stats = rod().error(method, rtol=1e-3), rod().last.stats
    monkeypatch.setattr(doubling, "_CHECK_PERIOD", 1)
    assert error < 2 * rod().error(method, rtol=1e-3) < 1e-3
    assert stats.linear_iterations < 0.85 * rod().last.stats.linear_iterations


@pytest.mark.parametrize(
    "method",
    [
        dd.Theta(damping=1000),
        dd.Schwarz(dd.Theta(), iterations=1),
        dd.Schwarz(dd.Theta(), substeps={0: 2}),
        dd.IterativeSplitting(scheme=dd.Theta(), iterations=2),
    ],
    ids=str,
)
def test_a_step_with_other_errors_is_always_taken_whole_too(method, monkeypatch):
    error = quench().error(method, rtol=0.03)
    monkeypatch.setattr(doubling, "_CHECK_PERIOD", 1)
    assert quench().error(method, rtol=0.03) == error


def test_the_steps_grow_where_u_only_follows_its_boundary_values(monkeypatch):
    heat = Heat(unstructured(2, 1 / 16), k=100.0, g=1.0, start=Constant(0.0))
    u, stats = heat.solve(dd.Theta(1.0), dt=None, until=10, rtol=0.01), heat.last.stats
    assert distance(u, Function(heat.V).interpolate(np.sin(20) * (1 + heat.x[0]))) < 0.01
    monkeypatch.setattr(doubling, "_CHECK_PERIOD", 10**9)
    heat.solve(dd.Theta(1.0), dt=None, until=10, rtol=0.01)
    assert stats.steps < 0.7 * heat.last.stats.steps


@pytest.mark.parametrize(
    "method", [dd.Theta(), dd.DouglasKim(weights=[1.0])], ids=["Theta", "DouglasKim"]
)
@pytest.mark.parametrize(
    ("power", "residual"),
    [
        (1, lambda u, t: Dt(exp(u)) - exp(t)),
        (1, lambda u, t: exp(u) * Dt(u) - exp(t)),
        (1, lambda u, t: exp(t) * (Dt(u) - 1)),
        (2, lambda u, t: Dt(u) - 2 * t + (u - t**2) ** 2),
    ],
    ids=["stored", "capacity", "mass", "reaction"],
)
def test_a_solution_without_a_third_derivative_hides_no_error(method, power, residual):
    V = FunctionSpace(rod_mesh(1.0), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    problem = dd.Problem(residual(u, t) * v * lumped + u.dx(0) * v.dx(0) * dx, u, t)
    dd.TimeStepper(problem, method, rtol=1e-4).run(3)
    assert u.dat.data_ro == pytest.approx(3**power, rel=1e-4)
