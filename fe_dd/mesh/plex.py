"""Builds a PETSc DMPlex from the mesh on rank 0, with the groups and seams as labels."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.indexing import joined
from fe_dd.mesh.plex_edges import with_copied_edges
from fe_dd.mesh.serial_mesh import SerialMesh
from fe_dd.mesh.shapes import HEXAHEDRON, SHAPES, TETRAHEDRON
from fe_dd.mesh.tags import CELL_LABEL, FACET_LABEL

# PETSc lists the corners of a solid's base in reverse order, so that its normal points outwards.
_PETSC_ORDER = {TETRAHEDRON: [1, 0, 2, 3], HEXAHEDRON: [0, 3, 2, 1, 4, 5, 6, 7]}


def plex_from(serial: SerialMesh | None, comm: MPI.Comm) -> PETSc.DMPlex:
    """Return an undistributed DMPlex. Collective; `serial` is None except on rank 0.

    The first points of the DMPlex are the cells and then the vertices, both in their serial order.
    """
    cells = serial.cells if serial else None
    outline = None
    if serial and cells:
        needs = sorted({seam.needs for seam in serial.seams})
        flags = cells.is_periodic, cells.edge_copies is not None
        outline = cells.shape.name, cells.vertices.shape[1], needs, flags
    shape_name, space_dim, needs, (is_periodic, has_copies) = comm.bcast(outline)
    shape = SHAPES[shape_name]
    oriented = cells.oriented if cells else np.empty((0, len(shape.corners)), int)
    corners = np.ascontiguousarray(oriented[:, _PETSC_ORDER.get(shape, slice(None))], PETSc.IntType)
    vertices = cells.vertices if cells else np.empty((0, space_dim))
    plex = plain = PETSc.DMPlex().createFromCellList(shape.dim, corners, vertices, comm=comm)
    if has_copies:
        copies = cells.edge_copies if cells else np.empty((0, len(shape.edges)))
        plex = with_copied_edges(plain, shape, oriented, np.asarray(copies))
    if is_periodic:
        _localize(plex, cells, corners)
    for label in (CELL_LABEL, FACET_LABEL, *needs):
        plex.createLabel(label)
    if serial is not None:
        # Labels follow the cells into submeshes, refined meshes and checkpoints.
        for number, seam in enumerate(serial.seams):
            for side, members in enumerate(seam.sides):
                _mark(plex, seam.needs, 2 * number + side, np.unique(members))
        for group in serial.cell_groups:
            _mark(plex, CELL_LABEL, group.id, group.members)
        for group in serial.facet_groups:
            owners, local = np.divmod(group.members, len(shape.facets))
            points = _facet_points(plain, oriented[owners[:, None], np.array(shape.facets)[local]])
            if has_copies:
                pairs = zip(owners, points, strict=True)
                points = joined(plex.getCone(c)[plain.getCone(c) == point] for c, point in pairs)
            _mark(plex, FACET_LABEL, group.id, np.unique(points))
    return plex


def _localize(plex: PETSc.DMPlex, cells: SerialCells | None, corners: NDArray) -> None:
    """Give each cell its own copy of its coordinates, which is how PETSc stores a periodic mesh."""
    dim, points = plex.getCoordinateDim(), np.empty(0)
    if cells is not None:
        order = (corners[:, :, None] == cells.corners[:, None, :]).argmax(axis=2)
        own = cells.nodes(slice(None))[:, cells.type.corners]
        points = np.take_along_axis(own, order[:, :, None], axis=1)
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, dim)
    section.setChart(0, len(corners))
    size = corners.shape[1] * dim
    for cell in range(len(corners)):
        section.setDof(cell, size)
        section.setFieldDof(cell, 0, size)
    section.setUp()
    values = PETSc.Vec().createSeq(points.size, bsize=dim, comm=PETSc.COMM_SELF)
    values.array[:] = points.ravel()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(dim, section)
    plex.setCellCoordinatesLocal(values)


def _facet_points(plex: PETSc.DMPlex, corners: NDArray) -> NDArray:
    """Return the DMPlex point of each facet, given as a row of vertices."""
    vertices = (corners + plex.getDepthStratum(0)[0]).astype(PETSc.IntType)
    if vertices.shape[1] == 1:
        return vertices[:, 0]
    # petsc4py has no vectorised look-up, but this loop covers only the tagged facets.
    return np.array([plex.getFullJoin(row)[0] for row in vertices])


def _mark(plex: PETSc.DMPlex, label: str, value: int, points: NDArray) -> None:
    stratum = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, stratum)
