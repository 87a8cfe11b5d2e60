"""Exodus II with its element blocks and side sets, which meshio would drop."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Block, Contents, Group, damaged, unsupported_cells
from fe_dd.mesh.element_type import ElementType
from fe_dd.mesh.formats.netcdf import Variable, read_variables
from fe_dd.mesh.formats.quadratic import as_written, element_type
from fe_dd.mesh.formats.sides import add_sides
from fe_dd.mesh.formats.text import padded_name
from fe_dd.mesh.indexing import joined, split_by
from fe_dd.mesh.shapes import HEXAHEDRON, INTERVAL, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE

_WANTED = ["coord*", "connect*", "elem_ss*", "side_ss*", "node_ns*", "??_prop1", "??_names"]
_SHAPES = {
    POINT: ("sphere", "circle", "point"),
    INTERVAL: ("bar", "beam", "truss", "edge", "rod", "line"),
    TRIANGLE: ("tri",),
    QUADRILATERAL: ("quad", "shell"),
    TETRAHEDRON: ("tet",),
    HEXAHEDRON: ("hex",),
}
_SIDES = {
    INTERVAL: "0 1",
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30",
    TETRAHEDRON: "013 123 032 021",
    HEXAHEDRON: "0154 1265 2376 0473 0321 4567",
}
# A shell's first two sides are its faces.
_SHELL_FACES = {TRIANGLE: "012 021 ", QUADRILATERAL: "0123 0321 "}


def read_exodus(path: Path) -> Contents:
    """Read the mesh of an Exodus file, classic or netCDF-4."""
    variables = read_variables(path, _WANTED, "elem_type")
    axes = [variables[name].values for name in ("coordx", "coordy", "coordz") if name in variables]
    contents = Contents(np.array(axes or variables["coord"].values, dtype=float).T)

    blocks = []
    for index, name, number in _sets(variables, "eb", "connect"):
        connect = variables[f"connect{index}"]
        kind = _element_type(connect.label.lower(), connect.values.shape[1])
        nodes = connect.values[:, : len(kind)].astype(np.int64) - 1
        elements = contents.add(as_written(kind, nodes, contents.points), nodes)
        contents.groups.append(Group(name, number, elements))
        if len(elements):
            blocks.append((connect.label.lower(), contents.blocks[-1]))

    side_sets = list(_side_sets(variables, blocks, contents))
    contents.groups += side_sets
    # Node sets count only in 1D, where they mostly repeat the side sets if there are any.
    if not side_sets:
        for index, name, number in _sets(variables, "ns", "node_ns"):
            contents.add_node_set(name, number, variables[f"node_ns{index}"].values - 1)
    return contents


def _side_sets(
    variables: dict[str, Variable], blocks: list[tuple[str, Block]], contents: Contents
) -> Iterator[Group]:
    sets = list(_sets(variables, "ss", "elem_ss"))
    elements = joined(variables[f"elem_ss{index}"].values for index, _, _ in sets) - 1
    sides = joined(variables[f"side_ss{index}"].values for index, _, _ in sets) - 1
    if ((elements < 0) | (elements >= contents.element_count)).any():
        raise damaged("a side set refers to an element that the file does not define")
    owners = np.searchsorted([block.start for _, block in blocks], elements, "right") - 1
    added = np.empty(len(sides), dtype=int)
    for owner, rows in split_by(owners, np.arange(len(sides))):
        label, block = blocks[owner]
        table = _side_table(label, block, contents.points, sides[rows])
        added[rows] = add_sides(contents, block, elements[rows], sides[rows], table)
    ends = np.cumsum([len(variables[f"elem_ss{index}"].values) for index, _, _ in sets], dtype=int)
    for (_, name, number), members in zip(sets, np.split(added, ends), strict=False):
        yield Group(name, number, members)


def _sets(
    variables: dict[str, Variable], kind: str, prefix: str
) -> Iterator[tuple[int, str | None, int]]:
    """The position in the file, the name and the id of each block or set that has members."""
    ids, names = variables.get(f"{kind}_prop1"), variables.get(f"{kind}_names")
    for index in sorted(
        int(key.removeprefix(prefix)) for key in variables if key.startswith(prefix)
    ):
        name = padded_name(names.values[index - 1]) if names else ""
        yield index, name or None, int(ids.values[index - 1]) if ids else index


def _element_type(label: str, node_count: int) -> ElementType:
    shape = next((shape for shape, starts in _SHAPES.items() if label.startswith(starts)), None)
    if shape is None:
        raise unsupported_cells(f"{label} cells")
    if label.startswith("shell") and node_count in (2, 3, 6):
        shape = INTERVAL if node_count == 2 else TRIANGLE
    # Nodes inside a cell or its faces that belong to no Lagrange element do not shape it.
    if shape is TETRAHEDRON:
        node_count = 10 if node_count >= 10 else 4
    elif shape is not INTERVAL and node_count == len(shape.corners) + 1:
        node_count -= 1
    return element_type("exodus", shape, node_count)


def _side_table(label: str, block: Block, points: NDArray, sides_used: NDArray) -> str:
    shape = block.type.shape
    is_shell = "shell" in label
    if shape is TRIANGLE and points.shape[1] == 3:
        # Exodus takes any triangle in 3D for a shell, but some writers of planar meshes do not.
        is_shell |= bool((sides_used > 2).any() or (sides_used == 2).all())
    return (_SHELL_FACES.get(shape, "") if is_shell else "") + _SIDES.get(shape, "")
