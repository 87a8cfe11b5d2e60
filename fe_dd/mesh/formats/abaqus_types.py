"""Abaqus element names. Their suffixes (R, H, T, ...) choose physics and leave the shape alone."""

import re

from fe_dd.mesh.contents import unsupported_cells
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.formats.quadratic import element_type
from fe_dd.mesh.shapes import HEXAHEDRON, INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE

SIDES = {
    INTERVAL: "0 1",
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30",
    TETRAHEDRON: "012 031 132 230",
    HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
}
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|GAP|DGAP|DCOUP")
_BEAM = re.compile(r"(?:B|PIPE|ELBOW)[23]([123])|D?SAX([12])")
# The first number after each family's name counts the nodes.
_FAMILIES = {
    1: re.compile(r"(?:T[23]D|DCC?1D|AC1D|R2D|RB[23]D|RAX)(\d)"),
    2: re.compile(
        r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|COH2D|COHAX|EMC2D|STRI|D?S|(?:M|R|SFM)3D)(\d)"
    ),
    3: re.compile(r"(?:(?:D?C?C|AC|EC|FC|QC|EMC|COH|GK)3D|Q3D|SC|CSS)(\d+)"),
}
_SOLIDS = {4: TETRAHEDRON, 10: TETRAHEDRON, 8: HEXAHEDRON, 20: HEXAHEDRON, 27: HEXAHEDRON}


def abaqus_type(name: str, nodes_on_first_line: int) -> ElementType | None:
    """The element type of a name, or None for springs, masses and the like."""
    name = name.upper()
    if _WITHOUT_EXTENT.match(name):
        return None
    if beam := _BEAM.match(name):
        # meshio writes its 3-node lines as B33H, which has two nodes in Abaqus.
        is_curved = "2" in beam.groups() or (name, nodes_on_first_line) == ("B33H", 3)
        return element_type("abaqus", INTERVAL, 3 if is_curved else 2)
    for dim, family in _FAMILIES.items():
        if match := family.match(name):
            count = int(match[1])
            if dim == 3 and count not in _SOLIDS:
                kind = "pyramids" if count in (5, 13) else "wedges (prisms)"
                raise unsupported_cells(f"{kind} of type {name}")
            planar = TRIANGLE if count in (3, 6) else QUADRILATERAL
            return element_type(
                "abaqus", _SOLIDS[count] if dim == 3 else (INTERVAL, planar)[dim - 1], count
            )
    raise unsupported_cells(f"elements of Abaqus type {name}")
