"""Copies the mesh of a VTK file into plain arrays, in a child process."""

import re
import sys
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import VTK_EMPTY_CELL
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkStaticCleanUnstructuredGrid
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

_READERS = {
    "vtk": vtkDataSetReader,
    "vtu": vtkXMLUnstructuredGridReader,
    "pvtu": vtkXMLPUnstructuredGridReader,
}


def read_grid(source: str) -> Any:
    """Return the file as one unstructured grid, or exit with VTK's error message."""
    # VTK reports a damaged file only in its log, and returns the part that it could read.
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    extension = source.rpartition(".")[2]
    reader, is_legacy = _READERS[extension](), extension == "vtk"
    if is_legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(source)
    reader.Update()
    for complaint in log.GetOutput().strip().split("\n\n"):
        if re.search("error|unexpected", complaint, re.IGNORECASE):
            message = re.sub(r"^\w+ \(0x\w+\): ", "", complaint.partition("\n")[2])
            sys.exit(" ".join((message or complaint).split()))
    grid = reader.GetOutput()
    if grid is None or not grid.GetNumberOfCells():
        sys.exit("it found no cells")
    if not is_legacy and reader.GetNumberOfPieces() > 1:
        converter = vtkStaticCleanUnstructuredGrid()  # pieces repeat the points that they share
    elif not grid.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
    else:
        return grid
    converter.SetInputData(grid)
    converter.Update()
    return converter.GetOutput()


def cell_types(grid: Any) -> Any:
    """Return the array of cell types, in any version of VTK.

    Newer versions renamed GetCellTypesArray to GetCellTypes, which needs an argument in older ones.
    """
    try:
        return grid.GetCellTypes()
    except TypeError:
        return grid.GetCellTypesArray()


def read(source: str) -> tuple[Any, list[Any], dict[str, Any]]:
    """Return the points, the cells by type and size, and the scalar cell fields.

    Cells come as their type code, the parametric positions of their nodes, their numbers and nodes.
    """
    grid = read_grid(source)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    codes, sizes, blocks = vtk_to_numpy(cell_types(grid)), np.diff(offsets), []
    for code in np.unique(codes[codes != VTK_EMPTY_CELL]).tolist():
        for size in np.unique(sizes[codes == code]):
            cells = np.flatnonzero((codes == code) & (sizes == size))
            positions = np.array(grid.GetCell(cells[0]).GetParametricCoords() or ())
            nodes = connectivity[offsets[cells, None] + np.arange(size)]
            blocks.append((code, positions, cells, nodes))
    data = grid.GetCellData()
    fields = {
        str(field.GetName()): vtk_to_numpy(field)
        for field in map(data.GetArray, range(data.GetNumberOfArrays()))
        if field is not None and field.GetNumberOfComponents() == 1 and not field.IsA("vtkBitArray")
    }
    return vtk_to_numpy(grid.GetPoints().GetData()), blocks, fields
