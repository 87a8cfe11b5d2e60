"""`read_mesh`: rank 0 reads and checks a file, and Firedrake distributes the mesh."""

import os
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from fe_dd.errors import FeDDError
from fe_dd.linalg.failures import shared_errors
from fe_dd.linalg.parallel import warn
from fe_dd.mesh.curved import curved_mesh
from fe_dd.mesh.formats import read_contents
from fe_dd.mesh.options import Options, Pairs
from fe_dd.mesh.plex import plex_from
from fe_dd.mesh.serial_mesh import Report, SerialMesh, serial_mesh
from fe_dd.mesh.tags import Tags, remember_names, tags_of


def read_mesh(
    path: str | os.PathLike[str],
    *,
    regions: str | Sequence[str] | None = None,
    size: float | None = None,
    cell_dim: int | None = None,
    split: Pairs = (),
    periodic: bool | None = None,
    part: str | None = None,
    straight: bool = False,
    name: str = fd.DEFAULT_MESH_NAME,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> tuple[fd.MeshGeometry, Tags]:
    """Read a mesh file with its named groups of cells and facets. Collective.

    Parameters
    ----------
    path
        A Gmsh, VTK, XDMF, Abaqus, CalculiX, MED, Exodus or UNV file, or any other that meshio
        reads. Its content tells the format where the extension misleads. Only rank 0 opens it.
    regions
        For VTK, XDMF and the like, the integer cell field that holds the region numbers. It is
        needed only if there are several candidates. Give two names if the facets have a field of
        their own, or ``()`` for no groups.
    size
        For ``.geo``, the largest cell size. The script also receives it as the variable ``size``.
    cell_dim
        The dimension of the cells, by default the highest in the file. Give it to read a curve
        or surface that would be taken for the boundary of a mesh whose cells were not saved.
    split
        Pairs of cell groups, by name or id, that are to share no nodes, so that a `Contact` can
        join them. A pair that is apart in the file gets no warning.
    periodic
        True joins the boundaries that the file pairs, and False leaves them apart. By default
        they stay apart, with a warning.
    part
        The name of one of the file's meshes: a MED mesh, an XDMF grid, an SU2 zone, or an Abaqus
        instance or part.
    straight
        Whether to drop the curvature of the cells, as when some of them are tangled.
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
    with shared_errors(comm):
        options = Options(regions, size, cell_dim, split, periodic, part, straight)
    mesh, _ = reported_mesh(path, options, name, comm)
    return mesh, tags_of(mesh)


def reported_mesh(
    path: str | os.PathLike[str],
    options: Options,
    name: str = fd.DEFAULT_MESH_NAME,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> tuple[fd.MeshGeometry, Report]:
    """The mesh, and what reading has made of the file. Collective."""
    serial, summary = None, None
    with shared_errors(comm):
        if not isinstance(path, str | os.PathLike):
            raise FeDDError(f"read_mesh takes the path of a mesh file, not {path!r}.")
        if comm.rank == 0:
            serial = read_serial(Path(path).expanduser(), options)
            summary = (
                serial.report,
                serial.cells.type.degree,
                {group.name: group.id for group in serial.cell_groups},
                {group.name: group.id for group in serial.facet_groups},
            )
    report, degree, cell_ids, facet_ids = comm.bcast(summary)
    for notice in dict.fromkeys(report.notices):
        warn(f"Mesh {os.fspath(path)}: {notice}")

    plex = plex_from(serial, comm)
    plex.setName(f"{name}_topology")
    mesh = fd.Mesh(plex, name=name, comm=comm)
    if degree > 1:
        mesh = curved_mesh(mesh, degree, serial.cells if serial else None)
    remember_names(mesh, cell_ids, facet_ids, report.idle_node_sets)
    return mesh, report


def read_serial(path: Path, options: Options) -> SerialMesh:
    try:
        return serial_mesh(read_contents(path, options), options)
    except FeDDError as error:
        raise FeDDError(f"Cannot read the mesh {path}: {error}") from error.__cause__
