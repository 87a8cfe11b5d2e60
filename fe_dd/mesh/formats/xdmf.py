"""XDMF, also with several grids: FEniCS writes the mesh and each set of tags as one apiece."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, Field, damaged, unsupported_cells
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.formats.quadratic import element_type
from fe_dd.mesh.formats.records import Records
from fe_dd.mesh.formats.xdmf_data import XdmfDocument
from fe_dd.mesh.indexing import joined
from fe_dd.mesh.shapes import (
    HEXAHEDRON,
    INTERVAL,
    POINT,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    shape_with,
)

_SHAPES = {
    "polyvertex": POINT,
    "polyline": INTERVAL,
    "edge": INTERVAL,
    "tri": TRIANGLE,
    "quad": QUADRILATERAL,
    "tet": TETRAHEDRON,
    "hex": HEXAHEDRON,
}
# In a mixed topology a code precedes each cell. After the first three comes a count of nodes.
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}
_CODES = _COUNTED | {
    4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9",
    36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid", 40: "wedge", 41: "wedge",
    48: "hex_20", 50: "hex_27",
}  # fmt: skip


def read_xdmf(path: Path) -> Contents:
    """Read every grid, and of a time series the first step. Cell attributes may hold regions."""
    document = XdmfDocument(path)
    contents = Contents(np.empty((0, 3)))
    offset = 0
    point_sets: list[tuple[NDArray, int]] = []
    topologies: dict[Element, NDArray] = {}
    elements = np.empty(0, dtype=int)
    for grid in _uniform_grids(document, document.children(document.root, "Domain")[0]):
        for geometry in document.children(grid, "Geometry")[:1]:
            offset = _offset_of(_points(document, geometry), point_sets, contents)
        for topology in document.children(grid, "Topology")[:1]:
            if topology not in topologies:
                topologies[topology] = _add_topology(document, topology, offset, contents)
            elements = topologies[topology]
        for attribute in document.children(grid, "Attribute"):
            if attribute.get("Center", "Node").lower() == "cell":
                values = document.arrays(attribute)[0].ravel()
                if len(values) == len(elements):
                    contents.fields.append(Field(attribute.get("Name", ""), elements, values))
    return contents


def _uniform_grids(document: XdmfDocument, parent: Element) -> Iterator[Element]:
    grids = document.children(parent, "Grid")
    for grid in grids[:1] if parent.get("CollectionType", "").lower() == "temporal" else grids:
        if grid.get("GridType", "Uniform").lower() == "uniform":
            yield grid
        else:
            yield from _uniform_grids(document, grid)


def _points(document: XdmfDocument, geometry: Element) -> NDArray:
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    arrays = document.arrays(geometry)
    if layout in ("X", "XY", "XYZ"):
        points = arrays[0].reshape(-1, len(layout))
    elif layout in ("X_Y", "X_Y_Z"):
        points = np.column_stack([array.ravel() for array in arrays])
    else:
        raise FeDDError(f"it is a structured grid ({layout}). Save it as an unstructured one.")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def _offset_of(points: NDArray, known: list[tuple[NDArray, int]], contents: Contents) -> int:
    """Where the points start in `contents`. Grids with equal points share their nodes."""
    for earlier, offset in known:
        if np.array_equal(earlier, points):
            return offset
    known.append((points, len(contents.points)))
    contents.points = np.concatenate([contents.points, points])
    return known[-1][1]


def _add_topology(
    document: XdmfDocument, topology: Element, offset: int, contents: Contents
) -> NDArray:
    """Add the elements, and return their indices in the order of the file."""
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name.endswith("mesh"):
        raise FeDDError(f"it is a structured grid ({name}). Save it as an unstructured one.")
    values = document.arrays(topology)[0].astype(np.int64)
    offset -= int(topology.get("BaseOffset", "0"))
    if name != "mixed":
        size = int(topology.get("NodesPerElement") or (values.shape[1] if values.ndim == 2 else 0))
        kind = _element_type(name, size)
        return contents.add(kind, values.reshape(-1, len(kind)) + offset)
    runs = defaultdict(list)
    count = 0
    for kind, nodes in _mixed_runs(Records.from_array(values.ravel(), "the mixed topology")):
        runs[kind].append((np.arange(count, count + len(nodes)), nodes))
        count += len(nodes)
    elements = np.empty(count, dtype=int)
    for kind, parts in runs.items():
        nodes = np.concatenate([rows for _, rows in parts]) + offset
        elements[joined(places for places, _ in parts)] = contents.add(kind, nodes)
    return elements


def _mixed_runs(records: Records) -> Iterator[tuple[ElementType, NDArray]]:
    while not records.exhausted:
        code, size = records.peek([("start", "int", 2)])["start"].tolist()
        is_counted = code in _COUNTED
        if code == 1 and size != 1:
            raise damaged("a point in its mixed topology does not have exactly one node")
        kind = _element_type(_CODES.get(code, f"XDMF type {code}"), size if is_counted else 0)
        layout = [("start", "int", 1 + is_counted), ("nodes", "int", len(kind))]
        yield kind, records.run(layout, "start")["nodes"]


def _element_type(name: str, size: int) -> ElementType:
    shape = next((shape for start, shape in _SHAPES.items() if name.startswith(start)), None)
    if name == "polygon":
        shape = shape_with(2, size)
    if shape is None:
        raise unsupported_cells(f"{name} cells")
    suffix = re.search(r"_(\d+)$", name)
    if name == "polyline" and size > 2:
        raise unsupported_cells(f"polylines of {size} nodes")
    return element_type("vtk", shape, int(suffix[1]) if suffix else len(shape.corners))
