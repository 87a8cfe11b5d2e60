"""Chooses the diagonal along which a quadrilateral is cut.

Diagonal 0 joins corners 0 and 2, and diagonal 1 joins corners 1 and 3.
"""

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents
from fe_dd.mesh.indexing import NumberLookup, components, joined
from fe_dd.mesh.periodic import node_images
from fe_dd.mesh.shapes import HEXAHEDRON

HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])
"""The two triangles of a quadrilateral, for each of its diagonals."""

_PARALLEL_EDGES = np.array(
    [
        [[0, 1], [3, 2], [4, 5], [7, 6]],
        [[0, 3], [1, 2], [4, 7], [5, 6]],
        [[0, 4], [1, 5], [2, 6], [3, 7]],
    ]
)
# A hexahedron is thin in a direction whose edges are shorter than this fraction of the median.
_THIN_RATIO = 0.5


def better_diagonal(quadrilaterals: NDArray) -> NDArray:
    """Return the diagonal that gives the more equal halves. It lies inside a non-convex cell."""
    in_3d = np.pad(quadrilaterals, ((0, 0), (0, 0), (0, 3 - quadrilaterals.shape[2])))
    a, b, c = np.moveaxis(in_3d[:, HALVES], 3, 0)
    normals = np.cross(b - a, c - a)
    return (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2).argmax(axis=1)


class FaceDiagonals:
    """Chooses diagonals for the faces of solids, so that the cells on both sides agree.

    If a diagonal is an edge of another cell, as where a hexahedron meets two tetrahedra, it is
    chosen. Any other face is cut from the corner that comes first in a global ordering of the
    nodes. The diagonals of all faces at a cell's first corner then meet in that corner, so the cell
    can be split without a new node.
    """

    def __init__(self, contents: Contents, is_periodic: bool) -> None:
        size = len(contents.points)
        self._image = node_images(contents) if is_periodic else np.arange(size)
        self._rank = _columns(contents, self._image)[self._image] * np.int64(size) + self._image
        blocks = contents.blocks_of(3)
        is_needed = np.zeros(size, dtype=bool)
        for block in blocks:
            is_needed[self._image[block.corners]] |= not block.type.shape.is_simplex
        keys = []
        for block in blocks:
            corners = self._image[block.corners]
            for ends in block.type.shape.edges:
                edges = corners[:, ends]
                keys.append(self._keys(edges[is_needed[edges].all(axis=1)]))
        self._edges = NumberLookup(np.unique(joined(keys)))

    def __call__(self, faces: NDArray) -> NDArray:
        """Return the diagonal of each face, given as a row of four nodes in cyclic order."""
        first, second = (
            self._edges.positions(self._keys(self._image[faces[:, start::2]])) >= 0
            for start in (0, 1)
        )
        return np.where(first != second, second, self._rank[faces].argmin(axis=1) % 2)

    def _keys(self, edges: NDArray) -> NDArray:
        return edges.min(axis=1) * np.int64(len(self._image)) + edges.max(axis=1)


def _columns(contents: Contents, image: NDArray) -> NDArray:
    """Return a column number for each node. The short edges of thin hexahedra form the columns.

    Ordering the nodes by column cuts the top and the bottom of a thin layer along the same
    diagonal. With crossed diagonals, the two surfaces would intersect wherever the layer is warped
    by more than its thickness.
    """
    links = [np.empty((0, 2), dtype=int)]
    for block in contents.blocks_of(3):
        if block.type.shape is HEXAHEDRON:
            edges = block.corners[:, _PARALLEL_EDGES]
            vectors = contents.points[edges[..., 1]] - contents.points[edges[..., 0]]
            lengths = np.linalg.norm(vectors, axis=3).mean(axis=2)
            is_thin = lengths < _THIN_RATIO * np.median(lengths, axis=1, keepdims=True)
            links.append(image[edges[is_thin]].reshape(-1, 2))
    return components(len(image), np.concatenate(links))[1]
