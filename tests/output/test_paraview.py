import numpy as np
import pytest
from firedrake import *
from support import CHECKOUT, Heat, frames, point_data, unstructured
from vtkmodules.util.numpy_support import vtk_to_numpy

import fe_dd as dd
from fe_dd.output.paraview import Series


def points(grid):
    return vtk_to_numpy(grid.GetPoints().GetData())


@pytest.mark.parallel([1, 2])
def test_vtk_reads_back_times_values_labels_and_weights(folder):
    heat = Heat(unstructured(2, 1 / 16), g=1.0)
    stepper = heat.stepper(dd.DouglasKim(), dd.Decomposition.from_tags(heat.mesh), dt=0.004)
    snapshots = {}

    def remember(t):
        snapshots[t] = np.vstack(
            COMM_WORLD.allgather(np.c_[heat.mesh.coordinates.dat.data_ro, heat.u.dat.data_ro])
        )

    remember(0.0)
    path = folder / "new folder" / "heat.pvd"
    stepper.run(0.018, output=path, every=2, callback=remember)
    stepper.run(0.022, output=str(path), callback=remember)

    read = list(frames(path))
    assert [t for t, _ in read] == pytest.approx([0, 0.008, 0.016, 0.018, 0.022], abs=1e-15)
    for t, grid in read:
        expected = {(x, y): value for x, y, value in snapshots[t]}
        assert point_data(grid, "u").tolist() == [expected[x, y] for x, y, _ in points(grid)]
        assert np.allclose(point_data(grid, "weight_0") + point_data(grid, "weight_1"), 1)
        corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 3)
        is_right = points(grid)[corners, 0].mean(axis=1) > 0.5
        assert np.array_equal(vtk_to_numpy(grid.GetCellData().GetArray("subdomain")), is_right)
        assert len(corners) == FunctionSpace(heat.mesh, "DG", 0).dim()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ['a "<b>" & température 温度', "subdomain"])
def test_names_stay_text(folder, name):
    heat = Heat(unstructured(2, 1 / 16))
    heat.u.rename(name)
    path = folder / "R&D é.pvd"
    heat.stepper(dd.Theta(), dd.Decomposition.from_tags(heat.mesh), dt=1).run(0, output=path)
    ((_, grid),) = frames(path)
    assert point_data(grid, name).max() > 0.9


def test_curved_cells_stay_curved(folder):
    mesh, _ = dd.read_mesh(CHECKOUT / "meshes/annulus.msh")
    x, y = SpatialCoordinate(mesh)
    u = Function(FunctionSpace(mesh, "CG", 2), name="u").interpolate(x * x + y * y)
    Series(folder / "ring.pvd", [u]).write(0.0)
    ((_, grid),) = frames(folder / "ring.pvd")
    radius = np.linalg.norm(points(grid), axis=1)
    assert grid.GetCell(0).GetClassName() == "vtkLagrangeTriangle"
    assert np.allclose(point_data(grid, "u"), radius**2)
    # The midpoint of a straight edge would lie inside the hole.
    assert radius.min() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: UnitIntervalMesh(3),
        lambda: UnitSquareMesh(2, 3, quadrilateral=True),
        lambda: UnitCubeMesh(1, 2, 1),
        lambda: ExtrudedMesh(UnitSquareMesh(2, 1, quadrilateral=True), 3),
    ],
    ids=["intervals", "quadrilaterals", "tetrahedra", "extruded"],
)
def test_vtk_interpolates_higher_order_fields_as_firedrake_does(folder, build):
    mesh = build()
    x = SpatialCoordinate(mesh)
    u = Function(FunctionSpace(mesh, "CG", 3), name="u").interpolate(x[0] * dot(x, x))
    Series(folder / "u.pvd", [u]).write(0.0)
    ((_, grid),) = frames(folder / "u.pvd")
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        weights = np.zeros(len(nodes))
        cell.InterpolateFunctions([0.1, 0.2, 0.3], weights)
        point = weights @ points(grid)[nodes]
        assert weights @ point_data(grid, "u")[nodes] == pytest.approx(point[0] * point @ point)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["file/u.pvd", "folder.pvd", "u.vtu"])
def test_an_unwritable_path_is_refused_before_the_first_step(folder, name):
    (folder / "file").touch()
    (folder / "folder.pvd").mkdir(exist_ok=True)
    heat = Heat(unstructured(2, 1 / 16))
    stepper = heat.stepper(dd.Theta(), dt=0.1)
    with pytest.raises(dd.FeDDError, match=name):
        stepper.run(1, output=folder / name)
    assert stepper.stats.steps == 0


def run_on(cells, start, end, folder):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 1)
    u = Function(V)
    problem = dd.Problem((dd.Dt(u) - Constant(1.0)) * TestFunction(V) * dx, u, Constant(start))
    probes = dd.Probes(problem, folder / "u.csv", integrals={"a": u * dx})
    dd.TimeStepper(problem, dd.Theta(), dt=0.125).run(end, folder / "u.pvd", probes=probes)
    read = [(t, grid.GetNumberOfCells()) for t, grid in frames(folder / "u.pvd")]
    assert [t for t, _ in read] == list(
        np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)[:, 0]
    )
    COMM_WORLD.barrier()
    return read


@pytest.mark.parallel([1, 2])
def test_a_run_on_a_new_mesh_goes_on_with_the_files(folder):
    run_on(8, 0, 0.25, folder)
    assert run_on(32, 0.25, 0.5, folder) == [(0, 8), (0.125, 8), (0.25, 8), (0.375, 32), (0.5, 32)]
    with pytest.warns(dd.FeDDWarning, match="keeps the 1 earlier.* up to t = 0.5"):
        assert run_on(18, 0.125, 0.25, folder) == [(0, 8), (0.125, 18), (0.25, 18)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_that_an_editor_has_saved_go_on_too(folder, encoding):
    run_on(2, 0, 0.25, folder)
    for path in (folder / "u.pvd", folder / "u.csv"):
        path.write_text(path.read_text("utf-8-sig"), encoding=encoding, newline="\r\n")
    assert len(run_on(2, 0.25, 0.5, folder)) == 5
