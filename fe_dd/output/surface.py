"""The visible surface of a VTK grid, as arrays for drawing."""

from typing import Any

from numpy.typing import NDArray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkTriangleFilter
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

_HALVINGS = 3  # how often a curved cell is subdivided


class Surface:
    """The triangles or segments that show the grid of a VTK reader or filter.

    Attributes
    ----------
    points, cells
        The coordinates, and a row of indices into them for each triangle or segment.
    """

    def __init__(self, source: Any) -> None:
        skin, triangles = vtkDataSetSurfaceFilter(), vtkTriangleFilter()
        skin.SetInputConnection(source.GetOutputPort())
        skin.SetNonlinearSubdivisionLevel(_HALVINGS)
        triangles.SetInputConnection(skin.GetOutputPort())
        triangles.Update()
        self._grid = grid = triangles.GetOutput()
        cells = grid.GetPolys() if grid.GetNumberOfPolys() else grid.GetLines()
        self.points = vtk_to_numpy(grid.GetPoints().GetData())
        self.cells = vtk_to_numpy(cells.GetConnectivityArray()).reshape(
            cells.GetNumberOfCells(), -1
        )

    def is_cell_data(self, name: str) -> bool:
        return bool(self._grid.GetCellData().HasArray(name))

    def array(self, name: str) -> NDArray:
        """Return the values of a field, on the cells or on the points."""
        data = self._grid.GetCellData() if self.is_cell_data(name) else self._grid.GetPointData()
        return vtk_to_numpy(data.GetArray(name))
