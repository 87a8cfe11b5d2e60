"""Reads DOLFIN's XML files. meshio is not used, because it drops their domains."""

import glob
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import Contents, ElementSet, Field
from fe_dd.mesh.element_type import lagrange
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.text import read_unpacked
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.options import Options
from fe_dd.mesh.shapes import SHAPES

_REMEDY = "Read the file that the mesh was converted from"


def read_dolfin(path: Path, options: Options) -> Contents:
    """Read a mesh with its domains, and the functions in the files `NAME_*.xml` beside it."""
    (mesh,) = ElementTree.fromstring(read_unpacked(path).lstrip()).iter("mesh")
    shape = SHAPES[mesh.attrib["celltype"]]
    (vertices,), (cells,) = mesh.findall("vertices"), mesh.findall("cells")
    contents = Contents(_table(vertices, list("xyz"[: int(mesh.attrib["dim"])]), float))
    corners = _table(cells, [f"v{corner}" for corner in range(shape.dim + 1)], int)
    contents.add(lagrange(shape, 1), corners)
    if mesh.find("data/*") is not None:
        options.refuse_lost_groups("the arrays in its <data> cannot be read", _REMEDY)
    for values in mesh.iter("mesh_value_collection"):
        for field in _fields("", values, contents, options):
            pairs = split_by(field.values, field.elements)
            contents.groups += [ElementSet(None, value, elements) for value, elements in pairs]

    stem = path.name[: path.name.lower().rfind(".xml")]
    others = {
        other.name.rpartition(".xml")[0]: read_unpacked(other)
        for other in sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml*"))
    }
    # Files such as NAME_fine.xml and NAME_fine_facet_region.xml belong to another mesh.
    meshes = tuple(name for name, data in others.items() if b"<vertices" in data[:1024])
    for name, data in others.items():
        if b"<mesh_" in data[:1024] and not name.startswith(meshes):
            tree = ElementTree.fromstring(data.lstrip())
            *_, values = (item for item in tree.iter() if item.tag.startswith("mesh_"))
            contents.fields += _fields(name.removeprefix(f"{stem}_"), values, contents, options)
    return contents


def _fields(name: str, values: Element, contents: Contents, options: Options) -> list[Field]:
    """Return the field of a mesh function or a collection, if it is on the cells or the facets."""
    corners, dim = contents.blocks[0].nodes, contents.dim
    codim, kind = dim - int(values.attrib["dim"]), int if "int" in values.get("type", "") else float
    if codim > 1 or not len(values):
        return []
    if values.tag == "mesh_function":
        if codim:
            finding = f"the facet numbers in its file of {name!r} are internal to DOLFIN"
            options.refuse_lost_groups(finding, _REMEDY)
        numbers = _table(values, ["value"], kind)[:, 0]
        return [] if codim else [Field(name, np.arange(len(corners)), numbers)]
    elements, local = _table(values, ["cell_index", "local_entity"], int).T
    if codim:  # facet i is opposite the i-th lowest vertex of its cell
        facets = np.sort(corners[elements])[np.arange(dim + 1) != local[:, None]]
        elements = contents.add_facets(facets.reshape(len(local), dim))
    return [Field(name, elements, _table(values, ["value"], kind)[:, 0])]


def _table(parent: Element, columns: list[str], dtype: type) -> NDArray:
    """Return some attributes of the children, in the order of their indices if they have any."""
    if len(parent) != int(parent.attrib["size"]):
        raise damaged(f"<{parent.tag}> claims {parent.get('size')} entries, and has {len(parent)}")
    rows = sorted(parent, key=lambda row: int(row.get("index", 0)))
    return np.array([[row.attrib[name] for name in columns] for row in rows]).astype(dtype)
