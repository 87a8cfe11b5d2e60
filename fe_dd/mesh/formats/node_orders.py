"""Element types of degree 1 and 2, in the node orders of Abaqus, Exodus, MED and VTK.

XDMF and meshio use the order of VTK.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.file_errors import unsupported_cells
from fe_dd.mesh.shapes import SHAPES, Shape

# These tables list the nodes that follow the corners. Each word names the corners whose mean is the
# node, so "01" is the midpoint of the edge from corner 0 to corner 1.
# The formats agree on all shapes but the hexahedron, Exodus's wedge and Abaqus's line.
_MIDPOINTS = {
    "interval": "01",
    "triangle": "01 12 20 012",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "wedge": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
}
_BASE, _TOP, _VERTICAL = "01 12 23 30", "45 56 67 74", "04 15 26 37"
_FORMAT_MIDPOINTS = {
    ("abaqus", "hexahedron"): f"{_BASE} {_TOP} {_VERTICAL} 01234567 0123 4567 0154 1265 2376 3047",
    ("exodus", "hexahedron"): f"{_BASE} {_VERTICAL} {_TOP} 01234567 0123 4567 3047 1265 0154 2376",
    ("med", "hexahedron"): f"{_BASE} {_TOP} {_VERTICAL} 0123 0154 1265 2376 3047 4567 01234567",
    ("vtk", "hexahedron"): f"{_BASE} {_TOP} {_VERTICAL} 3047 1265 0154 2376 0123 4567 01234567",
    ("exodus", "wedge"): "01 12 20 03 14 25 34 45 53 0143 1254 2035",
}
_NODE_COUNTS = {
    "point": (1,),
    "interval": (2, 3),
    "triangle": (3, 6, 7),
    "quadrilateral": (4, 8, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 20, 27),
    "wedge": (6, 15, 18),
    "pyramid": (5, 13, 14),
}
# How the names of each shape start in Exodus, XDMF and meshio.
_NAMES = {
    "point": ("point", "vertex", "polyvertex", "sphere", "circle"),
    "interval": ("line", "polyline", "edge", "bar", "beam", "truss", "rod"),
    "triangle": ("tri",),
    "quadrilateral": ("quad", "shell"),
    "tetrahedron": ("tet",),
    "hexahedron": ("hex",),
    "wedge": ("wedge", "penta", "prism"),
    "pyramid": ("pyra",),
}
_SAMPLE_SIZE = 100  # the number of elements from which the node order is detected


@cache
def element_type(file_format: str, shape: Shape, node_count: int) -> ElementType:
    """Return a format's element type with this shape and number of nodes."""
    if node_count not in _NODE_COUNTS[shape.name]:
        raise unsupported_cells(f"{shape.name} cells with {node_count} nodes")
    if (file_format, shape.name, node_count) == ("abaqus", "interval", 3):
        return ElementType(shape, np.array([[0], [0.5], [1]]))
    corners = np.array(shape.corners, dtype=float)
    order = _FORMAT_MIDPOINTS.get((file_format, shape.name)) or _MIDPOINTS.get(shape.name, "")
    midpoints = [corners[[int(corner) for corner in node]].mean(axis=0) for node in order.split()]
    return ElementType(shape, np.vstack([corners, *midpoints])[:node_count])


def shape_called(name: str) -> Shape:
    """Return the shape of the cells that a file calls by a name in lower case."""
    for shape, starts in _NAMES.items():
        if name.startswith(starts):
            return SHAPES[shape]
    raise unsupported_cells(f"{name} cells")


def shape_with(dim: int, node_count: int) -> Shape | None:
    """Return the shape of a dimension that can have this number of nodes, or None."""
    shapes = (SHAPES[name] for name, counts in _NODE_COUNTS.items() if node_count in counts)
    return next((shape for shape in shapes if shape.dim == dim), None)


def detect_node_order(official: ElementType, nodes: NDArray, points: NDArray) -> ElementType:
    """Return the `official` element type, unless VTK's node order fits the elements far better.

    meshio and ParaView write VTK's order even into formats that prescribe another. The misfit of an
    order is the squared distance of the nodes from their positions in straight-sided elements.
    """
    if official.degree < 2:
        return official
    sample = points.take(nodes[:_SAMPLE_SIZE], axis=0, mode="clip")

    def misfit(kind: ElementType) -> float:
        straight = lagrange(kind.shape, 1).basis(kind.positions) @ sample[:, kind.corners]
        return float(((sample - straight) ** 2).sum())

    vtk = element_type("vtk", official.shape, len(official))
    return vtk if misfit(vtk) < misfit(official) / 4 else official
