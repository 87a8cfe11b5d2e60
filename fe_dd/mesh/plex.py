"""Hands the mesh on rank 0 to PETSc, with its groups as labels."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.mesh.serial_mesh import SerialMesh
from fe_dd.mesh.shapes import HEXAHEDRON, TETRAHEDRON
from fe_dd.mesh.tags import CELL_LABEL, FACET_LABEL

# PETSc lists the base of a solid the other way round, so that it faces outwards.
_PETSC_ORDER = {TETRAHEDRON: [1, 0, 2, 3], HEXAHEDRON: [0, 3, 2, 1, 4, 5, 6, 7]}


def plex_from(serial: SerialMesh | None, comm: MPI.Comm) -> PETSc.DMPlex:
    """An undistributed DMPlex, whose points are the cells and then the vertices in their order."""
    if serial is None:
        dim, corner_count, space_dim = comm.bcast(None)
        corners, vertices = np.empty((0, corner_count)), np.empty((0, space_dim))
    else:
        shape = serial.cells.shape
        dim, corners, vertices = shape.dim, serial.oriented_corners, serial.cells.vertices
        corners = corners[:, _PETSC_ORDER.get(shape, slice(None))]
        comm.bcast((dim, corners.shape[1], vertices.shape[1]))
    corners = np.ascontiguousarray(corners, dtype=PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(dim, corners, vertices, comm=comm)
    plex.createLabel(CELL_LABEL)
    plex.createLabel(FACET_LABEL)
    if serial is not None:
        for group in serial.cell_groups:
            _mark(plex, CELL_LABEL, group.id, group.members)
        for group in serial.facet_groups:
            _mark(plex, FACET_LABEL, group.id, _facet_points(plex, group.members))
    return plex


def _facet_points(plex: PETSc.DMPlex, corners: NDArray) -> NDArray:
    vertices = (corners + plex.getDepthStratum(0)[0]).astype(PETSc.IntType)
    if vertices.shape[1] == 1:
        return vertices[:, 0]
    # petsc4py has no bulk look-up, but only the tagged facets come here.
    return np.unique([plex.getFullJoin(row)[0] for row in vertices])


def _mark(plex: PETSc.DMPlex, label: str, value: int, points: NDArray) -> None:
    stratum = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, stratum)
