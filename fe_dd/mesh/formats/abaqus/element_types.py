"""The names of Abaqus elements and of their sides.

Suffixes such as R, H and T select the formulation of an element and do not affect its shape.
"""

import re

from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.file_errors import unsupported_cells
from fe_dd.mesh.formats.node_orders import element_type, shape_with
from fe_dd.mesh.shapes import INTERVAL

_SIDE = re.compile(r"(S|E|END)(\d)")
_SHELL = re.compile(r"(?:STRI|D?S|M3D)\d")
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|GAP|DGAP|DCOUP|D$")
_BEAM = re.compile(r"(?:B|PIPE|ELBOW)[23]([123])|D?SAX([12])")
# The families of elements by dimension. The number after a family's name is its number of nodes.
_FAMILIES = {
    1: re.compile(r"(?:T[23]D|DCC?1D|AC1D|R2D|RB[23]D|RAX)(\d)"),
    2: re.compile(
        r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|COH2D|COHAX|EMC2D|STRI|D?S|(?:M|R|SFM)3D)(\d)"
    ),
    3: re.compile(r"(?:(?:D?C?C|AC|EC|FC|QC|EMC|COH|GK|F)3D|Q3D|SC|CSS)(\d+)"),
}


def abaqus_type(name: str, nodes_on_first_line: int) -> ElementType | None:
    """Return the element type of a name, or None for springs, masses and the like."""
    if _WITHOUT_EXTENT.match(name):
        return None
    if beam := _BEAM.match(name):
        # meshio writes its 3-node lines as B33H, which has two nodes in Abaqus.
        is_curved = "2" in beam.groups() or (name, nodes_on_first_line) == ("B33H", 3)
        return element_type("abaqus", INTERVAL, 3 if is_curved else 2)
    for dim, family in _FAMILIES.items():
        if match := family.match(name):
            count = int(match[1])
            # Gaskets and cohesive elements with 12 or 18 nodes are linear across their thickness.
            if count != 18 and (shape := shape_with(dim, count)):
                return element_type("abaqus", shape, count)
    raise unsupported_cells(f"elements of Abaqus type {name}")


def side_number(name: str, label: str) -> int | None:
    """Return the 0-based side that a label names on an element type, or None for the element.

    Abaqus calls the edges of a shell E1 to E4. CalculiX numbers the faces of the solid into which
    it expands a shell or a beam, so a shell has the faces S1 and S2 and the edges S3 to S6.
    """
    if not (match := _SIDE.fullmatch(label)):
        return None
    side = int(match[2]) - 1
    if match[1] == "S" and _SHELL.match(name):
        return side - 2 if side >= 2 else None
    return None if match[1] == "S" and re.match(r"B[23]", name) else side
