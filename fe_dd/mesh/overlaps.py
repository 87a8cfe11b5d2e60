"""Finds the boundary facets that lie in or on a cell of another region or body."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.facets import SerialFacets
from fe_dd.mesh.facing import inward_vectors
from fe_dd.mesh.indexing import components
from fe_dd.mesh.shapes import HEXAHEDRON, QUADRILATERAL

# The simplices into which a cell is divided to test whether it contains a point.
_SIMPLICES = {
    QUADRILATERAL: [[0, 1, 2], [0, 2, 3]],
    HEXAHEDRON: [[0, 6, a, b] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}
_NEAREST_CELLS = 6  # the number of cells that are tested for each probe
_TOLERANCE = 1e-8  # relative to the size of a cell
_SMOOTH_COSINE = 0.45  # the cosine of the largest angle between facets of one smooth surface
# The depths that still count as touching, relative to the size of a facet:
_ROUNDING = 0.01
_SAGITTA = 0.3  # times the angle to its neighbours, for straight facets on a curved wall


def overlaps(cells: SerialCells, facets: SerialFacets, region: NDArray) -> tuple[NDArray, NDArray]:
    """Return rows of a boundary side and a cell of another piece that contains its midpoint.

    Also return which of these sides are buried, rather than lying against that piece.
    `region` numbers the region of each cell, and a piece is a connected component of one region.
    """
    links = facets.neighbours
    count, piece = components(len(cells), links[region[links[:, 0]] == region[links[:, 1]]])
    found = [np.empty((0, 2), dtype=int)]
    if count == 1:
        return found[0], np.empty(0, dtype=bool)
    owners = facets.exterior // facets.per_cell
    probes = cells.vertices[facets.corners[facets.exterior]].mean(axis=1)
    # In a connected mesh it is enough to test the cells on the boundary, but a separate body may
    # lie entirely inside another.
    bodies, body = components(count, piece[links])
    targets = np.unique(owners) if bodies == 1 else np.arange(len(cells))

    # Any two pieces differ in some bit of their numbers, so a few searches cover all pairs.
    for bit, value in np.ndindex(int(count - 1).bit_length(), 2):
        is_near_side = (piece >> bit) & 1 == value
        probing = np.flatnonzero(is_near_side[owners])
        if len(probing) and len(others := targets[~is_near_side[targets]]):
            probe, cell = _hits(cells, probes[probing], others)
            found.append(np.column_stack([probing[probe], cell]))
    side, cell = np.concatenate(found).T
    is_buried = np.zeros(len(side), dtype=bool)
    if len(side) and cells.fills_space:
        row, wall = _walls_at(cells, facets, side)
        is_host = body[piece[owners[wall]]] == body[piece[cell[row]]]
        is_host &= piece[owners[wall]] != piece[owners[side[row]]]
        is_buried = ~np.isin(np.arange(len(side)), row[is_host])
    return np.column_stack([facets.exterior[side], cell]), is_buried


def _walls_at(
    cells: SerialCells, facets: SerialFacets, probing: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the pairs of a position in `probing` and a boundary facet that its midpoint is on.

    Both kinds of facet are numbered by their positions in `facets.exterior`.
    """
    vertices, inwards = facets.corners[facets.exterior], inward_vectors(cells, facets)
    middles, depths = cells.vertices[vertices].mean(axis=1), np.linalg.norm(inwards, axis=1)
    sizes = np.maximum(np.linalg.norm(np.ptp(cells.vertices[vertices], axis=1), axis=1), depths)
    normals = inwards / np.where(depths > 0, depths, 1)[:, None]
    rows = np.repeat(np.arange(len(vertices)), vertices.shape[1])
    incidence = csr_array((np.ones(len(rows)), (rows, vertices.ravel())))
    first, second = (incidence @ incidence.T).nonzero()
    is_smooth = (normals[first] * normals[second]).sum(axis=1) > _SMOOTH_COSINE
    angles = np.zeros(len(vertices))
    np.maximum.at(
        angles, first, is_smooth * np.linalg.norm(normals[first] - normals[second], axis=1)
    )
    sagittas = _SAGITTA * angles * sizes

    near = KDTree(middles[probing]).query_ball_point(middles, sizes)
    row, wall = np.concatenate(near).astype(int), np.repeat(range(len(near)), list(map(len, near)))
    probe = probing[row]
    # Rounding cannot explain two facets that lie together and have their cells on the same side.
    is_flush = (normals[probe] * normals[wall]).sum(axis=1) > _SMOOTH_COSINE
    allowed = sagittas[probe] + sagittas[wall] + np.where(is_flush, -1, 1) * _ROUNDING * sizes[wall]
    is_on = abs(((middles[probe] - middles[wall]) * normals[wall]).sum(axis=1)) <= allowed
    return row[is_on], wall[is_on]


def _hits(cells: SerialCells, probes: NDArray, targets: NDArray) -> tuple[NDArray, NDArray]:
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
