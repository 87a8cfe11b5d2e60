"""Adds up element vectors and matrices. An entry whose row or column is -1 is left out."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd._internals.compiler import run
from fe_dd.linalg.sparse import as_indices

_ADD_AT = """void loop(long n, double *out, const Index *rows, const double *values) {
  for (long i = 0; i < n; i++) if (rows[i] >= 0) out[rows[i]] += values[i];
}"""
# This is Gustavson's product. `places` has the position of each column in its latest row.
_SUMMED_ROWS = """void loop(long n, const Index *shape, const Index *firsts, const Index *members,
    const Index *columns, const double *matrices, Index *places, Index *starts, Index *indices,
    double *values) {
  const long height = shape[0], width = shape[1];
  Index end = starts[0] = 0;
  for (long row = 0; row < n; starts[++row] = end)
    for (long k = firsts[row]; k < firsts[row + 1]; k++) {
      const Index *own = columns + members[k] / height * width;
      for (long j = 0; j < width; j++) {
        if (own[j] < 0) continue;
        if (places[own[j]] < starts[row]) {
          values[end] = 0;
          places[indices[end] = own[j]] = end;
          end++;
        }
        values[places[own[j]]] += matrices[members[k] * width + j];
      }
    }
}"""


def add_at(out: NDArray, rows: NDArray, values: NDArray) -> None:
    """Add each value to its row of `out`, as `np.add.at` does."""
    run(_ADD_AT, rows.size, out, as_indices(rows), np.ascontiguousarray(values, float))


def summed_rows(
    rows: NDArray, columns: NDArray, matrices: NDArray, shape: tuple[int, int]
) -> csr_array:
    """Return the sum of some dense matrices, given the rows and the columns of each."""
    # Transposed, this matrix lists the element rows that make up each row.
    arrays = np.ones(rows.size, np.int8), rows.ravel() + 1, as_indices(np.arange(rows.size + 1))
    members = csr_array(arrays, (rows.size, shape[0] + 1)).tocsc()
    given = matrices.shape[1:], members.indptr[1:], members.indices, columns
    places, starts = as_indices(np.full(shape[1], -1)), as_indices(np.zeros(shape[0] + 1))
    # The operating system commits only the part of these that is written.
    indices, values = np.empty(matrices.size, starts.dtype), np.empty(matrices.size)
    inputs = *map(as_indices, given), np.ascontiguousarray(matrices, float)
    run(_SUMMED_ROWS, shape[0], *inputs, places, starts, indices, values)
    total = csr_array((values[: starts[-1]], indices[: starts[-1]], starts), shape)
    total.eliminate_zeros()
    return total
