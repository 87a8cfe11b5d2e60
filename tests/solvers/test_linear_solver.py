"""The choice of a solver and its fallback, on matrices that need no mesh."""

import numpy as np
import pytest
from firedrake import COMM_WORLD
from scipy import sparse

import fe_dd as dd
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.options import SolverOptions
from fe_dd.linalg.sparse import from_rows
from fe_dd.solvers.choice import Choice
from fe_dd.solvers.linear_solver import LinearSolver

SMALL, LARGE, HUGE = 1000, 25_000, 100_000  # what the solver is told of the largest block


def heat(dt=1.0, wind=0.0, cells=24):
    line = sparse.diags([-1 - wind, 2, -1 + wind], [-1, 0, 1], (cells, cells))
    return sparse.lil_array(sparse.eye(cells**2) + dt * sparse.kronsum(line, line))


class Distributed:
    def __init__(self, whole, fields=1):
        self.whole, count = sparse.csr_array(whole), whole.shape[0]
        self.own = np.array_split(np.arange(count), COMM_WORLD.size)[COMM_WORLD.rank]
        self.norm = Norm(self.own % fields, fields, COMM_WORLD)
        self.matrix = from_rows(self.whole[self.own], COMM_WORLD, len(self.own))

    def solver(self, largest=LARGE, earlier=None, dimension=2, **options):
        options = SolverOptions(dimension, **options)
        return LinearSolver(self.matrix, self.norm, options, largest, earlier)

    def solve(self, solver, exact=None, seed=0):
        """Return the outcome, on which the ranks must agree, and the largest relative error."""
        if exact is None:
            exact = np.random.default_rng(seed).uniform(1, 2, self.whole.shape[0])
        rhs, x = self.norm.vector((self.whole @ exact)[self.own]), self.norm.zeros()
        outcome = solver.solve(rhs, x, 0.0, None)
        assert len(set(COMM_WORLD.allgather(outcome))) == 1
        return outcome, max(COMM_WORLD.allgather(abs(x.array_r / exact[self.own] - 1).max()))


@pytest.mark.parametrize(
    ("matrix", "largest", "options", "first", "fallback"),
    [
        (heat(), SMALL, {"dimension": 3}, None, "cholesky"),
        (heat(), HUGE, {"dimension": 1}, None, "cholesky"),
        (heat(), 10_000, {"dimension": 2}, None, "cholesky"),
        (heat(), 10_000, {"dimension": 3}, "icc", "cholesky"),
        (heat(), HUGE, {"dimension": 2}, "icc", "cholesky"),
        (heat(), HUGE, {"dimension": 3}, "icc", "gamg"),
        (heat(), HUGE, {"dimension": 3, "direct": True}, None, "cholesky"),
        (heat(wind=0.5), HUGE, {"dimension": 3}, "ilu", "lu"),
        (-heat(), HUGE, {"dimension": 3}, None, "lu"),
        (heat(), 10_000, {"dimension": 2, "is_brief": True}, "jacobi", "cholesky"),
        (heat(100), 10_000, {"dimension": 2, "is_brief": True}, "icc", "cholesky"),
        (heat(), HUGE, {"dimension": 2, "parameters": {"ksp_rtol": 1e-3}}, "icc", "cholesky"),
    ],
)
@pytest.mark.parallel([1, 2])
def test_the_table_of_the_manual(matrix, largest, options, first, fallback):
    given = Distributed(matrix)
    choice = Choice(given.matrix, given.norm, SolverOptions(**options), largest)
    cheap = choice.incomplete(given.matrix) or {}
    assert cheap.get("sub_pc_type", cheap.get("pc_type")) == first
    assert choice.robust()[0]["pc_type"] == fallback


@pytest.mark.parallel([1, 2])
def test_rough_solves_across_ranks_do_without_mumps():
    given = Distributed(heat())
    choice = Choice(given.matrix, given.norm, SolverOptions(2, tolerance=1e-7), 10_000)
    assert bool(choice.incomplete(given.matrix)) == (COMM_WORLD.size > 1)
    assert (choice.robust()[0]["pc_type"] == "gamg") == (COMM_WORLD.size > 1)


@pytest.mark.parametrize(("dt", "is_slow"), [(0.01, False), (1e3, True)])
@pytest.mark.parallel([1, 2])
def test_only_a_slow_iteration_gives_way_to_factors_and_the_next_matrix_remembers_it(dt, is_slow):
    given = Distributed(heat(dt, cells=128))
    solver = given.solver()
    assert solver.iterates
    for seed in range(12):
        outcome, error = given.solve(solver, seed=seed)
        assert outcome.reason > 0
        assert error < 1e-9
    assert solver.iterates != is_slow
    assert Distributed(heat(dt, cells=128)).solver(earlier=solver).iterates != is_slow


@pytest.mark.parallel([1, 2])
def test_long_steps_on_a_huge_block_in_3d_turn_to_multigrid():
    given = Distributed(heat(1e6, cells=200))
    solver = given.solver(HUGE, dimension=3)
    outcomes, errors = zip(*(given.solve(solver, seed=seed) for seed in range(4)), strict=True)
    assert 1 < outcomes[-1].iterations < 40 < outcomes[0].iterations
    assert max(errors) < 1e-8


@pytest.mark.parametrize("slack", [0.0, 0.1])
@pytest.mark.parametrize("is_singular", [False, True])
@pytest.mark.parallel([1, 2])
def test_a_zero_pivot_on_the_last_rank_alone(is_singular, slack):
    matrix = heat(wind=0.5)
    matrix[-3:] = matrix[:, -3:] = 0
    matrix[-3:, -3:] = [[1, 1, 0], [1, 1, not is_singular], [0, not is_singular, 1]]
    given = Distributed(matrix)
    outcome, error = given.solve(given.solver(slack=slack))
    assert outcome.reason < 0 if is_singular else error < 1e-12


@pytest.mark.parallel([1, 2])
def test_unstable_incomplete_factors_are_not_believed():
    given = Distributed(heat(1e3, wind=8.0, cells=64))
    outcome, error = given.solve(given.solver(tolerance=1e-8))
    assert outcome.reason > 0
    assert error < 1e-6


@pytest.mark.parametrize("is_brief", [False, True])
@pytest.mark.parallel([1, 2])
def test_a_right_hand_side_that_is_not_finite_on_one_rank_fails_without_factors(is_brief):
    given, exact = Distributed(heat()), np.ones(24**2)
    exact[-1] = np.nan
    solver = given.solver(slack=0.1, is_brief=is_brief)
    assert given.solve(solver, exact)[0].reason < 0
    assert solver.iterates
    assert given.solve(solver)[1] < 1e-10


@pytest.mark.parallel([1, 2])
def test_a_matrix_that_is_not_finite_on_one_rank_fails_on_all():
    matrix = heat()
    matrix[-1, -1] = np.nan
    given = Distributed(matrix)
    outcome, error = given.solve(given.solver())
    assert outcome.reason < 0 or np.isnan(error)


@pytest.mark.parallel([1, 2])
def test_an_error_in_the_set_up_on_one_rank_is_raised_on_all():
    matrix = heat()
    matrix[-1, -1] = 0  # PETSc's ILU refuses a diagonal entry that is not stored
    with pytest.raises(dd.FeDDError, match="cannot set up"):
        Distributed(matrix).solver(parameters={"ksp_type": "gmres"})


@pytest.mark.parametrize("largest", [SMALL, LARGE])
@pytest.mark.parallel([1, 2])
def test_a_field_that_is_tiny_is_as_exact_as_the_other(largest):
    given = Distributed(sparse.kron(heat(), sparse.eye(2)), fields=2)
    exact = np.random.default_rng(0).uniform(1, 2, (24**2, 2)) * [1e9, 1e-9]
    assert given.solve(given.solver(largest), exact.ravel())[1] < 1e-9


@pytest.mark.parallel([1, 2])
def test_a_change_on_one_rank_is_factored_by_all_that_share_the_matrix():
    solver, matrix = Distributed(heat(wind=0.5)).solver(SMALL), heat(wind=0.5)
    assert solver.holds(Distributed(matrix).matrix, SolverOptions(2))
    matrix[-1, -2] *= 1 + 1e-9
    given = Distributed(matrix)
    assert not solver.holds(given.matrix, SolverOptions(2))
    assert solver.refactor(given.matrix)
    assert given.solve(solver)[1] < 1e-13
    matrix[-1, 0] = 1
    assert not solver.refactor(Distributed(matrix).matrix)
