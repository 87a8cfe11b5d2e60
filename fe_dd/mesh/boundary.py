"""The geometry of the boundary facets, in which `facing` and `overlaps` look for slits."""

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.facets import SerialFacets
from fe_dd.mesh.shapes import HEXAHEDRON, QUADRILATERAL, Shape

# The simplices into which a cell or a facet is divided to test whether it contains a point.
_SIMPLICES = {
    QUADRILATERAL: [[0, 1, 2], [0, 2, 3]],
    HEXAHEDRON: [[0, 6, a, b] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}


class BoundaryFacets:
    """Arrays with one row for each side in `SerialFacets.exterior`.

    Attributes
    ----------
    owners, vertices
        The cell of each facet, and the indices of its corners.
    corners, middles, diameters
        Its coordinates and its size.
    normals, depths
        The direction and the distance from its plane to the middle of its cell.
    """

    def __init__(self, cells: SerialCells, facets: SerialFacets) -> None:
        self.sides = facets.exterior
        self.owners, self.vertices = self.sides // facets.per_cell, facets.corners[self.sides]
        self.corners = cells.vertices[self.vertices]
        self.middles = self.corners.mean(axis=1)
        self.diameters = np.linalg.norm(np.ptp(self.corners, axis=1), axis=1)
        inwards = offsets(self.corners, cells.vertices[cells.corners[self.owners]].mean(axis=1))
        self.depths = np.linalg.norm(inwards, axis=1)
        self.normals = inwards / np.where(self.depths > 0, self.depths, 1)[:, None]

    def cosines(self, first: NDArray, second: NDArray) -> NDArray:
        """Return the cosine between the normals of each pair of facets."""
        return (self.normals[first] * self.normals[second]).sum(axis=1)


def offsets(facets: NDArray, points: NDArray) -> NDArray:
    """Return the perpendicular vector from the line or mean plane of each facet to its point."""
    vectors = points - facets.mean(axis=1)
    if facets.shape[1] == 1:
        return vectors
    if facets.shape[1] == 2:
        return vectors - _projected(vectors, facets[:, 1] - facets[:, 0])
    return _projected(vectors, np.cross(facets[:, 2] - facets[:, 0], facets[:, -1] - facets[:, 1]))


def _projected(vectors: NDArray, onto: NDArray) -> NDArray:
    """Return the projection of each vector onto a direction, or zero if the direction is zero.

    The direction is zero for a facet whose corners coincide, as at the tip of a crack.
    """
    products, squares = (vectors * onto).sum(axis=1), (onto * onto).sum(axis=1)
    return onto * np.divide(products, squares, out=0 * products, where=squares > 0)[:, None]


def distances(shape: Shape, corners: NDArray, points: NDArray, tolerance: float) -> NDArray:
    """Return each point's distance from its cell or facet, or infinity if it projects outside.

    `tolerance` says how far a barycentric coordinate may lie below zero.
    """
    least = np.full(len(points), np.inf)
    for simplex in _SIMPLICES.get(shape, [list(range(shape.dim + 1))]):
        origins = corners[:, simplex[:1]]
        edges, vectors = corners[:, simplex[1:]] - origins, points[:, None] - origins
        weights = vectors @ np.linalg.pinv(edges)
        is_inside = np.minimum(weights.min(axis=(1, 2)), 1 - weights.sum(axis=(1, 2))) >= -tolerance
        gaps = np.linalg.norm(weights @ edges - vectors, axis=(1, 2))
        least = np.minimum(least, np.where(is_inside, gaps, np.inf))
    return least
