"""Duplicates the vertices between groups of cells, so that a field can jump there."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fe_dd.arguments import known_tag
from fe_dd.errors import FeDDError
from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.facets import SerialFacets
from fe_dd.mesh.groups import Stratum
from fe_dd.mesh.indexing import components
from fe_dd.mesh.options import Pairs


class SplitPairs:
    """The pairs of cell groups that the `split` option of `read_mesh` lists."""

    def __init__(self, pairs: Pairs, groups: list[Stratum], count: int) -> None:
        ids, members = {g.name: g.id for g in groups}, {g.id: g.members for g in groups}
        self._masks = []
        for pair in pairs:
            masks = np.zeros((2, count), bool)
            for mask, tag in zip(masks, pair, strict=True):
                mask[members[known_tag(tag, ids, "cell")]] = True
            if masks.all(axis=0).any():
                raise FeDDError(f"{pair[0]!r} and {pair[1]!r} share cells, and cannot be split.")
            self._masks.append(masks)

    def separates(self, first: NDArray, second: NDArray) -> NDArray:
        """Return for each pair of cells whether they are in the two groups of a listed pair."""
        found = np.zeros(len(first), bool)
        for a, b in self._masks:
            found |= (a[first] & b[second]) | (b[first] & a[second])
        return found

    def shared_vertices(self, cells: SerialCells) -> NDArray:
        """Return which vertices belong to both groups of a listed pair."""
        found = np.zeros(len(cells.vertices), bool)
        for a, b in self._masks:
            found[np.intersect1d(cells.corners[a], cells.corners[b])] = True
        return found


def duplicate_vertices(
    cells: SerialCells, facets: SerialFacets, is_cut: NDArray, is_split: NDArray
) -> SerialCells:
    """Cut the mesh along the interior facets in `is_cut`, by duplicating vertices.

    Two cells still share a vertex in `is_split` if a path around that vertex leads from one to the
    other through facets that are not cut.
    """
    cell, place = np.nonzero(is_split[cells.oriented])
    size = np.int64(len(cells.vertices))
    keys = cell * size + cells.oriented[cell, place]
    order = np.argsort(keys)

    def corner_of(cell: NDArray, vertex: NDArray) -> NDArray:
        return order[np.searchsorted(keys, cell * size + vertex, sorter=order)]

    vertices, neighbours = facets.corners[facets.interior[~is_cut, 0]], facets.neighbours[~is_cut]
    facet, which = np.nonzero(is_split[vertices])
    links = [corner_of(side[facet], vertices[facet, which]) for side in neighbours.T]
    count, copy = components(len(keys), np.transpose(links))
    original = np.zeros(count, int)
    original[copy] = cells.oriented[cell, place]
    is_extra = np.ones(count, bool)
    is_extra[np.unique(original, return_index=True)[1]] = False
    numbers = np.where(is_extra, size - 1 + is_extra.cumsum(), original)
    corners, (cell, place) = cells.corners.copy(), np.nonzero(is_split[cells.corners])
    corners[cell, place] = numbers[copy[corner_of(cell, corners[cell, place])]]
    points = np.vstack([cells.vertices, cells.vertices[original[is_extra]]])
    return replace(cells, vertices=points, corners=corners)
