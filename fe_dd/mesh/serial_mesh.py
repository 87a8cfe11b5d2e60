"""The work of rank 0: a file's contents become checked cells, facets and groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.cells import Cells, cells_from
from fe_dd.mesh.contact import contact_notices
from fe_dd.mesh.contents import Contents
from fe_dd.mesh.facets import facets_from
from fe_dd.mesh.groups import Stratum, note_stray_facets, strata_from
from fe_dd.mesh.jacobians import mirrored_cells
from fe_dd.mesh.region_fields import groups_from_fields
from fe_dd.mesh.splitting import Apart, Pairs, parted


@dataclass
class SerialMesh:
    """A whole mesh as arrays that PETSc can take on trust."""

    cells: Cells
    oriented_corners: NDArray
    cell_groups: list[Stratum]
    """Members are cell indices."""
    facet_groups: list[Stratum]
    """Members are rows of vertex indices."""
    notices: list[str]


def serial_mesh(
    contents: Contents, regions: Sequence[str] | None, cell_dim: int | None, split: Pairs = ()
) -> SerialMesh:
    """Select, check and group the cells."""
    dim = cell_dim or max((block.type.shape.dim for block in contents.blocks), default=0)
    if not dim or not contents.blocks_of(dim):
        raise FeDDError(
            f"it holds no {f'{dim}D ' if dim else ''}cells. Generate the mesh before saving it "
            "and, in Gmsh, put its cells in a physical group."
        )
    if cell_dim is None:
        _refuse_bare_boundary(contents, dim)
    contents.groups += groups_from_fields(contents, dim, regions)
    cells = cells_from(contents, dim)
    mirrored = mirrored_cells(cells)
    oriented = np.where(mirrored[:, None], cells.corners[:, cells.shape.mirror], cells.corners)
    facets = facets_from(contents, cells, oriented)
    if cell_dim is None and not cells.fills_space:
        _question_possible_boundary(contents, dim, is_closed=not len(facets.exterior))

    cell_groups = strata_from(contents, cells.cells_of_element)
    facet_groups = strata_from(contents, facets.side_of_element)
    note_stray_facets(contents, dim, facets.side_of_element)
    apart = Apart(split, cell_groups, len(cells))
    contents.notices += contact_notices(cells, facets, cell_groups, apart)
    sides = facets.corners
    if (is_cut := apart(*facets.neighbours.T)).any():
        cells, oriented = parted(cells, oriented, facets, is_cut)
        sides, twin = (
            oriented[:, np.array(cells.shape.facets)].reshape(sides.shape),
            np.arange(len(sides)),
        )
        twin[facets.twins[is_cut]] = facets.twins[is_cut, ::-1]
        facet_groups = [
            replace(one, members=np.union1d(one.members, twin[one.members])) for one in facet_groups
        ]
    facet_groups = [replace(group, members=sides[group.members]) for group in facet_groups]
    return SerialMesh(cells, oriented, cell_groups, facet_groups, contents.notices)


def _refuse_bare_boundary(contents: Contents, dim: int) -> None:
    # A solid whose surface alone was meshed, and saved whole, is the usual way to get a shell.
    if (contents.geometry_dim or 0) > dim and (contents.only_groups_saved or dim == 1):
        raise FeDDError(f"only boundary cells were saved. {_boundary_remedy(dim)}")


def _question_possible_boundary(contents: Contents, dim: int, is_closed: bool) -> None:
    """MSH 2.2 does not record the geometry, so only the shape of the mesh gives a hint."""
    if not contents.only_groups_saved or contents.geometry_dim is not None:
        return
    if dim == 1 and is_closed:
        raise FeDDError(f"only boundary cells were saved. {_boundary_remedy(dim)}")
    if dim == 1 or is_closed:
        contents.notices.append(f"it may hold only boundary cells. {_boundary_remedy(dim)}")


def _boundary_remedy(dim: int) -> str:
    saved, missing = ("curve", "Surface") if dim == 1 else ("surface", "Volume")
    return (
        f"Gmsh saves only the elements of physical groups: add a Physical {missing} and mesh in "
        f"{dim + 1}D. To solve on the {saved} itself, pass cell_dim={dim}."
    )
