"""MED 3 and 4, as Salome writes it. An element has one family, and a family lists its groups."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, Group, unsupported_cells
from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.formats.hdf5 import Node, read_hdf5
from fe_dd.mesh.formats.quadratic import element_type
from fe_dd.mesh.formats.text import padded_name
from fe_dd.mesh.indexing import joined, split_by
from fe_dd.mesh.shapes import HEXAHEDRON, INTERVAL, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE

_TYPES = {
    POINT: {"PO1": 1},
    INTERVAL: {"SE2": 2, "SE3": 3},
    TRIANGLE: {"TR3": 3, "TR6": 6, "TR7": 7},
    QUADRILATERAL: {"QU4": 4, "QU8": 8, "QU9": 9},
    TETRAHEDRON: {"TE4": 4, "T10": 10},
    HEXAHEDRON: {"HE8": 8, "H20": 20, "H27": 27},
}
_REFUSED = {
    "wedges (prisms)": ("PE6", "P15", "P18"),
    "pyramids": ("PY5", "P13"),
    "polygons or polyhedra": ("POG", "PO2", "POE"),
}
_NAME_LENGTH = 80


def read_med(path: Path) -> Contents:
    """Read the one mesh of a MED file. Its fields are never opened."""
    file = read_hdf5(path, ["ENS_MAA", "FAS"])
    meshes = file["ENS_MAA"]
    if len(meshes) != 1:
        raise FeDDError(f"it holds {len(meshes)} meshes, {list(meshes)}. Export exactly one.")
    ((name, mesh),) = meshes.items()
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    nodes = step["NOE"]
    contents = Contents(_columns(nodes["COO"], int(mesh.attributes["ESP"])).astype(float))

    members = defaultdict(list)
    for code, block in step.get("MAI", Node({})).items():
        kind = _element_type(code)
        elements = contents.add(kind, _columns(block["NOD"], len(kind)) - 1)
        if "FAM" in block:
            for family, chosen in split_by(block["FAM"].array, elements):
                members[family].append(chosen)
    if "FAM" in nodes:
        for family, chosen in split_by(nodes["FAM"].array, np.arange(len(contents.points))):
            members[family].append(contents.add(lagrange(POINT, 1), chosen))
    members.pop(0, None)  # family 0 is for whatever is in no group
    catalogue = mesh["FAS"] if "FAS" in mesh else file["FAS"][name]
    contents.groups = _groups(members, _group_names(catalogue))
    return contents


def _columns(dataset: Node, width: int) -> NDArray:
    """MED stores all first components, then all second ones."""
    return dataset.array.reshape(width, -1).T


def _element_type(code: str) -> ElementType:
    for shape, node_counts in _TYPES.items():
        if code in node_counts:
            return element_type("med", shape, node_counts[code])
    names = (name for name, codes in _REFUSED.items() if code in codes)
    raise unsupported_cells(next(names, f"cells of MED type {code}"))


def _group_names(catalogue: Node) -> dict[int, list[str]]:
    """The groups of each family."""
    return {
        int(family.attributes["NUM"]): [
            padded_name(row) for row in family["GRO"]["NOM"].array.reshape(-1, _NAME_LENGTH)
        ]
        for kind in ("ELEME", "NOEUD")
        for family in catalogue.get(kind, Node({})).values()
        if "NOM" in family.get("GRO", ())
    }


def _groups(members: dict[int, list[NDArray]], names: dict[int, list[str]]) -> list[Group]:
    """A group that is exactly one family keeps its number. So does a family in a nameless file."""
    if not names:
        return [Group(None, family, joined(parts)) for family, parts in members.items()]
    families_of = defaultdict(list)
    for family in sorted(members, key=abs):
        for name in names.get(family, []):
            families_of[name].append(family)
    return [
        Group(
            name,
            families[0] if len(families) == 1 else None,
            joined(part for family in families for part in members[family]),
        )
        for name, families in families_of.items()
    ]
