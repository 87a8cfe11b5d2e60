"""Reads MED 2, 3 and 4 files, as Salome writes them.

Each element or node belongs to one family, and each family lists the groups that it is part of.
"""

from collections import defaultdict
from pathlib import Path
from string import ascii_uppercase

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Constraint, Contents, ElementSet, NodeSet
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.file_errors import damaged, unsupported_cells
from fe_dd.mesh.formats.hdf5.reader import Node, read_hdf5
from fe_dd.mesh.formats.node_orders import element_type, shape_with
from fe_dd.mesh.formats.text import padded_name
from fe_dd.mesh.indexing import joined, split_by
from fe_dd.mesh.options import Options, chosen_part

# The codes of the elements of each dimension. Each ends in the number of nodes.
_CODES = "PO1", "SE2 SE3", "TR3 TR6 TR7 QU4 QU8 QU9", "TE4 T10 HE8 H20 H27 PE6 P15 P18 PY5 P13"
_POLYTOPES = ("POG", "PO2", "POE")
_NAME_LENGTH = 80


def read_med(path: Path, options: Options) -> Contents:
    """Read one mesh of a MED file, without its fields."""
    file = read_hdf5(path, ["ENS_MAA", "FAS", "EQS"])
    if not file.get("ENS_MAA"):
        raise FeDDError("it holds no mesh, and perhaps only fields. Export it with its mesh.")
    name = chosen_part(list(file["ENS_MAA"]), options.part)
    mesh = file["ENS_MAA"][name]
    if mesh.attributes.get("TYP"):
        raise FeDDError("it is a structured grid. Save it as an unstructured one.")
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    nodes = step["NOE"]
    contents = Contents(_columns(nodes["COO"], _space_dim(mesh, nodes["COO"])).astype(float))

    if mesh.get("EQS") or file.get("EQS", Node({})).get(name):
        contents.constraints.append(Constraint("table of equivalences"))

    members = defaultdict(list)
    for code, block in step.get("MAI", Node({})).items():
        kind = _element_type(code)
        if "NOD" not in block:
            raise FeDDError("its cells list their faces. Export it with nodal connectivity.")
        elements = contents.add(kind, _columns(block["NOD"], len(kind)) - 1)
        for family, chosen in _families(block, elements):
            members[family].append(chosen)
    node_members = {}
    for family, chosen in _families(nodes, np.arange(len(contents.points))):
        members[family].append(contents.add_facets(chosen[:, None]))
        node_members[family] = [chosen]
    names = _group_names(mesh.get("FAS") or file.get("FAS", Node({})).get(name) or Node({}))
    contents.groups = _groups(members, names)
    contents.node_sets = [
        NodeSet(group.name, group.number, group.elements) for group in _groups(node_members, names)
    ]
    return contents


def _space_dim(mesh: Node, coordinates: Node) -> int:
    """Return the number of coordinates per node.

    Before MED 2.3 the file does not record this number, so it is derived from the number of nodes.
    """
    if "ESP" in mesh.attributes or not coordinates.attributes.get("NBR"):
        return int(mesh.attributes.get("ESP") or mesh.attributes["DIM"])
    return coordinates.array.size // int(coordinates.attributes["NBR"])


def _families(block: Node, items: NDArray) -> list[tuple[int, NDArray]]:
    """Return each family with its items, except family 0, which holds the items in no group."""
    if "FAM" not in block:
        return []
    if block["FAM"].array.shape != items.shape:
        raise damaged(f"it has {block['FAM'].array.size} family numbers for {len(items)} entries")
    return [(family, chosen) for family, chosen in split_by(block["FAM"].array, items) if family]


def _columns(dataset: Node, width: int) -> NDArray:
    """Return a dataset as rows of `width` components. MED stores it component by component."""
    return dataset.array.reshape(width, -1).T


def _element_type(code: str) -> ElementType:
    for dim, codes in enumerate(_CODES):
        if code in codes.split():
            count = int(code.lstrip(ascii_uppercase))
            return element_type("med", shape_with(dim, count), count)
    raise unsupported_cells(
        "polygons or polyhedra" if code in _POLYTOPES else f"cells of MED type {code}"
    )


def _group_names(catalogue: Node) -> dict[int, list[str]]:
    """Return the names of the groups of each family.

    The oldest files do not divide the families into element families and node families.
    """
    folders = [catalogue, *(catalogue[kind] for kind in ("ELEME", "NOEUD") if kind in catalogue)]
    return {
        int(family.attributes["NUM"]): _names(family["GRO"]["NOM"].array)
        for folder in folders
        for family in folder.values()
        if "NOM" in family.get("GRO", ())
    }


def _names(characters: NDArray) -> list[str]:
    """Split an array of characters into fixed-width names.

    MED 2 writes one extra character after the last name.
    """
    text = np.frombuffer(characters.tobytes(), np.uint8)
    starts = range(0, max(len(text) - 1, 1), _NAME_LENGTH)
    return [padded_name(text[start : start + _NAME_LENGTH]) for start in starts]


def _groups(members: dict[int, list[NDArray]], names: dict[int, list[str]]) -> list[ElementSet]:
    """Return the groups that the families form.

    A group that consists of exactly one family gets that family's number. If the file names no
    groups, each family becomes a group.
    """
    if not names:
        return [ElementSet(None, family, joined(parts)) for family, parts in members.items()]
    families_of = defaultdict(list)
    for family in sorted(members, key=abs):
        for name in names.get(family, []):
            families_of[name].append(family)
    return [
        ElementSet(
            name,
            families[0] if len(families) == 1 else None,
            joined(part for family in families for part in members[family]),
        )
        for name, families in families_of.items()
    ]
