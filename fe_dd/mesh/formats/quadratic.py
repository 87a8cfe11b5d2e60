"""Element types of degree 1 and 2, in the node orders of Abaqus, Exodus, MED and XDMF."""

from functools import cache

import numpy as np

from fe_dd.mesh.contents import unsupported_cells
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.shapes import HEXAHEDRON, INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape

# After the corners, each node is written as the corners that it lies midway between.
# The formats agree on all shapes but the hexahedron.
_MIDPOINTS = {
    INTERVAL: "01",
    TRIANGLE: "01 12 20 012",
    QUADRILATERAL: "01 12 23 30 0123",
    TETRAHEDRON: "01 12 20 03 13 23",
}
_BASE, _TOP, _UPRIGHT = "01 12 23 30", "45 56 67 74", "04 15 26 37"
_HEXAHEDRON_MIDPOINTS = {
    "abaqus": f"{_BASE} {_TOP} {_UPRIGHT} 01234567 0123 4567 0154 1265 2376 3047",
    "exodus": f"{_BASE} {_UPRIGHT} {_TOP} 01234567 0123 4567 3047 1265 0154 2376",
    "med": f"{_BASE} {_TOP} {_UPRIGHT} 0123 0154 1265 2376 3047 4567 01234567",
    "xdmf": f"{_BASE} {_TOP} {_UPRIGHT} 3047 1265 0154 2376 0123 4567 01234567",
}
_NODE_COUNTS = {
    INTERVAL: (2, 3),
    TRIANGLE: (3, 6, 7),
    QUADRILATERAL: (4, 8, 9),
    TETRAHEDRON: (4, 10),
    HEXAHEDRON: (8, 20, 27),
}


@cache
def element_type(file_format: str, shape: Shape, node_count: int) -> ElementType:
    """The element of a shape with that many nodes."""
    if node_count not in _NODE_COUNTS.get(shape, (1,)):
        raise unsupported_cells(f"{shape.name} cells with {node_count} nodes")
    corners = np.array(shape.corners, dtype=float)
    order = _HEXAHEDRON_MIDPOINTS[file_format] if shape is HEXAHEDRON else _MIDPOINTS.get(shape, "")
    midpoints = [corners[[int(corner) for corner in node]].mean(axis=0) for node in order.split()]
    return ElementType(shape, np.vstack([corners, *midpoints])[:node_count])
