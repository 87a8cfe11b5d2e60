"""Reads VTU files, whole or in pieces, and legacy VTK files with the VTK library."""

import re
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, Field
from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.file_errors import damaged, unsupported_cells
from fe_dd.mesh.formats.child_process import run_script
from fe_dd.mesh.formats.companions import companion
from fe_dd.mesh.formats.node_orders import element_type
from fe_dd.mesh.formats.text import read_unmarked, with_unix_line_ends
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.options import Options
from fe_dd.mesh.shapes import (
    HEXAHEDRON,
    INTERVAL,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    shape_with,
)

# VTK's cell type codes for each shape.
_TYPES = {
    INTERVAL: (3, 21, 35, 68),
    TRIANGLE: (5, 22, 34, 69),
    QUADRILATERAL: (8, 9, 23, 28, 70),
    TETRAHEDRON: (10, 24, 71),
    HEXAHEDRON: (11, 12, 25, 29, 33, 72),
    WEDGE: (13, 26, 32, 73),
}
_EMPTY, _VERTEX, _POLY_VERTEX, _POLY_LINE, _POLYGON, _CUBIC_LINE = 0, 1, 2, 4, 7, 35
_PYRAMIDS = (14, 27)
_POLYTOPES = (7, 15, 16, 41, 42)
_DECLARED_COUNT = re.compile(
    rb"""(?:\n(?:POINTS|CELLS|CELL_TYPES|POLYGONS|LINES|VERTICES|CELL_DATA|POINT_DATA)"""
    rb"""|NumberOf(?:Points|Cells|Components|Tuples)=["']) *(\d+)(?: +(\d+))?"""
)
_MAX_COMPRESSION_RATIO = 1000


def read_vtk(path: Path, options: Options) -> Contents:
    """Read an unstructured grid, or any legacy data set. Cell fields may hold the regions."""
    with TemporaryDirectory() as scratch:
        source, target = _checked_copy(path, Path(scratch)), Path(scratch, "mesh.npz")
        size = sum(file.stat().st_size for file in Path(scratch).iterdir())
        failure = run_script("vtk/child.py", source, target, input_size=size)
        if failure:
            raise damaged(f"VTK could not read it ({failure.replace(str(source), path.name)})")
        with np.load(target) as archive:
            return _contents(dict(archive))


def _checked_copy(path: Path, folder: Path) -> Path:
    """Copy the file and its pieces into the folder, and return the path of the copy.

    The copy gets the extension that suits its content, by which the child script picks a reader.
    """
    data = _checked_bytes(path)
    extension = "vtu" if data[:1024].lstrip().startswith(b"<") else "vtk"
    if b"<PUnstructuredGrid" in data[:4096]:
        root, extension = ElementTree.fromstring(data.lstrip()), "pvtu"
        for index, piece in enumerate(root.iter("Piece")):
            source = companion(path.parent, piece.attrib["Source"])
            Path(folder, f"piece_{index}.vtu").write_bytes(_checked_bytes(source))
            piece.set("Source", f"piece_{index}.vtu")
        data = ElementTree.tostring(root)
    Path(folder, f"mesh.{extension}").write_bytes(data)
    return Path(folder, f"mesh.{extension}")


def _checked_bytes(path: Path) -> bytes:
    """Return the bytes of a file, unless it declares more nodes or cells than it could hold."""
    data = read_unmarked(path)
    if re.search(rb"[\r\n]ASCII\s", data[:1024], re.IGNORECASE):
        data = with_unix_line_ends(data)
    room = len(data) * (_MAX_COMPRESSION_RATIO if b"compressor=" in data[:1024] else 1)
    claimed = max((int(n or 0) for pair in _DECLARED_COUNT.findall(data) for n in pair), default=0)
    if claimed > room:
        raise damaged(f"its header claims {claimed} nodes or cells in only {len(data)} bytes")
    return data


def _contents(arrays: Mapping[str, NDArray]) -> Contents:
    """Convert the arrays that the child script saved to `Contents`."""
    contents = Contents(arrays["points"].astype(float))
    offsets, sources = arrays["offsets"], []
    for code, of_type in split_by(arrays["types"], np.arange(len(offsets) - 1)):
        if code == _EMPTY:
            continue
        for size, cells in split_by(offsets[of_type + 1] - offsets[of_type], of_type):
            nodes = arrays["connectivity"][offsets[cells, None] + np.arange(size)]
            if code == _POLY_LINE:
                nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2)
            kind = _element_type(code, size, arrays[f"positions:{code}:{size}"])
            nodes = nodes.reshape(-1, len(kind))
            contents.add(kind, nodes)
            sources.append(cells.repeat(len(nodes) // len(cells)))
    source = np.concatenate(sources)
    for key, values in arrays.items():
        if key.startswith("field:"):
            name = key.removeprefix("field:")
            contents.fields.append(Field(name, np.arange(len(source)), values[source]))
    return contents


def _element_type(code: int, size: int, positions: NDArray) -> ElementType:
    """Return the element type of a VTK cell type whose nodes have these parametric positions."""
    if code in (_VERTEX, _POLY_VERTEX):
        return lagrange(POINT, 1)
    if code == _POLY_LINE:
        return lagrange(INTERVAL, 1)
    if code == _POLYGON and (polygon := shape_with(2, size)):
        return lagrange(polygon, 1)
    if code in _PYRAMIDS:  # VTK's parametric coordinates of a pyramid are those of a cube
        return element_type("vtk", PYRAMID, size)
    for shape, codes in _TYPES.items():
        if code in codes:
            positions = positions.reshape(size, 3)[:, : shape.dim]
            return ElementType(shape, (positions + 1) / 2 if code == _CUBIC_LINE else positions)
    raise unsupported_cells(
        "polygons or polyhedra" if code in _POLYTOPES else f"cells of VTK type {code}"
    )
