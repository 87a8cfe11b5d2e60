"""Compiled loops over sparse data, which would take NumPy many passes."""

import numpy as np
from firedrake.petsc import PETSc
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
_PARTED = """void loop(long n, const Index *rows, const Index *places, const Index *starts,
    const Index *columns, const double *values, Index *ends, Index *indices, double *entries,
    Index *other_ends, Index *other_indices, double *others) {
  Index end = ends[0] = 0, other = other_ends[0] = 0;
  for (long i = 0; i < n; i++, ends[i] = end, other_ends[i] = other)
    for (long k = starts[rows[i]]; k < starts[rows[i] + 1]; k++) {
      const Index place = places[columns[k]];
      if (place < 0) other_indices[other] = columns[k], others[other++] = values[k];
      else indices[end] = place, entries[end++] = values[k];
    }
}"""


def add_at(out: NDArray, rows: NDArray, values: NDArray) -> None:
    """Add each value to its row of `out`, unless that is -1."""
    run(_ADD_AT, rows.size, out, as_indices(rows), np.ascontiguousarray(values, float))


def summed_rows(
    rows: NDArray, columns: NDArray, matrices: NDArray, shape: tuple[int, int]
) -> csr_array:
    """Return the sum of some dense matrices, given the rows and columns of each, or -1."""
    # Transposed, this matrix lists the element rows that make up each row.
    arrays = np.ones(rows.size, np.int8), rows.ravel() + 1, as_indices(np.arange(rows.size + 1))
    members = csr_array(arrays, (rows.size, shape[0] + 1)).tocsc()
    given = matrices.shape[1:], members.indptr[1:], members.indices, columns
    inputs = *map(as_indices, given), np.ascontiguousarray(matrices, float)
    room = _room(shape[0], matrices.size)
    run(_SUMMED_ROWS, shape[0], *inputs, as_indices(np.full(shape[1], -1)), *room)
    (total := _filled(room, shape)).eliminate_zeros()
    return total


def parted(
    matrix: csr_array, rows: NDArray, places: NDArray, width: int
) -> tuple[csr_array, csr_array]:
    """Return some rows with their columns moved to `places`, and apart from them those at -1."""
    size = int((matrix.indptr[rows + 1] - matrix.indptr[rows]).sum())
    moved, others = _room(len(rows), size), _room(len(rows), size)
    given = map(as_indices, (rows, places, matrix.indptr, matrix.indices))
    run(_PARTED, len(rows), *given, matrix.data, *moved, *others)
    return _filled(moved, (len(rows), width)), _filled(others, (len(rows), matrix.shape[1]))


def _room(rows: int, entries: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return CSR arrays. The operating system commits only the part that is written."""
    return np.empty(rows + 1, PETSc.IntType), np.empty(entries, PETSc.IntType), np.empty(entries)


def _filled(room: tuple[NDArray, NDArray, NDArray], shape: tuple[int, int]) -> csr_array:
    starts, columns, values = room
    return csr_array((values[: starts[-1]], columns[: starts[-1]], starts), shape)
