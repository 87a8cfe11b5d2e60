"""Writes VTK's XML files.

The existing writers are not used for two reasons. Neither Firedrake's writer nor VTK's own escapes
the name of a field. Firedrake's writer also has no cell data, so a single DG0 function would make
it repeat every point for each of the point's cells.
"""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray]

_TYPES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Other writers put white space between these elements.
_START = re.compile(
    rb'<\?xml version="1.0"\?>\n<VTKFile type="(P?UnstructuredGrid)" version="2.2" '
    rb'byte_order="\w+" header_type="UInt64"><\1><P'
)


@dataclass
class Piece:
    """One rank's part of an unstructured grid."""

    points: NDArray
    cells: Arrays
    point_data: Arrays
    cell_data: Arrays
    names: list[str]

    def sections(self) -> dict[str, Arrays]:
        data = {"PointData": self.point_data, "CellData": self.cell_data}
        return data | {"Points": {"Points": self.points}, "Cells": self.cells}


def write_piece(path: Path, piece: Piece) -> None:
    """Write a `.vtu` file, with the arrays appended as raw binary data."""
    root = _root("UnstructuredGrid")
    sizes = {"NumberOfPoints": len(piece.points), "NumberOfCells": len(piece.cells["types"])}
    parent = SubElement(root[0], "Piece", {name: str(size) for name, size in sizes.items()})
    appended, offset = [], 0
    for section, arrays in piece.sections().items():
        holder = SubElement(parent, section, _active(section, arrays))
        for name, array in arrays.items():
            where = {"format": "appended", "offset": str(offset)}
            SubElement(holder, "DataArray", _description(name, array) | where)
            appended += [np.array(array.nbytes, np.uint64), np.ascontiguousarray(array)]
            offset += 8 + array.nbytes
    head = _text(root).removesuffix(b"</VTKFile>") + b'<AppendedData encoding="raw">_'
    _create(path, [head, *(array.data for array in appended), b"\n</AppendedData></VTKFile>\n"])


def write_index(path: Path, like: Piece, sources: list[str]) -> None:
    """Write the `.pvtu` file that lists the pieces of all ranks."""
    root = _root("PUnstructuredGrid")
    for section, arrays in like.sections().items():
        if section != "Cells":
            holder = SubElement(root[0], f"P{section}", _active(section, arrays))
            for name, array in arrays.items():
                SubElement(holder, "PDataArray", _description(name, array))
    for source in sources:
        SubElement(root[0], "Piece", Source=source)
    _create(path, [_text(root)])


def is_ours(path: Path) -> bool:
    """Return whether this module wrote a file. A kill may have left it empty."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return not (start := file.read(256)) or bool(_START.match(start))


def _create(path: Path, blocks: list[bytes | memoryview]) -> None:
    """Write a file that must not exist yet, whole or not at all."""
    path.touch(exist_ok=False)
    try:
        with path.open("wb") as file:
            file.writelines(blocks)
    except BaseException:
        path.unlink()
        raise


def _root(kind: str) -> Element:
    # Before version 2.1, VTK numbers the nodes of a curved hexahedron differently.
    order = f"{sys.byteorder.title()}Endian"
    root = Element("VTKFile", type=kind, version="2.2", byte_order=order, header_type="UInt64")
    SubElement(root, kind)
    return root


def _active(section: str, arrays: Arrays) -> dict[str, str]:
    """Return the attribute that selects the array by which ParaView colours a new file."""
    scalars = [name for name, array in arrays.items() if array.ndim == 1]
    return {"Scalars": scalars[0]} if section.endswith("Data") and scalars else {}


def _description(name: str, array: NDArray) -> dict[str, str]:
    components = str(int(np.prod(array.shape[1:])))
    return {"Name": name, "type": _TYPES[array.dtype.str[1:]], "NumberOfComponents": components}


def _text(root: Element) -> bytes:
    text = NOT_IN_XML.sub(" ", tostring(root, encoding="unicode"))
    return b'<?xml version="1.0"?>\n' + text.encode("ascii", "xmlcharrefreplace")
