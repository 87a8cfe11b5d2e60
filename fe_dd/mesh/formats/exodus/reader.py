"""Reads Exodus II files with their element blocks and their sets of elements, sides and nodes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, ElementSet
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.formats.exodus.netcdf import read_variables
from fe_dd.mesh.formats.exodus.side_sets import add_side_sets
from fe_dd.mesh.formats.node_orders import detect_node_order, element_type, shape_called
from fe_dd.mesh.formats.text import padded_name
from fe_dd.mesh.options import Options
from fe_dd.mesh.shapes import INTERVAL, PYRAMID, TETRAHEDRON, TRIANGLE, WEDGE

_WANTED = ["coord*", "connect*", "elem_*s[0-9]*", "side_ss*", "node_ns*", "*_prop1", "*[bs]_names"]
# For elements with extra nodes, the number of leading nodes that define the geometry.
_GEOMETRY_NODES = {
    (WEDGE, 16): 15,
    (WEDGE, 20): 15,
    (WEDGE, 21): 15,
    (PYRAMID, 18): 14,
    (PYRAMID, 19): 14,
}


def read_exodus(path: Path, options: Options) -> Contents:
    """Read the mesh of an Exodus file, classic or netCDF-4."""
    variables, type_names = read_variables(path, _WANTED)
    axes = [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    contents = Contents(np.array(axes or variables["coord"], dtype=float).T)

    labels = {}
    for index, name, number in _sets(variables, "eb", "connect"):
        connect, label = variables[f"connect{index}"], type_names[f"connect{index}"]
        kind = _element_type(label, connect.shape[1])
        nodes = connect[:, : len(kind)].astype(np.int64) - 1
        elements = contents.add(detect_node_order(kind, nodes, contents.points), nodes)
        contents.groups.append(ElementSet(name, number, elements))
        if len(elements):
            labels[contents.blocks[-1]] = label

    sets = list(_sets(variables, "ss", "elem_ss"))
    sides = [(variables[f"elem_ss{i}"], variables[f"side_ss{i}"]) for i, _, _ in sets]
    added = add_side_sets(contents, labels, sides)
    for (_, name, number), (facets, faces) in zip(sets, added, strict=True):
        contents.groups.append(ElementSet(name, number, facets))
        contents.groups.append(ElementSet(name, number, faces, is_secondary=True))
    for index, name, number in _sets(variables, "els", "elem_els"):
        elements = variables[f"elem_els{index}"].astype(np.int64) - 1
        contents.groups.append(ElementSet(name, number, elements, is_secondary=True))
    for index, name, number in _sets(variables, "ns", "node_ns"):
        nodes = variables[f"node_ns{index}"].astype(np.int64) - 1
        contents.add_node_set(name, number, nodes, is_secondary=bool(sets))
    return contents


def _sets(
    variables: dict[str, NDArray], kind: str, prefix: str
) -> Iterator[tuple[int, str | None, int]]:
    """Yield the position in the file, the name and the id of each block or set that has members."""
    ids, names = variables.get(f"{kind}_prop1"), variables.get(f"{kind}_names")
    for index in sorted(
        int(key.removeprefix(prefix)) for key in variables if key.startswith(prefix)
    ):
        name = padded_name(names[index - 1]) if names is not None else ""
        yield index, name or None, int(ids[index - 1]) if ids is not None else index


def _element_type(label: str, node_count: int) -> ElementType:
    shape = shape_called(label)
    if label.startswith("shell") and node_count in (2, 3, 6):
        shape = INTERVAL if node_count == 2 else TRIANGLE
    # Drop the extra interior and face nodes of elements such as TETRA14, QUAD5 and WEDGE21, which
    # belong to no Lagrange element.
    if shape is TETRAHEDRON:
        node_count = 10 if node_count >= 10 else 4
    elif shape is not INTERVAL and node_count == len(shape.corners) + 1:
        node_count -= 1
    return element_type("exodus", shape, _GEOMETRY_NODES.get((shape, node_count), node_count))
