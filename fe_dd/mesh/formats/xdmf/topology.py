"""The cells of an XDMF grid, of one type or mixed."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.file_errors import damaged, unsupported_cells
from fe_dd.mesh.formats.node_orders import element_type, shape_called
from fe_dd.mesh.formats.records import Records
from fe_dd.mesh.formats.xdmf.document import XdmfDocument
from fe_dd.mesh.shapes import facet_shape

# In a mixed topology a code precedes each cell. Codes 1 to 3 are followed by a count of nodes.
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}
_CODES = _COUNTED | {
    4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9",
    36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13", 40: "wedge_15",
    41: "wedge_18", 48: "hex_20", 50: "hex_27",
}  # fmt: skip


def add_topology(
    document: XdmfDocument, topology: Element, offset: int, contents: Contents
) -> NDArray:
    """Add the elements of a Topology, and return their indices in the order of the file.

    `offset` is the index in `contents` of the grid's first node.
    """
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name.endswith("mesh"):
        raise FeDDError(f"it is a structured grid ({name}). Save it as an unstructured one.")
    values = document.arrays(topology)[0].astype(np.int64)
    offset -= int(topology.get("BaseOffset", "0"))
    if name != "mixed":
        size = int(topology.get("NodesPerElement") or (values.shape[1] if values.ndim == 2 else 0))
        kind = _element_type(name, size)
        return contents.add(kind, values.reshape(-1, len(kind)) + offset)
    runs = _mixed_runs(Records.from_array(values.ravel(), "the mixed topology"))
    return contents.add_runs((kind, nodes + offset) for kind, nodes in runs)


def _mixed_runs(records: Records) -> Iterator[tuple[ElementType, NDArray]]:
    """Yield the type and the nodes of each run of consecutive cells of one type."""
    while not records.exhausted:
        code, size = records.peek([("start", "int", 2)])["start"].tolist()
        is_counted = code in _COUNTED
        if code == 1 and size != 1:
            raise damaged("a point in its mixed topology does not have exactly one node")
        kind = _element_type(_CODES.get(code, f"XDMF type {code}"), size if is_counted else 0)
        layout = [("start", "int", 1 + is_counted), ("nodes", "int", len(kind))]
        yield kind, records.run(layout, "start")["nodes"]


def _element_type(name: str, size: int) -> ElementType:
    shape = facet_shape(size) if name == "polygon" and size in (3, 4) else shape_called(name)
    suffix = re.search(r"_(\d+)$", name)
    if name == "polyline" and size > 2:
        raise unsupported_cells(f"polylines of {size} nodes")
    return element_type("vtk", shape, int(suffix[1]) if suffix else len(shape.corners))
