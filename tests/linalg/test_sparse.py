import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import csr_array

from fe_dd.linalg.loops import summed_rows
from fe_dd.linalg.patterns import Pattern, Placement, absolute, entries, numbered
from fe_dd.linalg.sparse import combination, from_rows, kept, local_rows

COMM, SIZE = MPI.COMM_WORLD, 11
MINE = np.array_split(np.arange(SIZE), COMM.size)[COMM.rank]


def scattered(share, seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(SIZE, SIZE)) * (random.random((SIZE, SIZE)) < share)


PATTERNS = {
    "empty": np.zeros((SIZE, SIZE)),
    "diagonal": np.diag(np.arange(1.0, SIZE + 1)),
    "shifted diagonal": np.roll(np.eye(SIZE), 1, axis=1),
    "sparse": scattered(0.2, 1),
    "with a diagonal": scattered(0.4, 2) + np.eye(SIZE),
}


@pytest.mark.parallel([1, 3])
def test_matrices_of_any_two_patterns_add_up_and_stay_as_they_were():
    pairs = [(a, from_rows(csr_array(a[MINE]), COMM, len(MINE))) for a in PATTERNS.values()]
    for a, first in pairs:
        for b, second in pairs:
            total = local_rows(combination((2.0, first), (-0.5, second)))
            assert np.array_equal(total.toarray(), (2 * a - b / 2)[MINE])
        local_rows(first).data[:] = 7
    assert all(np.array_equal(local_rows(matrix).toarray(), a[MINE]) for a, matrix in pairs)


@pytest.mark.parametrize("dense", PATTERNS.values(), ids=PATTERNS)
def test_a_mask_selects_stored_entries(dense):
    rows = csr_array(dense)
    assert np.array_equal(kept(rows, rows.data > 0).toarray(), np.maximum(dense, 0))


def distributed(dense):
    return from_rows(csr_array(dense[MINE]), COMM, len(MINE))


@pytest.mark.parallel([1, 3])
def test_a_pattern_fits_other_values_and_no_other_pattern():
    for name, dense in PATTERNS.items():
        pattern = Pattern(distributed(dense))
        fitting = [key for key, other in PATTERNS.items() if pattern.fits(distributed(-3 * other))]
        assert fitting == [name]


@pytest.mark.parallel([1, 3])
def test_a_placement_fills_a_part_of_a_matrix_again_and_again():
    dense = PATTERNS["with a diagonal"]
    numbers = local_rows(numbered(distributed(dense))[0])
    placement = Placement(from_rows(kept(numbers, numbers.indices % 2 == 0), COMM, len(MINE)))
    for factor in (2, -5):
        filled = placement.filled(entries(distributed(factor * dense)))
        even = factor * dense * (np.arange(SIZE) % 2 == 0)
        assert np.array_equal(local_rows(filled).toarray(), even[MINE])
        assert np.array_equal(local_rows(absolute(filled)).toarray(), abs(even[MINE]))
        assert filled.norm() == pytest.approx(np.linalg.norm(even))


def test_element_matrices_add_up_without_the_rows_and_columns_of_others():
    random = np.random.default_rng(0)
    rows, columns = random.integers(-1, 6, (40, 3)), random.integers(-1, 9, (40, 4))
    matrices, total = random.normal(size=(40, 3, 4)), np.zeros((7, 10))
    np.add.at(total, (rows[:, :, None], columns[:, None, :]), matrices)
    assert summed_rows(rows, columns, matrices, (6, 9)).toarray() == pytest.approx(total[:6, :9])
