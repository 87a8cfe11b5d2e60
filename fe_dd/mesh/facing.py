"""Finds the boundary facets that lie against each other, with or without hanging nodes."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.diagonals import HALVES
from fe_dd.mesh.facets import SerialFacets
from fe_dd.mesh.indexing import components

_NEAREST_FACETS = 8
_FACETS_PER_BATCH = 50_000
# Two facets touch, or are close, if their distance is below these fractions of the smaller of the
# heights of their cells.
_TOUCHING_GAP, _CLOSE_GAP = 1e-5, 0.5
# Two facets face each other if the cosine between their normals is below this value. The limit is
# looser on a surface, whose cells may meet at an angle.
_FACING_COSINE, _FACING_COSINE_ON_SURFACE = -0.7, 0.5
# Two facets match if their midpoints are closer than this fraction of the facet's diameter.
_MATCHING_SHIFT = 1e-3
_BARYCENTRIC_TOLERANCE = 1e-6
_NEAR_CORNER = 0.9  # the position of a probe on the way from the middle of a facet to a corner


def facing_sides(cells: SerialCells, facets: SerialFacets) -> tuple[NDArray, NDArray]:
    """Return rows of two boundary sides that touch, and which of them have hanging nodes.

    On a curved interface, or with rounded coordinates, the small facets at hanging nodes lie only
    close to the large facet. They then count if together they share all its corners. A crack, whose
    two sides match and meet at a tip, is made on purpose and is left out.
    """
    if cells.shape.dim == 1 or not len(facets.exterior):
        return np.empty((0, 2), dtype=int), np.empty(0, dtype=bool)
    owners, vertices = facets.exterior // facets.per_cell, facets.corners[facets.exterior]
    corners = cells.vertices[vertices]
    middles = corners.mean(axis=1)
    inwards = inward_vectors(cells, facets)
    depths = np.linalg.norm(inwards, axis=1)
    heights = depths * (cells.shape.dim + 1 if cells.shape.is_simplex else 2)

    probe, target = _near_pairs(
        middles, inwards / np.where(depths > 0, depths, 1)[:, None], cells.fills_space
    )
    height = np.minimum(heights[probe], heights[target])
    offset = np.linalg.norm(_offsets(corners[target], middles[probe]), axis=1)
    is_kept = (owners[probe] != owners[target]) & (offset <= _CLOSE_GAP * height)
    probe, target, height = probe[is_kept], target[is_kept], height[is_kept]
    inner = (1 - _NEAR_CORNER) * middles[probe] + _NEAR_CORNER * corners[probe].swapaxes(0, 1)
    gaps = np.array([_gaps(corners[target], points) for points in (middles[probe], *inner)])
    is_touching, is_close = (
        gaps.min(axis=0) <= _TOUCHING_GAP * height,
        gaps[0] <= _CLOSE_GAP * height,
    )
    shift = np.linalg.norm(middles[probe] - middles[target], axis=1)
    is_shifted = shift > _MATCHING_SHIFT * np.linalg.norm(np.ptp(corners[target], axis=1), axis=1)

    is_shared = np.zeros(vertices.shape, dtype=bool)
    matches = (vertices[target][:, :, None] == vertices[probe][:, None, :]).any(axis=2)
    np.logical_or.at(is_shared, target[is_close], matches[is_close])
    is_hanging = (is_touching & is_shifted) | (is_close & is_shared[target].all(axis=1))

    slit = vertices[probe[is_touching]]
    edges = np.stack([slit, np.roll(slit, 1, axis=1)], axis=2).reshape(-1, 2)
    bank = components(len(cells.vertices), edges)[1][vertices[:, 0]]
    is_found = is_hanging | (is_touching & (bank[probe] != bank[target]))
    return facets.exterior[np.column_stack([probe, target])[is_found]], is_hanging[is_found]


def inward_vectors(cells: SerialCells, facets: SerialFacets) -> NDArray:
    """Return the perpendicular vector from each boundary facet to the middle of its cell."""
    middles = cells.vertices[cells.corners[facets.exterior // facets.per_cell]].mean(axis=1)
    return _offsets(cells.vertices[facets.corners[facets.exterior]], middles)


def _near_pairs(middles: NDArray, normals: NDArray, fills_space: bool) -> tuple[NDArray, NDArray]:
    """Return the pairs of nearby facets that could face each other, in both orders."""
    limit = _FACING_COSINE if fills_space else _FACING_COSINE_ON_SURFACE
    tree, pairs = KDTree(middles, balanced_tree=False), []
    for start in range(0, len(middles), _FACETS_PER_BATCH):
        nearest = tree.query(middles[start : start + _FACETS_PER_BATCH], _NEAREST_FACETS + 1)[1]
        row, rank = np.nonzero(nearest < len(middles))
        first, second = start + row, nearest[row, rank]
        is_facing = (normals[first] * normals[second]).sum(axis=1) < limit
        pairs.append([first[is_facing], second[is_facing]])
    first, second = np.concatenate(pairs, axis=1)
    return np.append(first, second), np.append(second, first)


def _offsets(facets: NDArray, points: NDArray) -> NDArray:
    """Return the perpendicular vector from the line or mean plane of each facet to its point."""
    offsets = points - facets.mean(axis=1)
    if facets.shape[1] == 1:
        return offsets
    if facets.shape[1] == 2:
        along = facets[:, 1] - facets[:, 0]
        return offsets - _projected(offsets, along)
    return _projected(offsets, np.cross(facets[:, 2] - facets[:, 0], facets[:, -1] - facets[:, 1]))


def _projected(vectors: NDArray, onto: NDArray) -> NDArray:
    """Return the projection of each vector onto a direction, or zero if the direction is zero.

    The direction is zero for a facet whose corners coincide, as at the tip of a crack.
    """
    products, squares = (vectors * onto).sum(axis=1), (onto * onto).sum(axis=1)
    return onto * np.divide(products, squares, out=0 * products, where=squares > 0)[:, None]


def _gaps(facets: NDArray, points: NDArray) -> NDArray:
    """Return the distance of each point from its facet, or infinity if it projects outside it."""
    if facets.shape[1] == 4:
        return np.minimum(*(_gaps(facets[:, half], points) for half in HALVES[0]))
    edges, offsets = facets[:, 1:] - facets[:, :1], points[:, None] - facets[:, :1]
    weights = offsets @ np.linalg.pinv(edges)
    is_inside = weights.min(axis=(1, 2)) >= -_BARYCENTRIC_TOLERANCE
    is_inside &= weights.sum(axis=(1, 2)) <= 1 + _BARYCENTRIC_TOLERANCE
    return np.where(is_inside, np.linalg.norm(weights @ edges - offsets, axis=(1, 2)), np.inf)
