"""What a mesh remembers of the file that it was read from."""

from dataclasses import dataclass, field

from firedrake import MeshGeometry

_PLEX_ATTRIBUTE = "fe_dd_report"


@dataclass
class Report:
    """How a file was interpreted, for the tags, the messages and `fe-dd inspect`."""

    notices: list[str] = field(default_factory=list)
    """Warnings for the user."""
    split: str | None = None
    """A phrase that says which cells were split into simplices, if any were."""
    has_periodicity: bool = False
    """Whether the file pairs periodic nodes, even if they were not merged."""
    periodic_facets: int | None = None
    """The number of pairs of facets that were joined, if the periodicity was kept."""
    node_sets: list[str] = field(default_factory=list)
    """The facet groups that were made from node sets."""
    idle_node_sets: list[str] = field(default_factory=list)
    """The node sets that hold no whole boundary facet."""
    seams: list[tuple[str, str]] = field(default_factory=list)
    """The finding and the remedy of each seam."""
    constraints: list[str] = field(default_factory=list)
    """The names of the file's constraints."""
    cell_ids: dict[str, int] = field(default_factory=dict)
    facet_ids: dict[str, int] = field(default_factory=dict)

    def attach(self, mesh: MeshGeometry) -> None:
        """Store the report on the DMPlex, which moved and extruded copies of the mesh share."""
        mesh.topology_dm.setAttr(_PLEX_ATTRIBUTE, self)


def report_of(mesh: MeshGeometry) -> Report:
    """Return the report of a mesh, which is empty unless `read_mesh` made it."""
    return mesh.topology_dm.getAttr(_PLEX_ATTRIBUTE) or Report()
