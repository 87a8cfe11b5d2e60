import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import csr_array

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
