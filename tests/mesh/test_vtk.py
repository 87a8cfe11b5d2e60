import re

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, UnitSquareMesh, VTKFile
from mesh.samples import (
    PLATE,
    POINTS,
    TRIANGLES,
    assert_measures,
    boundary,
    on_rank_zero,
    volume,
    write_gmsh,
    write_meshio,
    write_text,
)
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from fe_dd.errors import FeDDError, FeDDWarning
from fe_dd.mesh import read_mesh


def write_with_vtk(path, cell_type, order=1, **settings):
    """A 2 x 1 (x 1) box whose halves are regions 0 and 5."""
    source = vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    source.SetOutputPrecision(1)
    source.Update()
    grid = source.GetOutput()
    starts = [grid.GetCell(i).GetBounds()[0] for i in range(grid.GetNumberOfCells())]
    field = numpy_to_vtk(5 * (np.array(starts) > 0.9).astype(np.int32))
    field.SetName("my zone")
    grid.GetCellData().AddArray(field)
    writer = (
        vtkUnstructuredGridWriter() if path.suffix == ".vtk" else vtkXMLUnstructuredGridWriter()
    )
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("appended.vtu", {}),
        ("raw.vtu", {"EncodeAppendedData": 0, "CompressorType": 2}),
        ("text.vtk", {"FileVersion": 42}),
        ("binary.vtk", {"FileVersion": 51, "FileType": 2}),
    ],
)
def test_as_paraview_writes_it(folder, name, settings):
    path = on_rank_zero(write_with_vtk, folder / name, 10, **settings)
    assert_measures(read_mesh(path), 2, {"0": 1, "5": 1})


@pytest.mark.parametrize(("cell_type", "order"), [(69, 4), (72, 2), (71, 4)])
def test_lagrange_cells(folder, cell_type, order):
    mesh, tags = read_mesh(on_rank_zero(write_with_vtk, folder / "a.vtu", cell_type, order))
    assert mesh.coordinates.ufl_element().degree() == order
    assert volume(mesh) == pytest.approx(2, rel=1e-6)
    assert tags.cells == {"0": 0, "5": 5}


def test_pieces_are_joined(folder):
    def piece(cells):
        path = folder / "piece.vtu"
        write_meshio(path, POINTS, [("triangle", cells)], {"binary": False})
        return "<Piece" + path.read_text().partition("<Piece")[2].partition("</Unstr")[0]

    grid = f"<UnstructuredGrid>{piece(TRIANGLES[:2])}{piece(TRIANGLES[2:])}</UnstructuredGrid>"
    text = f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>'
    mesh, _ = read_mesh(write_text(folder / "a.vtu", text))
    assert (mesh.num_cells(), mesh.num_vertices()) == (4, 6)


@pytest.mark.parametrize(("cell_type", "order"), [(13, 1), (14, 1), (26, 2), (27, 2), (73, 3)])
def test_wedges_and_pyramids(folder, cell_type, order):
    with pytest.warns(FeDDWarning, match="split into tetrahedra"):
        read = read_mesh(on_rank_zero(write_with_vtk, folder / "a.vtu", cell_type, order))
    assert_measures(read, 2, {"0": 1, "5": 1}, rel=1e-6)


def test_polyhedra_are_refused(folder):
    with pytest.raises(FeDDError, match="polyhedra"):
        read_mesh(on_rank_zero(write_with_vtk, folder / "a.vtu", 15))


def test_the_pieces_of_a_parallel_run(folder):
    for index, cells in enumerate([[0, 1, 2], [1, 2, 3]]):  # each has a ghost of the other's
        zones = {"zone": [np.array(cells, "i4") // 2]}
        write_meshio(
            folder / f"{index}.vtu", POINTS, [("triangle", TRIANGLES[cells])], cell_data=zones
        )
    text = """<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1">
    <PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>
    <PCellData><PDataArray type="Int32" Name="zone"/></PCellData>
    <Piece Source="0.vtu"/><Piece Source="C:\\run\\1.vtu"/></PUnstructuredGrid></VTKFile>"""
    mesh, tags = read_mesh(write_text(folder / "a.pvtu", text, "utf-16"))
    assert_measures((mesh, tags), 2, {"0": 1, "1": 1})
    assert boundary(mesh) == pytest.approx(6)
    with pytest.raises(FeDDError, match=r"2\.vtu is missing"):
        read_mesh(write_text(folder / "b.pvtu", text.replace("0.vtu", "2.vtu")))


def test_a_collection_names_the_file_to_read_instead(folder):
    VTKFile(folder / "run.pvd").write(Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)))
    with pytest.raises(FeDDError, match=r"ParaView collection.*\.vtu or \.pvtu") as error:
        read_mesh(folder / "run.pvd")
    mesh, _ = read_mesh(re.search(r"such as (.*)\.$", str(error.value))[1])
    assert (volume(mesh), boundary(mesh)) == pytest.approx((1, 4))


@pytest.mark.parametrize("name", ["a.pvd", "a.vtu"])
def test_an_empty_collection(folder, name):
    path = write_text(folder / name, '<VTKFile type="Collection"><Collection/></VTKFile>')
    with pytest.raises(FeDDError, match=r"ParaView collection.*instead\.$"):
        read_mesh(path)


def test_gmsh_writes_cell_and_facet_groups_into_one_field(folder):
    script = (
        PLATE + "Physical Surface(1) = {1}; Physical Surface(2) = {2}; Physical Curve(1) = {6};"
    )
    assert_measures(read_mesh(write_gmsh(folder / "a.vtk", script)), 3, {"1": 1, "2": 2}, {"1": 1})


def test_a_tilted_surface(folder):
    tilted = POINTS + np.outer(POINTS[:, 1], [0, 0, 1])
    fields = {"MaterialIDs": [[0, 0, 0, 1]], "other": [[1, 2, 3, 4]]}
    path = write_meshio(folder / "a.vtu", tilted, [("triangle", TRIANGLES)], cell_data=fields)
    assert_measures(read_mesh(path), 2 * 2**0.5, {"0": 1.5 * 2**0.5, "1": 0.5 * 2**0.5})


def test_legacy_polygons_from_windows(folder):
    text = """# vtk DataFile Version 3.0\nplate\nASCII\nDATASET POLYDATA\nPOINTS 4 float
0 0 0 2 0 0 2 1 0 0 1 0\nPOLYGONS 2 8\n3 0 1 2\n3 0 2 3
CELL_DATA 2\nSCALARS part int\nLOOKUP_TABLE default\n1 2\n"""
    path = write_text(folder / "A.VTK", text.replace("\n", "\r\n"), "utf-8-sig")
    assert_measures(read_mesh(path), 2, {"1": 1, "2": 1})
