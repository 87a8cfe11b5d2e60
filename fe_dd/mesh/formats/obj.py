"""Reads Wavefront OBJ files. meshio is not used, because it drops the names of the groups."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from fe_dd.mesh.contents import Contents, ElementSet
from fe_dd.mesh.file_errors import damaged, unsupported_cells
from fe_dd.mesh.formats.free_nodes import refuse_missing_cells
from fe_dd.mesh.formats.text import decoded, read_text
from fe_dd.mesh.indexing import joined, split_by
from fe_dd.mesh.options import Options


def read_obj(path: Path, options: Options) -> Contents:
    """Read the faces with their groups, objects and materials. Groups are numbered from 0."""
    points: list[list[bytes]] = []
    faces: list[list[int]] = []
    labels: dict[bytes, list[tuple[int, list[bytes]]]] = {b"g": [], b"o": [], b"usemtl": []}
    for line in read_text(path).replace(b"\\\n", b" ").split(b"\n"):
        keyword, *words = line.partition(b"#")[0].split() or [b""]
        if keyword == b"v":
            points.append(words[:3])
        elif keyword == b"f":
            numbers = (int(word.partition(b"/")[0]) for word in words)
            faces.append([len(points) + n if n < 0 else n - 1 for n in numbers])
        elif keyword in labels:
            labels[keyword].append((len(faces), words if keyword == b"g" else [b" ".join(words)]))
    contents, elements = Contents(np.array(points, dtype=float)), np.arange(len(faces))
    for size, rows in split_by(np.array(list(map(len, faces))), elements.copy()):
        if size not in (3, 4):
            raise damaged("a face lacks nodes") if size < 3 else unsupported_cells("polygons")
        elements[rows] = contents.add_facets(np.array([faces[row] for row in rows]))
    refuse_missing_cells(contents, options, ends_in_cells=True)

    for keyword, runs in labels.items():
        members, numbers_of = defaultdict(list), dict[bytes | int, int]()
        ends = [start for start, _ in runs[1:]] + [len(faces)]
        for number, ((start, names), end) in enumerate(zip(runs, ends, strict=False)):
            for key in list[bytes | int](names) or [number]:
                members[key].append(elements[start:end])
                numbers_of.setdefault(key, number)
        for key, parts in members.items():
            name = decoded(key) if isinstance(key, bytes) else None
            if keyword == b"g":
                contents.groups.append(ElementSet(name, numbers_of[key], joined(parts)))
            elif name:
                contents.groups.append(ElementSet(name, None, joined(parts), is_secondary=True))
    return contents
