"""`read_mesh`: rank 0 reads and checks a file, and Firedrake distributes the mesh."""

import math
import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.linalg.parallel import warn
from fe_dd.mesh.curved import curved_mesh
from fe_dd.mesh.formats import read_contents
from fe_dd.mesh.plex import plex_from
from fe_dd.mesh.serial_mesh import SerialMesh, serial_mesh
from fe_dd.mesh.splitting import Pairs
from fe_dd.mesh.tags import Tags, remember_names, tags_of


def read_mesh(
    path: str | os.PathLike[str],
    *,
    regions: str | Sequence[str] | None = None,
    size: float | None = None,
    cell_dim: int | None = None,
    split: Pairs = (),
    name: str = fd.DEFAULT_MESH_NAME,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> tuple[fd.MeshGeometry, Tags]:
    """Read a mesh file with its named groups of cells and facets. Collective.

    Parameters
    ----------
    path
        A Gmsh (``.msh``, ``.geo``), VTK (``.vtu``, ``.vtk``), XDMF, Abaqus (``.inp``), MED or
        Exodus file. Only rank 0 opens it.
    regions
        For VTK and XDMF, the integer cell field that holds the region numbers. It is needed only
        if there are several candidates. Give two names if the facets have a field of their own,
        or ``()`` for no groups.
    size
        For ``.geo``, the largest cell size. The script also receives it as the variable ``size``.
    cell_dim
        The dimension of the cells, by default the highest in the file. Give it to read a curve
        or surface that would be taken for the boundary of a mesh whose cells were not saved.
    split
        Pairs of cell groups, by name or id, that are to share no nodes, so that a `Contact` can
        join them. A pair that is apart in the file gets no warning.
    name
        The name of the Firedrake mesh.
    comm
        The communicator to distribute the mesh over.

    Returns
    -------
    mesh : firedrake.MeshGeometry
        Curved cells give it coordinates of their degree.
    tags : Tags
        ``tags.cells`` and ``tags.facets`` map each group's name to its id.

    Raises
    ------
    FeDDError
        On every rank, if the file cannot be read or its cells cannot be used.

    Examples
    --------
    >>> mesh, tags = read_mesh("meshes/annulus.msh")
    >>> area = assemble(1 * dx(tags.cells["inner_ring"], domain=mesh))
    """
    serial, summary = None, None
    with shared_errors(comm):
        _check_arguments(path, regions, size, cell_dim)
        split = _checked_pairs(split)
        if comm.rank == 0:
            fields = [regions] if isinstance(regions, str) else regions
            serial = _read_serial(Path(path).expanduser(), fields, size, cell_dim, split)
            summary = (
                serial.notices,
                serial.cells.type.degree,
                {group.name: group.id for group in serial.cell_groups},
                {group.name: group.id for group in serial.facet_groups},
            )
    notices, degree, cell_ids, facet_ids = comm.bcast(summary)
    for notice in notices:
        warn(f"Mesh {os.fspath(path)}: {notice}")

    plex = plex_from(serial, comm)
    plex.setName(f"{name}_topology")
    mesh = fd.Mesh(plex, name=name, comm=comm)
    if degree > 1:
        mesh = curved_mesh(mesh, degree, serial.cells if serial else None)
    remember_names(mesh, cell_ids, facet_ids)
    return mesh, tags_of(mesh)


def _check_arguments(path: object, regions: object, size: object, cell_dim: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise FeDDError(f"read_mesh takes the path of a mesh file, not {path!r}.")
    if regions is not None and not isinstance(regions, Sequence):
        raise FeDDError(f"regions must be the name of a cell field, not {regions!r}.")
    if size is not None and not (isinstance(size, Real) and 0 < float(size) < math.inf):
        raise FeDDError(f"size must be a positive number, not {size!r}.")
    if cell_dim not in (None, 1, 2, 3):
        raise FeDDError(f"cell_dim must be 1, 2 or 3, not {cell_dim!r}.")


def _checked_pairs(split: Any) -> Pairs:
    pairs: list[Any] = (
        list(split) if isinstance(split, Iterable) else [] if split is None else [split]
    )
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise FeDDError(f'split must be a list of pairs, such as [("chip", "lid")], not {split!r}.')
    return [tuple(pair) for pair in pairs]


def _read_serial(
    path: Path,
    regions: Sequence[str] | None,
    size: float | None,
    cell_dim: int | None,
    split: Pairs,
) -> SerialMesh:
    try:
        return serial_mesh(read_contents(path, size, cell_dim), regions, cell_dim, split)
    except FeDDError as error:
        raise FeDDError(f"Cannot read the mesh {path}: {error}") from error.__cause__
