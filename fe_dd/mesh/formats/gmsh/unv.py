"""Reads I-deas universal files, as Salome and NX write them, with the optional gmsh package."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Constraint, Contents, NodeSet
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.child_process import read_with
from fe_dd.mesh.formats.gmsh.geo import require_gmsh
from fe_dd.mesh.formats.gmsh.msh import numbered_contents
from fe_dd.mesh.formats.text import decoded, numbers_in, read_text
from fe_dd.mesh.options import Options

_DELIMITER = re.compile(rb"^ {0,4}-1[ \t]*$", re.MULTILINE)
_GROUP_DATASETS = (b"2435", b"2452", b"2467", b"2477")
_OLD_GROUP_DATASETS = (b"752", b"2417", b"2429", b"2430", b"2432")
_KNOWN_ELEMENTS = {
    11, 21, 22, 23, 24, 31, 32, 111, 112, 113, 115, 116, 118,
    41, 42, 44, 45, 51, 52, 54, 55, 61, 62, 64, 65, 71, 72, 74, 75, 81, 82, 84, 85, 91, 92, 94, 95,
}  # fmt: skip
_WITHOUT_EXTENT = range(121, 170)  # rigid links, springs, dampers, gaps and masses
_LINKS = (121, 122, 151)  # rigid bars, rigid elements and gaps between nodes
_FIRST_GROUP = 10**6  # groups are renumbered from here, to tell them from material numbers
_NODE = 7  # the code of a node among the members of a group


def read_unv(path: Path, options: Options) -> Contents:
    """Read the nodes, the elements, and the groups of nodes and of elements."""
    require_gmsh(".unv")
    pieces = _DELIMITER.split(read_text(path))
    if len(pieces) % 2 == 0 or pieces[-1].strip():
        raise damaged("its last data set has no end")
    linked: list[int] = []
    for dataset in pieces[1::2]:
        if dataset.lstrip().startswith(b"2412"):
            linked += _linked_nodes(dataset.strip().split(b"\n"))
        elif dataset.lstrip()[:4].strip() in _OLD_GROUP_DATASETS:
            options.refuse_lost_groups("its groups are in an old data set", "Export it as MED")
    groups: list[NodeSet] = []
    pieces[1::2] = [_renumbered(dataset, groups) for dataset in pieces[1::2]]
    with TemporaryDirectory() as scratch:
        source, target = Path(scratch, f"{path.stem}.unv"), Path(scratch, "mesh.msh")
        source.write_bytes(b"    -1".join(pieces))
        read_with("Gmsh", source, str(target), inputs=[source])
        contents, numbering = numbered_contents(target, options)
    contents.only_groups_saved = False
    if linked:
        nodes = numbering.positions(np.array(linked))
        contents.constraints.append(Constraint("rigid or gap element", nodes[nodes >= 0]))
    # Gmsh makes groups of the material numbers too, but only of elements that are in no other.
    has_groups = any((group.number or 0) >= _FIRST_GROUP for group in contents.groups)
    lowest = _FIRST_GROUP if has_groups else 1
    contents.groups = [group for group in contents.groups if (group.number or 0) >= lowest]
    for group in contents.groups:
        if 0 <= (index := (group.number or 0) - _FIRST_GROUP) < len(groups):
            group.name, group.number = groups[index].name, groups[index].number
    for original in groups:
        nodes = numbering.positions(original.nodes)
        contents.add_node_set(original.name, original.number, nodes, is_secondary=True)
    return contents


def _linked_nodes(lines: list[bytes]) -> list[int]:
    """Return the nodes of rigid and gap elements, and refuse the cells that Gmsh would skip.

    Each element has a header line, one more line if it is a beam, and its nodes, eight to a line.
    """
    start, linked = 1, list[int]()
    while start < len(lines):
        header = lines[start].split()
        kind, count = int(header[1]), abs(int(header[5]))
        if kind not in _KNOWN_ELEMENTS and kind not in _WITHOUT_EXTENT:
            name = "pyramids" if count in (5, 13) else f"elements of type {kind}"
            raise FeDDError(f"Gmsh does not read the {name} of a UNV file. Export it as MED.")
        end = start + 1 + (kind < 40) + (count + 7) // 8
        if kind in _LINKS:
            linked += map(int, b" ".join(lines[start + 1 : end]).split())
        start = end
    return linked


def _renumbered(dataset: bytes, groups: list[NodeSet]) -> bytes:
    """Return a data set with a unique number for each group, and append its groups to `groups`.

    Gmsh confuses groups that share a number, although it writes such files itself, and it skips the
    nodes in a group. `groups` therefore records the original name, number and nodes of each group.
    In the file, a group has a header line, a name line, and its members, two to a line.
    """
    if dataset.lstrip()[:4] not in _GROUP_DATASETS:
        return dataset
    lines, start = dataset.strip(b"\n").split(b"\n"), 1
    lines[0] = b"  2477"  # the layout is the same, and Gmsh skips Salome's data set 2467
    while start + 1 < len(lines):
        number, *rest = map(int, lines[start].split())
        end = start + 2 + (abs(rest[-1]) + 1) // 2
        members = numbers_in(b" ".join(lines[start + 2 : end]), np.int64, "a group").reshape(-1, 4)
        lines[start] = b"".join(b"%10d" % value for value in (_FIRST_GROUP + len(groups), *rest))
        name = decoded(lines[start + 1].strip())
        groups.append(NodeSet(name, number, members[members[:, 0] == _NODE, 1]))
        start = end
    return b"\n".join([b"", *lines, b""])
