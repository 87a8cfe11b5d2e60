import h5py
import numpy as np
import pytest
from firedrake import DirichletBC
from mesh.samples import (
    CUBE,
    POINTS,
    TRIANGLES,
    assert_measures,
    on_rank_zero,
    quadratic_sector_volume,
    sector,
    volume,
    write_gmsh,
)
from scipy.io import netcdf_file
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOIOSS import vtkIOSSWriter
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader

from fe_dd.errors import FeDDError, FeDDWarning
from fe_dd.mesh import read_mesh


def write_exodus(path, points, blocks, side_sets, hdf5=False, node_sets=(), cell_sets=()):
    """Blocks are (id, name, type, cells), side sets (id, name, elements, sides), counted from 1.

    Node sets are (id, name, nodes), and cell sets (id, name, elements).
    """
    variables = {
        f"coord{axis}": x for axis, x in zip("xyz", np.array(points, float).T, strict=False)
    }
    for kind, sets in (("eb", blocks), ("ss", side_sets), ("ns", node_sets), ("els", cell_sets)):
        if not sets:
            continue
        variables[f"{kind}_prop1"] = np.array([row[0] for row in sets], "i4")
        names = np.array([row[1].encode() for row in sets], "S33")
        variables[f"{kind}_names"] = names.view("S1").reshape(-1, 33)
    for index, (_, _, elements, sides) in enumerate(side_sets, 1):
        variables[f"elem_ss{index}"], variables[f"side_ss{index}"] = np.array(
            [elements, sides], "i4"
        )
    for index, (_, _, nodes) in enumerate(node_sets, 1):
        variables[f"node_ns{index}"] = np.array(nodes, "i4")
    for index, (_, _, elements) in enumerate(cell_sets, 1):
        variables[f"elem_els{index}"] = np.array(elements, "i4")
    labels = {f"connect{index}": block[2] for index, block in enumerate(blocks, 1)}
    variables |= {key: np.array(b[3], "i4") + 1 for key, b in zip(labels, blocks, strict=True)}
    if hdf5:
        with h5py.File(path, "w") as file:
            file.update(variables)
            for name, label in labels.items():
                file[name].attrs["elem_type"] = np.bytes_(label)
        return
    with netcdf_file(path, "w", version=2) as file:
        for name, values in variables.items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, values.dtype, axes)[:] = values
        for name, label in labels.items():
            file.variables[name].elem_type = label


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize(("dim", "shell_faces"), [(2, 0), (3, 0), (3, 2)])
def test_blocks_and_side_sets(folder, hdf5, dim, shell_faces):
    blocks = [(2, "cuivre é", "TRI3", TRIANGLES[:1]), (1, "", "tri", TRIANGLES[1:])]
    sides = [(1, "ends", [2, 3], np.add([3, 2], shell_faces)), (3, "", [1], [2 + shell_faces])]
    path = on_rank_zero(write_exodus, folder / "a.exo", POINTS[:, :dim], blocks, sides, hdf5)
    read = read_mesh(path)
    assert_measures(read, 2, {"cuivre é": 0.5, "1": 1.5}, {"ends": 2}, {"3": 1})
    assert read[1].cells == {"cuivre é": 2, "1": 1}


def test_the_sides_of_a_tetrahedron(folder):
    points = [(0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 3)]
    sides = [(side, "", [1], [side]) for side in range(1, 5)]
    write_exodus(folder / "a.e", points, [(1, "", "TETRA4", [range(4)])], sides)
    assert_measures(read_mesh(folder / "a.e"), 1, {"1": 1}, {"1": 1.5, "2": 3.5, "3": 3, "4": 1})


def test_the_sides_of_a_hexahedron(folder):
    sides = [(side, "", [1], [side]) for side in range(1, 7)]
    write_exodus(folder / "a.g", CUBE, [(1, "", "HEX8", [range(8)])], sides)
    mesh, _ = read_mesh(folder / "a.g")
    for side, (axis, value) in enumerate([(1, 0), (0, 1), (1, 1), (0, 0), (2, 0), (2, 1)], 1):
        nodes = DirichletBC(mesh.coordinates.function_space(), 0, side).nodes
        assert list(mesh.coordinates.dat.data_ro[nodes, axis]) == [value] * 4


@pytest.mark.parametrize(
    ("recombine", "incomplete", "writer_class"),
    [
        (0, 0, vtkIOSSWriter),
        (1, 0, vtkIOSSWriter),
        (1, 1, vtkIOSSWriter),
        (1, 1, vtkExodusIIWriter),
    ],
)
def test_curved_cells_written_by_the_exodus_library(folder, recombine, incomplete, writer_class):
    """The first writer puts the nodes of a hexahedron in Exodus's order, the second in VTK's."""
    script = sector(3, recombine).partition("Physical Surface")[0]
    source = write_gmsh(folder / "a.vtk", script, ElementOrder=2, SecondOrderIncomplete=incomplete)
    reader, writer = vtkUnstructuredGridReader(), writer_class()
    reader.SetFileName(str(source))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(folder / "a.exo"))
    writer.Write()
    assert volume(read_mesh(folder / "a.exo")[0]) == pytest.approx(quadratic_sector_volume())


@pytest.mark.parametrize("hdf5", [False, True])
def test_truncated(folder, hdf5):
    path = folder / "a.exo"
    write_exodus(path, POINTS, [(1, "", "TRI3", TRIANGLES)], [(1, "", [1], [1])], hdf5)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FeDDError, match="truncated"):
        read_mesh(path)


@pytest.mark.parametrize("hdf5", [False, True])
def test_node_sets_leave_the_ids_of_side_sets_alone(folder, hdf5):
    blocks, sides = [(1, "", "TRI3", TRIANGLES)], [(1, "", [2], [3]), (2, "right", [3], [2])]
    nodes = [(1, "", [1, 2, 3]), (2, "right", [3, 6]), (3, "top", [4, 5]), (4, "", [1])]
    write_exodus(folder / "a.e", POINTS[:, :2], blocks, sides, hdf5, nodes)
    read = read_mesh(folder / "a.e")
    assert_measures(read, 2, {"1": 2}, {"1": 1, "right": 1, "1 (4)": 2, "top": 1})
    assert read[1].facets == {"1": 1, "right": 2, "1 (4)": 4, "top": 3}


def test_element_sets(folder):
    blocks = [(1, "", "TRI3", TRIANGLES)]
    write_exodus(folder / "a.e", POINTS, blocks, [], cell_sets=[(1, "heater", [2, 3, 4])])
    assert_measures(read_mesh(folder / "a.e"), 2, {"1": 2, "heater": 1.5})


def test_side_1_of_a_triangle_in_3d_is_its_face(folder):
    blocks = [(1, "sheet", "TRI3", TRIANGLES)]
    sides = [(5, "lit", [2, 4], [1, 1]), (6, "left", [2], [5])]
    for used, facets in ((1, {}), (2, {"left": 1})):
        write_exodus(folder / "a.e", POINTS, blocks, sides[:used])
        assert_measures(read_mesh(folder / "a.e"), 2, {"sheet": 2, "lit": 1}, facets)
    write_exodus(folder / "a.e", POINTS, blocks, [(5, "floor", [1, 3], [1, 1])])
    # These sides may be faces or edges, so the set gives both groups.
    assert_measures(read_mesh(folder / "a.e"), 2, {"sheet": 2, "floor": 1}, {"floor": 2})


@pytest.mark.parametrize(
    ("kind", "nodes", "total", "areas"),
    [
        ("WEDGE6", [0, 1, 3, 4, 5, 7], 3, [3, 3 * 5**0.5, 6, 1, 1]),
        ("PYRAMID", range(5), 2, [1.5, 10**0.5, 13**0.5 / 2, 3, 2]),
    ],
)
def test_the_sides_of_wedges_and_pyramids(folder, kind, nodes, total, areas):
    sides = [(side, "", [1], [side]) for side in range(1, 6)]
    write_exodus(folder / "a.e", np.multiply(CUBE, [1, 2, 3]), [(1, "", kind, [nodes])], sides)
    with pytest.warns(FeDDWarning, match="split"):
        read = read_mesh(folder / "a.e")
    assert_measures(read, total, {"1": total}, dict(zip("12345", areas, strict=True)))
