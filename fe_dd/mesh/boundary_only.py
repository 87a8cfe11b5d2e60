"""Detects Gmsh files that hold the boundary of a domain but not its cells.

Once a geometry has physical groups, Gmsh saves only the elements that are in one. A user who tags
only the boundary therefore gets a file that looks like the mesh of a curve or a surface.
"""

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import Contents


def check_against_geometry(contents: Contents, dim: int) -> None:
    """Refuse a file whose cells have a lower dimension than the geometry that it records.

    A surface that was saved with all its elements is accepted, because meshing only the surface of
    a solid is the usual way to make a shell.
    """
    if (contents.geometry_dim or 0) > dim and (contents.only_groups_saved or dim == 1):
        raise FeDDError(f"only boundary cells were saved. {_boundary_remedy(dim)}")


def check_without_geometry(contents: Contents, dim: int, is_closed: bool) -> None:
    """Refuse a curve or surface that may be the boundary of unsaved cells.

    MSH 2.2 does not record the geometry, so the shape of the mesh is the only evidence.
    """
    if contents.only_groups_saved and contents.geometry_dim is None and (dim == 1 or is_closed):
        raise FeDDError(f"it may hold only boundary cells. {_boundary_remedy(dim)}")


def _boundary_remedy(dim: int) -> str:
    saved, missing = ("curve", "Surface") if dim == 1 else ("surface", "Volume")
    return (
        f"Gmsh saves only the elements of physical groups: add a Physical {missing} and mesh in "
        f"{dim + 1}D. To solve on the {saved} itself, pass cell_dim={dim}."
    )
