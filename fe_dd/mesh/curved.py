"""Gives a distributed straight-sided mesh the high-order coordinates that rank 0 has read."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.cells import SerialCells
from fe_dd.mesh.element_type import ElementType, lagrange
from fe_dd.mesh.indexing import split_by
from fe_dd.mesh.shapes import SHAPES


def curved_mesh(
    straight: fd.MeshGeometry, degree: int, cells: SerialCells | None
) -> fd.MeshGeometry:
    """Return a curved mesh with the topology and the labels of `straight`.

    The call is collective, and `cells` is None except on rank 0.
    """
    cell_type = lagrange(SHAPES[straight.ufl_cell().cellname], degree)
    nodes, corner_order = _local_cells(straight, cells)
    # A periodic mesh has discontinuous coordinates, since a merged node has several positions.
    is_periodic = straight.coordinates.ufl_element().sobolev_space.name != "H1"
    family, variant = ("DG", "equispaced") if is_periodic else ("Lagrange", None)
    space = fd.VectorFunctionSpace(straight, family, degree, variant=variant)
    coordinates = fd.Function(space, name=f"{straight.name}_coordinates")
    dof_positions = space.finat_element.dual_basis[1].points
    firedrake_corners = np.array(space.finat_element.cell.get_vertices())
    corner_weights = ElementType(cell_type.shape, firedrake_corners).basis(dof_positions)

    # Firedrake reorders the corners of each cell. There are at most 48 different orders, so the
    # cells that have the same order are interpolated together.
    dofs = space.cell_node_map().values_with_halo
    values = coordinates.dat.data_with_halos.reshape(-1, straight.geometric_dimension)
    file_corners = lagrange(cell_type.shape, 1).positions
    case = corner_order @ len(file_corners) ** np.arange(len(file_corners))
    for _, alike in split_by(case, np.arange(len(case))):
        positions = corner_weights @ file_corners[corner_order[alike[0]]]
        values[dofs[alike]] = cell_type.basis(positions) @ nodes[alike]
    # Cells agree on a shared node only to round-off, so the halos must take the owner's value.
    coordinates.dat.halo_valid = False
    return fd.Mesh(coordinates, name=straight.name)


def _local_cells(straight: fd.MeshGeometry, cells: SerialCells | None) -> tuple[NDArray, NDArray]:
    """Fetch from rank 0 the node coordinates and the corner order of this rank's cells.

    The corner order gives, for each corner in Firedrake's order, its index in the file's order.
    """
    closure = straight.cell_closure
    origin = _serial_points(straight)
    corners = origin[closure[:, : straight.ufl_cell().num_vertices]]
    requests = straight.comm.gather((origin[closure[:, -1]], corners))
    replies = None
    if cells is not None and cells.cell_nodes is not None:
        replies = []
        for chosen, points in requests:
            matches = (points - len(cells))[:, :, None] == cells.corners[chosen][:, None, :]
            replies.append((cells.cell_nodes[chosen], matches.argmax(axis=2)))
    return straight.comm.scatter(replies)


def _serial_points(mesh: fd.MeshGeometry) -> NDArray:
    """Return the number that each local DMPlex point had on rank 0 before distribution."""
    origin = np.arange(mesh.topology_dm.getChart()[1])
    if mesh.sfBC:
        _, local, remote = mesh.sfBC.getGraph()
        origin[local] = np.reshape(remote, (-1, 2))[:, 1]
    return origin
