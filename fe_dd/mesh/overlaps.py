"""Finds the boundary facets that lie in or on a cell of another region or body."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fe_dd.mesh.boundary import BoundaryFacets, distances
from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.indexing import components

_NEAREST_CELLS = 6  # the number of cells that are tested for each probe
_TOLERANCE = 1e-8  # relative to the size of a cell
_SMOOTH_COSINE = 0.45  # the cosine of the largest angle between facets of one smooth surface
# The depths that still count as touching, relative to the size of a facet:
_ROUNDING = 0.01
_SAGITTA = 0.3  # times the angle to its neighbours, for straight facets on a curved wall


def overlaps(
    cells: SerialCells, walls: BoundaryFacets, links: NDArray, region: NDArray
) -> tuple[NDArray, NDArray]:
    """Return rows of a boundary side and a cell of another piece that contains its midpoint.

    Also return which of these sides are buried, rather than lying against that piece.
    `links` lists the pairs of cells that share a facet, and `region` numbers the region of each
    cell. A piece is a connected component of one region.
    """
    count, piece = components(len(cells), links[region[links[:, 0]] == region[links[:, 1]]])
    found = [np.empty((0, 2), dtype=int)]
    if count == 1:
        return found[0], np.empty(0, dtype=bool)
    owners, probes = walls.owners, walls.middles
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
        row, wall = _walls_at(walls, side)
        is_host = body[piece[owners[wall]]] == body[piece[cell[row]]]
        is_host &= piece[owners[wall]] != piece[owners[side[row]]]
        is_buried = ~np.isin(np.arange(len(side)), row[is_host])
    return np.column_stack([walls.sides[side], cell]), is_buried


def _walls_at(walls: BoundaryFacets, probing: NDArray) -> tuple[NDArray, NDArray]:
    """Return the pairs of a position in `probing` and a boundary facet that its midpoint is on."""
    vertices, middles, normals = walls.vertices, walls.middles, walls.normals
    sizes = np.maximum(walls.diameters, walls.depths)
    rows = np.repeat(np.arange(len(vertices)), vertices.shape[1])
    incidence = csr_array((np.ones(len(rows)), (rows, vertices.ravel())))
    first, second = (incidence @ incidence.T).nonzero()
    is_smooth = walls.cosines(first, second) > _SMOOTH_COSINE
    angles = np.zeros(len(vertices))
    np.maximum.at(
        angles, first, is_smooth * np.linalg.norm(normals[first] - normals[second], axis=1)
    )
    sagittas = _SAGITTA * angles * sizes

    near = KDTree(middles[probing]).query_ball_point(middles, sizes)
    row, wall = np.concatenate(near).astype(int), np.repeat(range(len(near)), list(map(len, near)))
    probe = probing[row]
    # Rounding cannot explain two facets that lie together and have their cells on the same side.
    is_flush = walls.cosines(probe, wall) > _SMOOTH_COSINE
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
    gaps = distances(cells.shape, corners[target], probes[probe], _TOLERANCE)
    inside = gaps <= _TOLERANCE * diameter[target, 0]
    return probe[inside], targets[target[inside]]
