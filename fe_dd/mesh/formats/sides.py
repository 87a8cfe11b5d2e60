"""Adds facets that a file gives as an element and a side number, as Exodus, Abaqus and XDMF do."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, ElementBlock
from fe_dd.mesh.element_type import lagrange
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.shapes import facet_shape


def by_block(
    blocks: list[ElementBlock], elements: NDArray
) -> Iterator[tuple[ElementBlock, NDArray]]:
    """Yield each block that holds some of the elements, with their positions in `elements`."""
    owners = np.searchsorted([block.start for block in blocks], elements, "right") - 1
    return ((blocks[owner], rows) for owner, rows in split_by(owners, np.arange(len(elements))))


def add_sides(
    contents: Contents, block: ElementBlock, elements: NDArray, sides: NDArray, table: str
) -> NDArray:
    """Add sides of a block's elements as elements of their own, and return their indices.

    `table` lists the corners of side 0, side 1 and so on, as in "01 12 20".
    """
    corners_of_side = table.split()
    added = np.empty(len(sides), dtype=int)
    for side, rows in split_by(sides, np.arange(len(sides))):
        if not 0 <= side < len(corners_of_side):
            raise damaged(f"it refers to side {side + 1} of a {block.type.shape.name}")
        columns = [block.type.corners[int(corner)] for corner in corners_of_side[side]]
        nodes = block.nodes[elements[rows] - block.start][:, columns]
        added[rows] = contents.add(lagrange(facet_shape(len(columns)), 1), nodes)
    return added
