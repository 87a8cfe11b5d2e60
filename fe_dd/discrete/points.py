"""Evaluates functions and expressions at points."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd._internals.firedrake import interpolation
from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.assembly.caching import Input
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere, reduced, warn
from fe_dd.mesh.cells import point_text
from fe_dd.problem.layout import by_mesh, is_real, space_of_shape

# Distances from the mesh in units of the cell size, beyond which a point is moved to the boundary,
# gets a warning, or is refused. The last two allow for a curved wall with straight facets.
_ROUND_OFF, _WARNING_DISTANCE, _MAX_DISTANCE = 1e-8, 0.01, 0.1
# A point's height above a surface mesh counts less, since flat cells only approximate the surface.
_HEIGHT_WEIGHT = 0.1
_BISECTIONS = 30


class Points:
    """Named points at which fields are evaluated.

    The points stay fixed in space if the mesh moves. A field's value is NaN at a point that lies
    outside the field's mesh. If a `mesh` is given, the fields may be any expressions on it.
    """

    def __init__(
        self, points: Mapping[str, Any], fields: Sequence, mesh: fd.MeshGeometry | None = None
    ) -> None:
        groups = {mesh: list(fields)} if mesh else by_mesh(fields)
        dimension = (first := next(iter(groups))).geometric_dimension
        for name, point in points.items():
            is_numeric = np.asarray(point).dtype.kind in "iuf" and np.isfinite(point).all()
            if np.size(point) != dimension or not is_numeric:
                raise FeDDError(f"The point {name!r} needs {dimension} coordinates, not {point!r}.")
        places = np.array([np.ravel(point) for point in points.values()], dtype=float)
        self._fields, self._clouds = fields, [_Cloud(places, *one) for one in groups.items()]
        self.places = self._clouds[0].moved  # each of them lies in the first mesh
        distances = np.min([cloud.distances for cloud in self._clouds], axis=0)
        for (name, point), distance in zip(points.items(), distances, strict=True):
            point = point_text(np.ravel(point))
            if distance > _MAX_DISTANCE:
                low, high = map(point_text, Cells(first).bounds)
                raise FeDDError(
                    f"The point {name!r} at {point} lies outside the mesh, whose coordinates range "
                    f"from {low} to {high}."
                )
            if distance > _WARNING_DISTANCE:
                warn(
                    f"The point {name!r} at {point} lies outside the mesh, by {distance:.0%} of "
                    "a cell. It records a point on the boundary nearby."
                )

    def values(self) -> NDArray:
        """Return the values of all components, with one row for each point. Collective."""
        found = {field: values for cloud in self._clouds for field, values in cloud.values()}
        nearest = np.min([cloud.distances for cloud in self._clouds], axis=0)
        reach = np.minimum(nearest + _WARNING_DISTANCE, _MAX_DISTANCE)
        for cloud in self._clouds:
            for field in cloud.fields:
                found[field][cloud.distances > reach] = np.nan
        return np.hstack([found[field] for field in self._fields])


class _Cloud:
    """The points as a `VertexOnlyMesh` in one mesh.

    `distances` holds how far each point lies outside that mesh, in units of the cell size.
    """

    def __init__(self, places: NDArray, mesh: fd.MeshGeometry, fields: list) -> None:
        self._places, self.fields, self._mesh = places, fields, mesh
        self._geometry = Input(self._mesh.coordinates)
        self._locate()

    def values(self) -> Iterator[tuple[fd.Function, NDArray]]:
        comm = self._mesh.comm
        if anywhere(comm, self._geometry.has_changed()):
            self._geometry.accept()
            self._locate()
        for field, reader in zip(self.fields, self._readers, strict=True):
            values = np.zeros((len(self._places), math.prod(field.ufl_shape)))
            if reader:
                found = reader().dat.data_ro
                values[self._owned] = found.reshape(len(found), values.shape[1])
            yield field, reduced(comm, values) if reader else values + field.dat.data_ro

    def _locate(self) -> None:
        distances = self._distances(self._places)
        self.moved = places = self._moved_inside(
            self._places, (distances <= _MAX_DISTANCE) & (distances > _ROUND_OFF)
        )
        cloud = fd.VertexOnlyMesh(self._mesh, places, missing_points_behaviour="ignore")
        numbers = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
        numbers.dat.data_wo[:] = np.arange(len(numbers.dat.data_ro))
        numbers = fd.assemble(fd.interpolate(numbers, fd.FunctionSpace(cloud, "DG", 0)))
        self._owned = numbers.dat.data_ro.astype(int)
        self.distances = distances + _HEIGHT_WEIGHT * self._heights(cloud, places)
        self._readers = [
            None if isinstance(one, fd.Function) and is_real(one) else _reader(one, cloud)
            for one in self.fields
        ]

    def _heights(self, cloud: fd.MeshGeometry, places: NDArray) -> NDArray | float:
        """Return each point's distance from a surface or curve mesh, in units of the cell size.

        Firedrake projects the points onto such a mesh, and ignores this distance.
        """
        mesh, found = self._mesh, np.zeros(len(places))
        if mesh.geometric_dimension == mesh.topological_dimension:
            return 0.0
        cells = Cells(mesh)
        projections, sizes = (
            _reader(one, cloud)().dat.data_ro
            for one in (mesh.coordinates, cells.cell_function(cells.diameters))
        )
        found[self._owned] = np.linalg.norm(projections - places[self._owned], axis=1) / sizes
        return reduced(mesh.comm, found)

    def _distances(self, places: NDArray) -> NDArray:
        cells, _, distances = self._mesh.locate_cells_ref_coords_and_dists(places)
        return reduced(self._mesh.comm, np.where(cells < 0, np.inf, distances), MPI.MIN)

    def _moved_inside(self, places: NDArray, is_outside: NDArray) -> NDArray:
        """Move points that lie just outside the mesh onto its boundary.

        Each point moves towards the nearest cell centre, and bisection finds the boundary.
        """
        if not is_outside.any():
            return places
        centres, inner, outer = Cells(self._mesh).centres, places.copy(), places.copy()
        for index in np.flatnonzero(is_outside):
            gaps = np.linalg.norm(centres - places[index], axis=1)
            mine = [(gaps[k], centres[k].tolist()) for k in np.argsort(gaps)[:1]]
            inner[index] = min(self._mesh.comm.allreduce(mine))[1]
        for _ in range(_BISECTIONS):
            is_in = (self._distances(middle := (inner + outer) / 2) <= _ROUND_OFF)[:, None]
            inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
        return inner


def _reader(field: fd.Function, cloud: fd.MeshGeometry) -> Callable[[], fd.Function]:
    """Return a function that interpolates the current values of `field` at the points."""
    return interpolation(field, space_of_shape(fd.FunctionSpace(cloud, "DG", 0), field.ufl_shape))
