"""Groups nearby unknowns into clusters, and finds the range of a field around each."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from ufl.classes import Expr, Indexed, SpatialCoordinate

from fe_dd.discrete.assembly.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.linalg.sparse import fetch

_NODES = 32  # the most nodes in a cluster
_NODAL = "Lagrange", "Discontinuous Lagrange", "Q", "DQ", "TensorProductElement"
_OVERSHOOT = 0.25  # Above degree 1, a range is widened by this fraction for values between nodes.


class Ranges(NamedTuple):
    """The least and the greatest value of a scalar field, as the two columns of an array.

    Attributes
    ----------
    of_unknowns
        A row for each of this rank's unknowns, taken over the cells around the unknown.
    of_clusters
        A row for each of this rank's clusters, taken over the cells around all its unknowns.
    """

    of_unknowns: NDArray
    of_clusters: NDArray


class Clusters:
    """The leaves of a k-d tree of each rank's unknowns.

    A moving load is bounded on clusters first, which is much cheaper than on single unknowns.

    Attributes
    ----------
    of_unknown
        The global number of the cluster of each of this rank's unknowns.
    """

    def __init__(self, system: System) -> None:
        self._system, comm = system, system.comm
        first, *others = (one.entities for one in system.kernels.everywhere("cell"))
        cells = sum(others, first)
        coordinates = system.problem.mesh.coordinates
        corners = self._cell_values(coordinates, slice(None), slice(1))[0]
        points = fetch(corners, cells.indices[cells.indptr[:-1]], comm)
        order, starts = _leaves(points, _NODES * system.norm.count)
        self.of_unknown = np.empty(len(order), int)
        numbers = np.arange(len(starts)) + (comm.exscan(len(starts)) or 0)
        self.of_unknown[order] = np.repeat(numbers, np.diff(starts, append=len(order)))
        self._order, self._starts = order, starts
        self._cells, self._firsts = cells.indices, cells.indptr[:-1]

    def ranges(self, part: Expr) -> Cached[Ranges] | None:
        """Return the ranges of a coordinate or of a component of a nodal `Function`.

        Return None for any other expression, whose range is not known.
        """
        source, column = as_component(part)
        if isinstance(source, SpatialCoordinate):
            source = self._system.problem.mesh.coordinates
        if not isinstance(source, fd.Function) or source.ufl_element().family() not in _NODAL:
            return None
        if source.function_space().block_size != np.prod(source.ufl_shape):
            return None
        return self._system.assembler.cached([source], lambda: self._ranges(source, column))

    def _ranges(self, function: fd.Function, column: int) -> Ranges:
        values, comm = self._cell_values(function, column, slice(None)), self._system.comm
        low, high = values.min(axis=0), values.max(axis=0)
        if np.max(function.ufl_element().degree()) > 1:
            low, high = low - _OVERSHOOT * (high - low), high + _OVERSHOOT * (high - low)
        of_unknowns, of_clusters = [], []
        for extreme, of_cells in ((np.minimum, low), (np.maximum, high)):
            nodal = extreme.reduceat(fetch(of_cells, self._cells, comm), self._firsts)
            of_unknowns.append(nodal)
            of_clusters.append(extreme.reduceat(nodal[self._order], self._starts))
        return Ranges(np.column_stack(of_unknowns), np.column_stack(of_clusters))

    def _cell_values(self, function: fd.Function, column: int | slice, nodes: slice) -> NDArray:
        """Return nodal values with a row for each node of a cell and a column for each cell."""
        space, cells = function.function_space(), self._system.kernels.cells
        values = function.dat.data_ro_with_halos.reshape(-1, space.block_size)[:, column]
        rows = cells.nodes(space.cell_node_map(), slice(None)).T[nodes]
        return np.ascontiguousarray(values).take(rows, axis=0)


def as_component(part: Expr) -> tuple[Expr, int]:
    """Return the tensor and the flat index of a component, or else the expression itself and 0."""
    if not isinstance(part, Indexed):
        return part, 0
    tensor, index = part.ufl_operands
    return tensor, int(np.ravel_multi_index([int(i) for i in index], tensor.ufl_shape))


def _leaves(points: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Return the order that sorts the points by leaf, and where each leaf starts in that order."""
    if not len(points):
        return np.zeros(0, int), np.zeros(0, int)
    tree, starts = cKDTree(points, size, compact_nodes=False), []
    waiting = [tree.tree]
    while waiting:
        if (branch := waiting.pop()).lesser is None:
            starts += [branch.start_idx] * (branch.end_idx > branch.start_idx)
        else:
            waiting += [branch.greater, branch.lesser]
    return tree.indices, np.array(starts)
