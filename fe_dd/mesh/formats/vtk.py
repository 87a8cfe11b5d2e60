"""VTU and legacy VTK files, read by VTK itself."""

import re
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, Field, damaged, unsupported_cells
from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.formats.child import failure_of
from fe_dd.mesh.formats.text import read_unmarked, with_unix_line_ends
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.shapes import (
    HEXAHEDRON,
    INTERVAL,
    POINT,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    shape_with,
)

_TYPES = {
    INTERVAL: (3, 21, 35, 68),
    TRIANGLE: (5, 22, 34, 69),
    QUADRILATERAL: (8, 9, 23, 28, 70),
    TETRAHEDRON: (10, 24, 71),
    HEXAHEDRON: (11, 12, 25, 29, 33, 72),
}
_EMPTY, _VERTEX, _POLY_VERTEX, _POLY_LINE, _POLYGON, _CUBIC_LINE = 0, 1, 2, 4, 7, 35
_REFUSED = {
    "wedges (prisms)": (13, 26, 31, 32, 73),
    "pyramids": (14, 27, 37, 74),
    "polygons or polyhedra": (7, 15, 16, 41, 42),
}
_CLAIM = re.compile(rb"""(?:\nPOINTS|\nCELLS|NumberOf(?:Points|Cells)=["']) *(\d+)""")
_BEST_COMPRESSION = 1000


def read_vtk(path: Path) -> Contents:
    """Read an unstructured grid, or any legacy data set. Cell fields may hold the regions."""
    with TemporaryDirectory() as scratch:
        source, target = Path(scratch, f"mesh{path.suffix}"), Path(scratch, "mesh.npz")
        source.write_bytes(_checked_bytes(path))
        failure = failure_of("vtk_child.py", source, target)
        if failure:
            raise damaged(f"VTK could not read it ({failure.replace(str(source), path.name)})")
        with np.load(target) as archive:
            return _contents(dict(archive))


def _checked_bytes(path: Path) -> bytes:
    data = read_unmarked(path)
    if re.search(rb"[\r\n]ASCII\s", data[:1024], re.IGNORECASE):
        data = with_unix_line_ends(data)
    room = len(data) * (_BEST_COMPRESSION if b"compressor=" in data[:1024] else 1)
    claimed = max(map(int, _CLAIM.findall(data)), default=0)
    if claimed > room:
        raise damaged(f"its header claims {claimed} nodes or cells in only {len(data)} bytes")
    return data


def _contents(arrays: Mapping[str, NDArray]) -> Contents:
    contents = Contents(arrays["points"].astype(float))
    offsets, sources = arrays["offsets"], []
    for code, of_type in split_by(arrays["types"], np.arange(len(offsets) - 1)):
        if code == _EMPTY:
            continue
        for size, cells in split_by(offsets[of_type + 1] - offsets[of_type], of_type):
            nodes = arrays["connectivity"][offsets[cells, None] + np.arange(size)]
            if code == _POLY_LINE:
                nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2)
            element_type = _element_type(code, size, arrays[f"positions:{code}:{size}"])
            nodes = nodes.reshape(-1, len(element_type))
            contents.add(element_type, nodes)
            sources.append(cells.repeat(len(nodes) // len(cells)))
    source = np.concatenate(sources)
    for key, values in arrays.items():
        if key.startswith("field:"):
            name = key.removeprefix("field:")
            contents.fields.append(Field(name, np.arange(len(source)), values[source]))
    return contents


def _element_type(code: int, size: int, positions: NDArray) -> ElementType:
    if code in (_VERTEX, _POLY_VERTEX):
        return lagrange(POINT, 1)
    if code == _POLY_LINE:
        return lagrange(INTERVAL, 1)
    if code == _POLYGON and (polygon := shape_with(2, size)):
        return lagrange(polygon, 1)
    for shape, codes in _TYPES.items():
        if code in codes:
            positions = positions.reshape(size, 3)[:, : shape.dim]
            return ElementType(shape, (positions + 1) / 2 if code == _CUBIC_LINE else positions)
    names = (name for name, codes in _REFUSED.items() if code in codes)
    raise unsupported_cells(next(names, f"cells of VTK type {code}"))
