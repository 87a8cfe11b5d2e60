"""From a file's elements to cells of one shape and degree, each listed once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Block, Contents, damaged, unsupported_cells
from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.indexing import set_keys
from fe_dd.mesh.shapes import QUADRILATERAL, SHAPES, TRIANGLE, Shape

# A trailing coordinate this small, relative to the size of the mesh, is a mesher's round-off.
_FLAT = 1e-12
_LARGEST = 1e50  # beyond it, the square of a volume overflows
# The two triangles of a quadrilateral, for each of its diagonals.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])


@dataclass
class Cells:
    """The cells of the mesh, and where the file's nodes and elements went."""

    type: ElementType
    vertices: NDArray
    """The coordinates of the corners."""
    corners: NDArray
    """One row of indices into `vertices` per cell."""
    curved_nodes: NDArray | None
    """The coordinates of each cell's nodes if the degree is above 1."""
    vertex_of_node: NDArray
    """-1 for a node that is no corner."""
    cells_of_element: NDArray
    """Two columns, since a quadrilateral may be split. -1 stands for no cell."""

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def shape(self) -> Shape:
        return self.type.shape

    @property
    def fills_space(self) -> bool:
        """False for a curve or surface in a space of higher dimension."""
        return self.vertices.shape[1] == self.shape.dim

    def nodes(self, which: slice) -> NDArray:
        """The node coordinates of some cells."""
        if self.curved_nodes is None:
            return self.vertices[self.corners[which]]
        return self.curved_nodes[which]

    def place(self, cell: int) -> str:
        """Where a user finds a cell, for messages."""
        return point_text(self.vertices[self.corners[cell]].mean(axis=0))


def point_text(point: NDArray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def cells_from(contents: Contents, dim: int) -> Cells:
    """The elements of one dimension as cells."""
    blocks = contents.blocks_of(dim)
    shapes = [s for s in SHAPES.values() if any(block.type.shape is s for block in blocks)]
    if dim == 3 and len(shapes) > 1:
        raise unsupported_cells("tetrahedra mixed with hexahedra")
    points = _spanned_coordinates(contents.points, blocks, dim)
    cell_type = lagrange(shapes[0], max(block.type.degree for block in blocks))

    cells_of_element = np.full((contents.element_count, 2), -1, dtype=np.int32)
    corner_parts, node_parts, count = [], [], 0
    for shape in shapes:
        own = [block for block in blocks if block.type.shape is shape]
        corners = np.concatenate([block.corners for block in own])
        kept, copy_of = _first_occurrences(corners)
        corners = corners[kept]
        nodes = _curved_nodes(points, own, kept, lagrange(shape, cell_type.degree))
        elements = np.concatenate([block.elements for block in own])
        if shape is cell_type.shape:
            cells_of_element[elements, 0] = copy_of
        else:
            contents.notices.append(
                f"it mixes triangles and quadrilaterals, so its {len(kept)} quadrilaterals "
                "were split into triangles."
            )
            corners, nodes = _split_quadrilaterals(points, corners, nodes, cell_type)
            cells_of_element[elements] = count + 2 * copy_of[:, None] + [0, 1]
        corner_parts.append(corners)
        node_parts += [] if nodes is None else [nodes]
        count += len(corners)

    corners = np.concatenate(corner_parts)
    is_vertex = np.zeros(len(points), dtype=bool)
    is_vertex[corners] = True
    vertex_of_node = np.where(is_vertex, is_vertex.cumsum() - 1, -1).astype(np.int32)
    return Cells(
        type=cell_type,
        vertices=points[is_vertex],
        corners=vertex_of_node[corners],
        curved_nodes=np.concatenate(node_parts) if node_parts else None,
        vertex_of_node=vertex_of_node,
        cells_of_element=cells_of_element,
    )


def _spanned_coordinates(points: NDArray, blocks: list[Block], dim: int) -> NDArray:
    """The points without the trailing coordinates that are zero on every cell."""
    if not dim <= points.shape[1] <= 3:
        raise damaged(f"its {dim}D cells have nodes with {points.shape[1]} coordinates")
    is_used = np.zeros(len(points), dtype=bool)
    for block in blocks:
        is_used[block.nodes] = True
    used = points[is_used]
    if not (np.abs(used) < _LARGEST).all():
        raise FeDDError(f"some node coordinates are NaN or beyond {_LARGEST:g}. Mesh it again.")
    is_zero = np.abs(used).max(axis=0) <= _FLAT * np.ptp(used, axis=0).max()
    keep = points.shape[1]
    while keep > dim and is_zero[keep - 1]:
        keep -= 1
    return np.ascontiguousarray(points[:, :keep], dtype=float)


def _first_occurrences(corners: NDArray) -> tuple[NDArray, NDArray]:
    """The rows to keep, and for every row the place of its twin among them.

    MSH 2.2 and XDMF repeat an element for each group that it is in.
    """
    _, first, inverse = np.unique(set_keys(corners), return_index=True, return_inverse=True)
    is_first = np.zeros(len(corners), dtype=bool)
    is_first[first] = True
    return np.flatnonzero(is_first), (is_first.cumsum() - 1)[first[inverse]]


def _curved_nodes(
    points: NDArray, blocks: list[Block], kept: NDArray, target: ElementType
) -> NDArray | None:
    if target.degree == 1:
        return None
    nodes = [block.type.basis(target.positions) @ points[block.nodes] for block in blocks]
    return np.concatenate(nodes)[kept]


def _split_quadrilaterals(
    points: NDArray, corners: NDArray, nodes: NDArray | None, triangle: ElementType
) -> tuple[NDArray, NDArray | None]:
    diagonal = _better_diagonal(points[corners])
    halves = np.take_along_axis(corners, _HALVES[diagonal].reshape(-1, 6), axis=1).reshape(-1, 3)
    if nodes is None:
        return halves, None
    quadrilateral = lagrange(QUADRILATERAL, triangle.degree)
    weights = lagrange(TRIANGLE, 1).basis(triangle.positions)
    half_nodes = np.empty((len(corners), 2, len(triangle), points.shape[1]))
    for choice, half in np.ndindex(2, 2):
        inside = weights @ np.array(QUADRILATERAL.corners)[_HALVES[choice, half]]
        chosen = diagonal == choice
        half_nodes[chosen, half] = quadrilateral.basis(inside) @ nodes[chosen]
    return halves, half_nodes.reshape(-1, *half_nodes.shape[2:])


def _better_diagonal(quadrilaterals: NDArray) -> NDArray:
    """The cut whose halves have the more even areas: it stays inside a non-convex cell."""
    in_3d = np.pad(quadrilaterals, ((0, 0), (0, 0), (0, 3 - quadrilaterals.shape[2])))
    a, b, c = np.moveaxis(in_3d[:, _HALVES], 3, 0)
    normals = np.cross(b - a, c - a)
    return (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2).argmax(axis=1)
