"""Reads the properties and the sub model parts of a Kratos file, which meshio drops."""

import re

import numpy as np

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import ElementSet, NodeSet
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.text import decoded, numbers_in
from fe_dd.mesh.indexing import NumberLookup, joined, split_by

_ELEMENTS = re.compile(rb"(?m)^Begin (Elements|Conditions)\b.*\n([\d\s]*)")
# meshio guesses the shape of an Element2D3N from its number of nodes alone. These are the shapes
# of the cells of each dimension, by their number of nodes.
_KIND = re.compile(rb"(?m)^(Begin (?:Elements|Conditions) +)(\w*)([23])D(\d+)N\w*")
_SHAPES = {
    1: {b"2": b"Line2D", b"3": b"Line2D"},
    2: dict.fromkeys((b"3", b"6"), b"Triangle2D")
    | dict.fromkeys((b"4", b"8", b"9"), b"Quadrilateral2D"),
    3: {b"3": b"Triangle3D", b"4": b"Tetrahedra3D", b"6": b"Prism3D", b"8": b"Hexahedra3D"},
}
_PART = re.compile(rb"(?m)^(Begin|End) (?:SubModelPart|Mesh)(\w*)[ \t]*(.*)\n([\d\s]*)")


def plain_kratos(text: bytes) -> bytes:
    """Remove comments, and check that the nodes are numbered from 1, as meshio assumes."""
    text = re.sub(rb"(?m)^\s+", b"", re.sub(rb"//.*", b"", text))
    if len(re.findall(rb"(?m)^Begin\b", text)) > len(re.findall(rb"(?m)^End\b", text)):
        raise damaged("a block has no End")
    lists = re.findall(rb"(?s)Begin Nodes(.*?)End Nodes", text)
    numbers = numbers_in(b" ".join(lists), float, "Nodes")[::4]
    if len(lists) > 1 or (numbers != 1 + np.arange(len(numbers))).any():
        raise FeDDError("meshio needs its nodes in one list, numbered from 1. Renumber them.")
    return _KIND.sub(_with_shape, text)


def _with_shape(match: re.Match[bytes]) -> bytes:
    start, name, dim, count = match.groups()
    is_face = re.search(rb"Condition|Shell|Membrane", start + name)
    shape = _SHAPES[int(dim) - bool(is_face)].get(count)
    return start + shape + count if shape else match[0]


def kratos_groups(text: bytes) -> tuple[list[ElementSet], list[NodeSet]]:
    """Return the groups, with elements by their positions in the file, and the node sets."""
    rows = [
        (kind == b"Elements", *map(int, line.split()[:2]))
        for kind, body in _ELEMENTS.findall(text)
        for line in body.splitlines()
    ]
    is_element, numbers, properties = np.array(rows, dtype=np.int64).reshape(-1, 3).T
    numbering = NumberLookup(2 * numbers + is_element)  # elements and conditions are numbered apart
    groups, node_sets, parents = [], [], []
    for edge, kind, name, body in _PART.findall(text):
        if not kind and edge == b"Begin":
            parents.append(ElementSet(decoded(name.strip(b"\0 \t")), None, joined([])))
            groups.append(parents[-1])
            parents[-1].name = ".".join([str(p.name) for p in parents[-2:]])
        elif not parents:
            raise damaged("a list of members is in no SubModelPart")
        elif not kind:
            parents.pop()
        elif edge == b"Begin" and kind == b"Nodes":
            node_sets.append(NodeSet(parents[-1].name, None, numbers_in(body, int, "a part") - 1))
        elif edge == b"Begin" and kind in (b"Elements", b"Conditions"):
            found = numbering.positions(2 * numbers_in(body, int, "a part") + (kind == b"Elements"))
            if (found < 0).any():
                raise damaged(f"{parents[-1].name!r} lists an element that is not defined")
            parents[-1].elements = joined([parents[-1].elements, found])
    filled = {group.name for group in groups if len(group.elements)}
    # The number 0 is what programs write when they have no properties to give.
    if properties.any():
        groups += [ElementSet(None, *pair) for pair in split_by(properties, np.arange(len(rows)))]
    return groups, [node_set for node_set in node_sets if node_set.name not in filled]
