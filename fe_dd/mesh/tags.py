"""The names and ids of a mesh's groups of cells and facets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from firedrake import MeshGeometry
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.report import report_of

CELL_LABEL = "Cell Sets"
FACET_LABEL = "Face Sets"


class UnknownGroupError(FeDDError, KeyError):
    """The error for a name that is not among the groups of a mesh."""

    def __str__(self) -> str:
        # KeyError would put the whole message in quotes.
        return str(self.args[0])


class CellId(int):
    """The id of a group of cells. A group of facets may have the same number."""


class FacetId(int):
    """The id of a group of facets."""


class GroupIds(dict[str, int]):
    """A map from group names to ids. An unknown name raises an error that lists the known names."""

    def __init__(self, kind: str, ids: Mapping[str, int], idle: Sequence[str] = ()) -> None:
        typed = CellId if kind == "cell" else FacetId
        super().__init__({name: typed(number) for name, number in ids.items()})
        self._kind, self._idle_node_sets = kind, idle

    def __missing__(self, name: object) -> int:
        known, is_idle = ", ".join(map(repr, self)), name in self._idle_node_sets
        raise UnknownGroupError(
            f"The mesh has no {self._kind} group {name!r}. "
            + "The node set of that name holds no whole boundary facet. " * is_idle
            + (f"Its {self._kind} groups are {known}." if known else "It has none at all.")
        )


@dataclass(frozen=True)
class Tags:
    """The names and ids of a mesh's groups of cells and facets, as `read_mesh` returns them.

    A cell or a facet may be in several groups. Looking up an unknown name raises an error that
    lists the known names and is both a `FeDDError` and a `KeyError`.

    Attributes
    ----------
    cells : Mapping[str, int]
        The id of each cell group by its name, for use in `dx`.
    facets : Mapping[str, int]
        The id of each facet group by its name, for use in `ds`, `dS` and `DirichletBC`. Use `ds`
        for the boundary facets of a group and `dS` for its interior facets.

    Notes
    -----
    A group without a name is keyed by its number as a string, such as `"3"`. If two groups have
    the same name, the second is called `"name (id)"`.

    An id is the file's own number for the group, even if that is 0 or negative. A group gets the
    lowest free positive id if it has no number, or if its number is -1, does not fit in 32 bits or
    is already in use. A MED group has a number only if it consists of exactly one family. The
    number 0 means "in no group" in MSH 2.2 (unless it has a name), in a `gmsh:physical` field and
    in MED, and so does -1 in a `CellEntityIds` field.

    A node set becomes the group of the boundary facets whose nodes are all in the set. Node sets,
    XDMF sets, the internal sets of Abaqus and the faces that Abaqus loads name get their ids and
    names after all other groups. Such a group is left out if it repeats the name and the members
    of one of the other groups.

    Examples
    --------
    >>> mesh, tags = read_mesh("meshes/annulus.msh")
    >>> V = FunctionSpace(mesh, "CG", 2)
    >>> bc = DirichletBC(V, 0, tags.facets["outer"])
    """

    cells: Mapping[str, int]
    facets: Mapping[str, int]


def label_values(mesh: MeshGeometry, label: str) -> set[int]:
    """Return the values that a DMPlex label has on any rank. Collective."""
    plex = mesh.topology_dm
    listed = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return set().union(*mesh.comm.allgather([n for n in listed if plex.getStratumSize(label, n)]))


def labelled(mesh: MeshGeometry, label: str, value: int) -> NDArray:
    """Return this rank's DMPlex points that have a value in a label."""
    plex = mesh.topology_dm
    has_any = plex.hasLabel(label) and plex.getStratumSize(label, value)
    return plex.getStratumIS(label, value).indices if has_any else np.empty(0, dtype=int)


def tags_of(mesh: MeshGeometry) -> Tags:
    """Return the groups of any Firedrake mesh. Collective.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry
        The mesh. An extruded mesh has the groups of its base mesh.

    Returns
    -------
    Tags
        The groups that `read_mesh` named, and every other id under its number as a string.
    """
    report = report_of(mesh)
    cells = _with_unnamed(report.cell_ids, label_values(mesh, CELL_LABEL))
    facets = _with_unnamed(report.facet_ids, label_values(mesh, FACET_LABEL))
    return Tags(GroupIds("cell", cells), GroupIds("facet", facets, report.idle_node_sets))


def _with_unnamed(named: dict[str, int], numbers: set[int]) -> dict[str, int]:
    ids = dict(named)
    for number in sorted(numbers - set(named.values())):
        ids[free_name(str(number), number, ids)] = number
    return ids


def free_name(name: str, number: int, taken: Mapping[str, int]) -> str:
    """Return the name, with the id appended in brackets if another group already has that name."""
    while name in taken:
        name = f"{name} ({number})"
    return name


def facet_count(mesh: MeshGeometry, kind: str, tag: int) -> int:
    """Return the number of facets with a tag that a kind of integral covers. Collective.

    `kind` is a UFL integral type, such as "exterior_facet". The count does not use Firedrake's
    subset of the facets, which logs a warning if it is empty.
    """
    facets = mesh.exterior_facets if kind.startswith("exterior") else mesh.interior_facets
    owned, tagged = facets.facets[: facets.set.size], labelled(mesh, FACET_LABEL, tag)
    return int(mesh.comm.allreduce(int(np.isin(owned, tagged).sum())))
