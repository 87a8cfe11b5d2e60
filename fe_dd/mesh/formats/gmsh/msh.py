"""Reads Gmsh's MSH format without the optional gmsh package.

meshio is not used, because it keeps only one of the groups of an element.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents, ElementSet
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.gmsh import msh2, msh4
from fe_dd.mesh.formats.gmsh.periodic import periodic_links
from fe_dd.mesh.formats.gmsh.sections import MshFile
from fe_dd.mesh.formats.text import whole_numbers
from fe_dd.mesh.indexing import NumberLookup, joined
from fe_dd.mesh.options import Options


def read_msh(path: Path, options: Options) -> Contents:
    """Read MSH 1, 2.x, 4.0 or 4.1, as text or binary."""
    return numbered_contents(path, options)[0]


def numbered_contents(path: Path, options: Options) -> tuple[Contents, NumberLookup]:
    """Return the contents of an MSH file, and the positions of its node numbers."""
    file = MshFile(path)
    if int(file.version) not in (1, 2, 4):
        raise FeDDError(f"MSH version {file.version:g} is not supported. Save it as MSH 4.1.")
    version = msh2 if file.version < 3 else msh4
    nodes = list(version.nodes(file))
    if not nodes:
        raise damaged("it has no nodes, perhaps because it was saved before it was meshed")
    numbering = NumberLookup(
        joined(whole_numbers(numbers, "$Nodes").ravel() for numbers, _ in nodes)
    )
    contents = Contents(np.concatenate([points for _, points in nodes]).astype(float))
    contents.geometry_dim = msh4.geometry_dim(file) if version is msh4 else None

    names = file.names()
    members = defaultdict(list)
    contents.only_groups_saved = True
    for element_type, element_nodes, physical_numbers in version.elements(file):
        elements = contents.add(element_type, numbering.positions(element_nodes))
        for number in physical_numbers:
            members[element_type.shape.dim, number].append(elements)
        if len(elements) and not physical_numbers:
            contents.only_groups_saved = False
    for (dim, number), parts in sorted(members.items()):
        name = names.get((dim, number), names.get((None, number)))
        contents.groups.append(ElementSet(name, number, joined(parts)))
    if names and not members and contents.geometry_dim is None:
        options.refuse_lost_groups(
            "it names physical groups, but no element is in one, as in MSH 2.2 with Mesh.SaveAll",
            "Turn that option off, save it as MSH 4.1",
        )
    _add_periodicity(file, numbering, contents, options)
    return contents, numbering


def _add_periodicity(
    file: MshFile, numbering: NumberLookup, contents: Contents, options: Options
) -> None:
    """Read the periodic links. A fault in them is an error unless `periodic=False` was given."""
    try:
        links = [numbering.positions(link) for link in periodic_links(file)]
    except (FeDDError, ValueError) as error:
        if options.periodic is not False:
            raise FeDDError(
                f"{error} To go without its periodicity, pass periodic=False."
            ) from None
    else:
        # Gmsh also lists the nodes of entities that it has not saved.
        contents.periodic_links = [link[(link >= 0).all(axis=1)] for link in links]
