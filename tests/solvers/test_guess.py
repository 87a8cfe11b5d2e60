import numpy as np
import pytest
from firedrake import PETSc

from fe_dd.solvers.guess import Guess


def vector(values):
    result = PETSc.Vec().createMPI((len(values), None))
    result.array[:] = values
    return result


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size", [40, 1000])
def test_a_sum_of_earlier_right_hand_sides_is_guessed_even_if_one_is_a_single_entry(size):
    random = np.random.default_rng(PETSc.COMM_WORLD.rank)
    diagonal, shapes = random.uniform(1, 1e3, size), random.normal(size=(4, size))
    shapes[0] = np.arange(size) == size - 1
    guess = Guess(x := vector(diagonal), 1e-12)
    for step in range(20):
        rhs = np.cos(0.1 * step * np.arange(1, 5)) @ shapes
        left = guess.fill(vector(rhs), x)
        if step > 8:
            assert left < 1e-9
            assert x.array_r == pytest.approx(rhs / diagonal, abs=1e-9)
        guess.learn(vector(rhs / diagonal))
    assert guess.fill(vector(random.normal(size=size)), x) == 1
    assert x.norm() == 0
