"""Adds facets that a file gives as an element and a side number, as Exodus, Abaqus and XDMF do."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, ElementBlock
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.shapes import Rows, Shape

# The corners of each face of a solid. The formats agree on the sides of all other shapes.
_FACES = {
    ("abaqus", "tetrahedron"): "012 031 132 230",
    ("abaqus", "hexahedron"): "0123 4765 0451 1562 2673 3740",
    ("abaqus", "wedge"): "012 354 0341 1452 2530",
    ("abaqus", "pyramid"): "0123 041 142 243 340",
    ("exodus", "tetrahedron"): "013 123 032 021",
    ("exodus", "hexahedron"): "0154 1265 2376 0473 0321 4567",
    ("exodus", "wedge"): "0143 1254 0352 021 345",
    ("exodus", "pyramid"): "014 124 234 043 0321",
    ("vtk", "tetrahedron"): "013 123 203 021",
    ("vtk", "hexahedron"): "0473 1265 0154 3762 0321 4567",
    ("vtk", "wedge"): "012 354 0341 1452 2530",
    ("vtk", "pyramid"): "0321 014 124 234 304",
}


def sides_of(file_format: str, shape: Shape) -> Rows:
    """Return the corners of side 0, side 1 and so on."""
    if shape.dim < 3:
        return shape.facets
    return tuple(tuple(map(int, face)) for face in _FACES[file_format, shape.name].split())


def by_block(
    blocks: list[ElementBlock], elements: NDArray
) -> Iterator[tuple[ElementBlock, NDArray]]:
    """Yield each block that holds some of the elements, with their positions in `elements`."""
    owners = np.searchsorted([block.start for block in blocks], elements, "right") - 1
    return ((blocks[owner], rows) for owner, rows in split_by(owners, np.arange(len(elements))))


def add_sides(
    contents: Contents, block: ElementBlock, elements: NDArray, sides: NDArray, table: Rows
) -> NDArray:
    """Add sides of a block's elements as elements of their own, and return their indices."""
    added = np.empty(len(sides), dtype=int)
    for side, rows in split_by(sides, np.arange(len(sides))):
        if not 0 <= side < len(table):
            raise damaged(f"it refers to side {side + 1} of a {block.type.shape.name}")
        columns = np.take(block.type.corners, table[side])
        added[rows] = contents.add_facets(block.nodes[elements[rows] - block.start][:, columns])
    return added
