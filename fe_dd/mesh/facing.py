"""Finds the boundary facets that lie against each other, with or without hanging nodes."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fe_dd.mesh.boundary import BoundaryFacets, distances, offsets
from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.indexing import components
from fe_dd.mesh.shapes import facet_shape

_NEAREST_FACETS = 8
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


def facing_sides(cells: SerialCells, walls: BoundaryFacets) -> tuple[NDArray, NDArray]:
    """Return rows of two boundary sides that touch, and which of them have hanging nodes.

    On a curved interface, or with rounded coordinates, the small facets at hanging nodes lie only
    close to the large facet. They then count if together they share all its corners. A crack, whose
    two sides match and meet at a tip, is made on purpose and is left out.
    """
    if cells.shape.dim == 1 or not len(walls.sides):
        return np.empty((0, 2), dtype=int), np.empty(0, dtype=bool)
    owners, vertices, corners, middles = walls.owners, walls.vertices, walls.corners, walls.middles
    heights = walls.depths * (cells.shape.dim + 1 if cells.shape.is_simplex else 2)

    probe, target = _near_pairs(walls, cells.fills_space)
    height = np.minimum(heights[probe], heights[target])
    offset = np.linalg.norm(offsets(corners[target], middles[probe]), axis=1)
    is_kept = (owners[probe] != owners[target]) & (offset <= _CLOSE_GAP * height)
    probe, target, height = probe[is_kept], target[is_kept], height[is_kept]
    inner = (1 - _NEAR_CORNER) * middles[probe] + _NEAR_CORNER * corners[probe].swapaxes(0, 1)
    shape, probes = facet_shape(vertices.shape[1]), (middles[probe], *inner)
    gaps = [distances(shape, corners[target], one, _BARYCENTRIC_TOLERANCE) for one in probes]
    is_touching = np.min(gaps, axis=0) <= _TOUCHING_GAP * height
    is_close = gaps[0] <= _CLOSE_GAP * height
    shift = np.linalg.norm(middles[probe] - middles[target], axis=1)
    is_shifted = shift > _MATCHING_SHIFT * walls.diameters[target]

    is_shared = np.zeros(vertices.shape, dtype=bool)
    matches = (vertices[target][:, :, None] == vertices[probe][:, None, :]).any(axis=2)
    np.logical_or.at(is_shared, target[is_close], matches[is_close])
    is_hanging = (is_touching & is_shifted) | (is_close & is_shared[target].all(axis=1))

    slit = vertices[probe[is_touching]]
    edges = np.stack([slit, np.roll(slit, 1, axis=1)], axis=2).reshape(-1, 2)
    bank = components(len(cells.vertices), edges)[1][vertices[:, 0]]
    is_found = is_hanging | (is_touching & (bank[probe] != bank[target]))
    return walls.sides[np.column_stack([probe, target])[is_found]], is_hanging[is_found]


def _near_pairs(walls: BoundaryFacets, fills_space: bool) -> tuple[NDArray, NDArray]:
    """Return the pairs of nearby facets that could face each other, in both orders."""
    limit = _FACING_COSINE if fills_space else _FACING_COSINE_ON_SURFACE
    nearest = KDTree(walls.middles, balanced_tree=False).query(walls.middles, _NEAREST_FACETS + 1)[
        1
    ]
    first, rank = np.nonzero(nearest < len(nearest))
    second = nearest[first, rank]
    is_facing = walls.cosines(first, second) < limit
    first, second = first[is_facing], second[is_facing]
    return np.append(first, second), np.append(second, first)
