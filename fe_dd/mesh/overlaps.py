"""Finds the boundary facets that lie in or on a cell of another region or body."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fe_dd.mesh.cells import Cells
from fe_dd.mesh.facets import Facets
from fe_dd.mesh.indexing import components
from fe_dd.mesh.shapes import HEXAHEDRON, QUADRILATERAL

# The simplices into which a cell is divided to test whether it contains a point.
_SIMPLICES = {
    QUADRILATERAL: [[0, 1, 2], [0, 2, 3]],
    HEXAHEDRON: [[0, 6, a, b] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}
_NEAREST_CELLS = 6  # the number of cells that are tested for each probe
_TOLERANCE = 1e-8  # relative to the size of a cell


def overlaps(cells: Cells, facets: Facets, region: NDArray) -> NDArray:
    """Return rows of a boundary side and a cell of another piece that contains its midpoint.

    `region` numbers the region of each cell, and a piece is a connected component of one region.
    """
    links = facets.neighbours
    count, piece = components(len(cells), links[region[links[:, 0]] == region[links[:, 1]]])
    found = [np.empty((0, 2), dtype=int)]
    if count == 1:
        return found[0]
    owners = facets.exterior // facets.per_cell
    probes = cells.vertices[facets.corners[facets.exterior]].mean(axis=1)
    # In a connected mesh it is enough to test the cells on the boundary, but a separate body may
    # lie entirely inside another.
    is_one_body = components(count, piece[links])[0] == 1
    targets = np.unique(owners) if is_one_body else np.arange(len(cells))

    # Any two pieces differ in some bit of their numbers, so a few searches cover all pairs.
    for bit, value in np.ndindex(int(count - 1).bit_length(), 2):
        is_near_side = (piece >> bit) & 1 == value
        probing = np.flatnonzero(is_near_side[owners])
        if len(probing) and len(others := targets[~is_near_side[targets]]):
            probe, cell = _hits(cells, probes[probing], others)
            found.append(np.column_stack([facets.exterior[probing[probe]], cell]))
    return np.concatenate(found)


def _hits(cells: Cells, probes: NDArray, targets: NDArray) -> tuple[NDArray, NDArray]:
    """Return the indices of the probes that lie in a target cell, and those cells."""
    corners = cells.vertices[cells.corners[targets]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    diameter = np.linalg.norm(high - low, axis=1, keepdims=True)
    low, high = low - _TOLERANCE * diameter, high + _TOLERANCE * diameter
    tree = KDTree(corners.mean(axis=1), balanced_tree=False)
    distance, nearest = tree.query(probes, _NEAREST_CELLS, distance_upper_bound=diameter.max())
    probe, rank = np.nonzero(np.isfinite(distance))
    target = nearest[probe, rank]
    in_box = ((low[target] <= probes[probe]) & (probes[probe] <= high[target])).all(axis=1)
    probe, target = probe[in_box], target[in_box]
    simplices = _SIMPLICES.get(cells.shape, [list(range(cells.shape.dim + 1))])
    inside = np.any(
        [_contains(corners[target][:, one], probes[probe]) for one in simplices], axis=0
    )
    return probe[inside], targets[target[inside]]


def _contains(simplices: NDArray, points: NDArray) -> NDArray:
    """Return whether each simplex contains its point."""
    edges = simplices[:, 1:] - simplices[:, :1]
    offsets = points[:, None] - simplices[:, :1]
    weights = offsets @ np.linalg.pinv(edges)
    off_plane = np.abs(weights @ edges - offsets).max(axis=(1, 2))
    return (
        (weights.min(axis=(1, 2)) >= -_TOLERANCE)
        & (weights.sum(axis=(1, 2)) <= 1 + _TOLERANCE)
        & (off_plane <= _TOLERANCE * np.abs(edges).max(axis=(1, 2)))
    )
