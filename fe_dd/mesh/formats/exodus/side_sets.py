"""Exodus side sets, whose numbering depends on whether an element is a shell."""

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, ElementBlock
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.sides import add_sides, by_block, sides_of
from fe_dd.mesh.indexing import joined, occurs_once
from fe_dd.mesh.shapes import TRIANGLE


def add_side_sets(
    contents: Contents, labels: dict[ElementBlock, str], sets: list[tuple[NDArray, NDArray]]
) -> list[tuple[NDArray, NDArray]]:
    """Add the sides of each set, given as elements and side numbers, and return their indices.

    Each set also comes with the cells whose sides were read as edges but could be their faces.
    """
    if any(elements.shape != sides.shape for elements, sides in sets):
        raise damaged("a side set does not have one side for each of its elements")
    elements, sides = (joined(pair[column] for pair in sets) - 1 for column in (0, 1))
    if ((elements < 0) | (elements >= contents.element_count)).any():
        raise damaged("a side set refers to an element that the file does not define")
    sizes = np.array([len(members) for members, _ in sets], dtype=int)
    owners = np.arange(len(sets)).repeat(sizes)
    parts = list(by_block(list(labels), elements))
    undecided = [
        (block, rows)
        for block, rows in parts
        if block.type.shape is TRIANGLE and "shell" not in labels[block]
    ]
    shells = {block for block in labels if "shell" in labels[block]}
    shells |= _shell_triangles(contents, undecided, elements, sides, owners)
    added = np.empty(len(sides), dtype=int)
    faces = np.full(len(sides), -1)
    doubtful = joined(rows for block, rows in undecided if block not in shells)
    if contents.points.shape[1] == 3 and (sides[doubtful] < 2).all():
        faces[doubtful] = elements[doubtful]
    for block, rows in parts:
        shape = block.type.shape
        table = sides_of("exodus", shape)
        if block in shells and shape.dim == 2:  # its first two sides are its faces
            table = (*shape.faces, shape.mirror, *table)
        added[rows] = add_sides(contents, block, elements[rows], sides[rows], table)
    by_set = np.split(np.array([added, faces]), sizes.cumsum(), axis=1)[:-1]
    return [(own, cells[cells >= 0]) for own, cells in by_set]


def _shell_triangles(
    contents: Contents,
    parts: list[tuple[ElementBlock, NDArray]],
    elements: NDArray,
    sides: NDArray,
    owners: NDArray,
) -> set[ElementBlock]:
    """Return the blocks of triangles whose sides are numbered as those of a shell.

    Exodus treats every triangle with three coordinates as a shell, whose sides 1 and 2 are its
    faces. Some writers of planar meshes number the edges from 1 instead. Such a file is recognised
    by a set that would otherwise mix faces with edges, or by sides that all lie on the boundary of
    a block when they are read as edges.
    """
    if contents.points.shape[1] < 3 or not parts:
        return set()
    rows = joined(rows for _, rows in parts)
    blocks, is_edge = {block for block, _ in parts}, sides[rows] >= 2
    if (sides[rows] > 2).any() or contents.dim == 3 or is_edge.all():
        return blocks
    if len(np.intersect1d(owners[rows][is_edge], owners[rows][~is_edge])):
        return set()
    is_whole = all(len(np.unique(elements[own])) == len(block.nodes) for block, own in parts)
    if is_whole or not all(
        _lie_on_boundary(block, elements[own], sides[own]) for block, own in parts
    ):
        return blocks
    return set()


def _lie_on_boundary(block: ElementBlock, elements: NDArray, sides: NDArray) -> bool:
    """Return whether all the sides, read as edges, lie on the boundary of the block."""
    edges = block.corners[:, np.array(TRIANGLE.facets)].reshape(-1, 2)
    return bool(occurs_once(edges)[3 * (elements - block.start) + sides.clip(0)].all())
