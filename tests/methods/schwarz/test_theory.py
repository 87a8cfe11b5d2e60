"""The published tables and bounds."""

import numpy as np
import pytest
from firedrake import *
from scipy.special import erfc
from support import distance, lumped

import fe_dd as dd
from demos.papers import localized_etd as paper
from fe_dd import Dt


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("overlap", "column"), [(None, 0), (1, 0), (4, 1), (16, 3)])
def test_tables_5_2_and_5_3_of_hoang_ju_and_wang(order, overlap, column):
    ours = paper.table_entry(order, overlap, paper.STEPS[column])
    assert ours == pytest.approx(paper.TABLES[order][overlap][column], rel=0.02)


@pytest.mark.parametrize("acceleration", ["none", "gmres"])
def test_methods_1_and_2_converge_to_the_same_answer(acceleration):
    method_1, method_2 = (
        paper.run_1d(dd.Schwarz(dd.ETD(), 16, window, 1e-11, acceleration=acceleration), 40)[0]
        for window in (1, 10)
    )
    assert method_1 == pytest.approx(method_2, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("window", [1, 10])
def test_the_default_needs_five_times_fewer_sweeps_than_the_plain_iteration(window):
    default, plain = (
        paper.run_1d(dd.Schwarz(dd.ETD(), 2, window, acceleration=acceleration), 40)[1].iterations
        for acceleration in (None, "none")
    )
    assert 5 * default <= plain


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("overlap", [2, 8])
def test_the_plain_iteration_obeys_theorem_4_7_and_comes_close_to_it(order, overlap):
    alpha, beta = 0.5 - overlap / 256, 0.5 + overlap / 256
    kappa = alpha * (1 - beta) / (beta * (1 - alpha))
    errors = paper.decay(dd.ETD(order), overlap, dt=0.5, steps=20, sweeps=12)[::2]
    assert np.all(errors <= kappa ** np.arange(7) * (1 + 1e-8))
    assert errors[-1] / errors[-2] > kappa**1.5


def test_short_windows_converge_superlinearly():
    errors = paper.decay(dd.Theta(1.0), overlap=8, dt=1e-4, steps=200, sweeps=12)
    gains = errors[2::2] / errors[:-2:2]
    assert np.all(np.diff(gains[1:]) < 0)
    assert np.all(errors[::2] <= 2 * erfc(np.arange(7) * 0.125 / np.sqrt(0.02)) + 1e-7)


def test_two_sweeps_gain_the_factor_gamma_of_geiser_and_kravvaritis():
    D, velocity, decay, cells, overlap = 0.1, 0.3, 0.5, 200, 10
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    F = (Dt(u) + decay * u - 1) * v * lumped + (D * v.dx(0) + velocity * v) * u.dx(0) * dx
    problem = dd.Problem(F, u, t, DirichletBC(V, 0, "on_boundary"))

    def solve(method):
        u.assign(0.0), t.assign(0.0)
        dd.TimeStepper(problem, method, dd.Decomposition.layers(V.mesh(), 2), dt=5.0).run(100)
        return u.copy(deepcopy=True)

    unsplit = solve(dd.Theta(1.0))
    errors = [
        distance(solve(dd.Schwarz(dd.Theta(1.0), overlap, 20, iterations=k)), unsplit)
        for k in (4, 6)
    ]
    beta, left, right = np.sqrt(velocity**2 + 4 * D * decay) / (2 * D), 0.45, 0.55
    gamma = np.sinh(beta * left) / np.sinh(beta * right)
    gamma *= np.sinh(beta * (1 - right)) / np.sinh(beta * (1 - left))
    assert 0.99 * gamma < errors[1] / errors[0] < 1.001 * gamma


def test_the_predictor_of_etd2_is_the_first_guess():
    # Without a load it is exact up to the interface data, so one sweep from it is nearly enough.
    mesh = IntervalMesh(64, 2)

    def solve(**options):
        problem = paper.heat(mesh, lambda x, t: exp(-(pi**2) * t / 4) * sin(pi * x / 2))
        method = dd.Schwarz(dd.ETD(), 16, **options)
        dd.TimeStepper(problem, method, dd.Decomposition.boxes(mesh, 2), dt=0.01).step()
        return problem.u

    converged = solve(tol=1e-12)
    assert distance(solve(iterations=1), converged) < 1e-8
    assert distance(solve(iterations=1, window=2), converged) > 1e-7
