"""Relates the unknowns of a function space to its nodes, cells and fields."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.cells import Cells
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.sparse import from_rows, local_rows, selection
from fe_dd.problem.layout import is_real


class Numbering:
    """Maps the local nodes of a space, including its halo, to positions in a global vector."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        sizes = [part.dof_dset.total_size * part.block_size for part in space]
        parts = np.split(space.dof_dset.lgmap.indices, np.cumsum(sizes)[:-1])
        self._numbers = [a.reshape(-1, b.block_size) for a, b in zip(parts, space, strict=True)]

    def __call__(self, part: int, nodes: NDArray) -> NDArray:
        """Return a row of global unknowns for each row of nodes in one part of a mixed space."""
        numbers = self._numbers[part].take(nodes, axis=0)
        return numbers.reshape(len(nodes), numbers.shape[1] * numbers.shape[2])


class Unknowns:
    """The unknowns that this rank owns, in the order of a vector, and the cells that have them."""

    def __init__(self, cells: Cells, space: fd.FunctionSpace) -> None:
        self._cells = cells
        numbering = Numbering(space)
        numbers = np.hstack([numbering(n, cells.nodes(part)) for n, part in enumerate(space)])
        self._incidence = selection(numbers, space.dim(), cells.comm, sum(owned_sizes(space)))

    def sum_over_cells(self, by_cell: PETSc.Mat) -> csr_array:
        """Return, for each unknown, the sum of the rows of `by_cell` over the unknown's cells."""
        return local_rows(self._incidence.transposeMatMult(by_cell))

    def mean_over_cells(self, values: NDArray) -> NDArray:
        """Return, for each unknown, the mean of the rows of `values` over the unknown's cells."""
        with_count = csr_array(np.column_stack([values, np.ones(len(values))]))
        sums = self.sum_over_cells(from_rows(with_count, self._cells.comm)).toarray()
        return sums[:, :-1] / sums[:, -1:]


def owned_sizes(space: fd.FunctionSpace) -> list[int]:
    """Return the number of unknowns that this rank owns in each part of a mixed space."""
    return [part.dof_dset.size * part.block_size for part in space]


def subdomains_of(space: fd.FunctionSpace, decomposition: Decomposition) -> NDArray:
    """Return, for each of this rank's unknowns, the subdomain of one of its cells."""
    labels = []
    for part in space:
        of_nodes = np.zeros(part.dof_dset.total_size, np.int32)
        if part.mesh() is decomposition.mesh and not is_real(part):
            of_nodes[decomposition.cells.nodes(part)] = decomposition.numbers[:, None]
        labels.append(np.repeat(of_nodes[: part.dof_dset.size], part.block_size))
    return np.concatenate(labels)


def norm_of(space: fd.FunctionSpace) -> Norm:
    """Return the `Norm` of a space, with a field for each component of each of its parts."""
    fields, count = [], 0
    for part in space:
        fields.append(np.tile(count + np.arange(part.block_size), part.dof_dset.size))
        count += part.block_size
    return Norm(np.concatenate(fields).astype(np.int16), count, space.comm)
