from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest
from firedrake import CheckpointFile, Constant, DirichletBC, assemble, dx, triangle
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    PLATE_MEASURES,
    assert_measures,
    gmsh_session,
    msh2,
    quadratic_sector_volume,
    sector,
    volume,
    write_gmsh,
    write_meshio,
    write_text,
)
from support import on_ranks

from fe_dd.errors import FeDDWarning
from fe_dd.mesh import read_mesh

MESHES = Path(__file__).parents[2] / "meshes"
SHAPES = pytest.mark.parametrize(
    ("dim", "recombine"), [(2, 0), (2, 1), (3, 0), (3, 1)], ids=["tri", "quad", "tet", "hex"]
)


def degree_of(mesh):
    return mesh.coordinates.ufl_element().degree()


def node_cloud(mesh):
    nodes = np.concatenate(mesh.comm.allgather(mesh.coordinates.dat.data_ro)).round(8)
    return nodes[np.lexsort(nodes.T)]


@SHAPES
@pytest.mark.parametrize("incomplete", [*on_ranks([1, 2], 0, name="0"), 1])
def test_second_order(folder, dim, recombine, incomplete):
    script = sector(dim, recombine)
    path = write_gmsh(folder / "a.msh", script, ElementOrder=2, SecondOrderIncomplete=incomplete)
    mesh, tags = read_mesh(path)
    assert degree_of(mesh) == 2
    assert volume(mesh, tags.cells["body"]) == pytest.approx(quadratic_sector_volume(), rel=1e-12)
    rim = DirichletBC(mesh.coordinates.function_space(), 0, tags.facets["rim"]).nodes
    radii = np.linalg.norm(mesh.coordinates.dat.data_ro_with_halos[rim, :2], axis=1)
    assert mesh.comm.allreduce(len(radii)) >= 9
    np.testing.assert_allclose(radii, 2, rtol=1e-8)


@SHAPES
def test_fourth_order(folder, dim, recombine):
    path = write_gmsh(folder / "a.msh", sector(dim, recombine), ElementOrder=4)
    mesh, _ = read_mesh(path)
    assert degree_of(mesh) == 4
    found = assemble(Constant(1) * dx(domain=mesh, degree=11))
    assert found == pytest.approx(volume_by_gmsh(path, dim), rel=1e-10)


def volume_by_gmsh(path, dim):
    with gmsh_session():
        gmsh.merge(str(path))
        (kind,) = gmsh.model.mesh.getElementTypes(dim)
        points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "CompositeGauss12")
        determinants = gmsh.model.mesh.getJacobians(kind, points)[1]
    return (np.abs(determinants).reshape(-1, len(weights)) @ weights).sum()


@SHAPES
def test_fourth_order_with_nodes_on_edges_only(folder, dim, recombine):
    path = write_gmsh(
        folder / "a.msh", sector(dim, recombine), ElementOrder=4, SecondOrderIncomplete=1
    )
    # Second order is 5e-5 off. Tetrahedra without face nodes sag between their exact edges.
    tolerance = 2e-5 if (dim, recombine) == (3, 0) else 1e-7
    assert volume(read_mesh(path)[0]) == pytest.approx(3 * np.pi / 4, rel=tolerance)


@pytest.mark.quick_sample(3)
@SHAPES
@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("extension", ["vtk", "inp", "med", "xdmf"])
def test_node_orders_of_other_formats(folder, dim, recombine, incomplete, extension):
    script, options = (
        sector(dim, recombine),
        {"ElementOrder": 2, "SecondOrderIncomplete": incomplete},
    )
    reference = write_gmsh(folder / "a.msh", script, **options)
    path = folder / f"a.{extension}"
    if extension == "xdmf":
        source = meshio.read(reference, "gmsh")
        write_meshio(path, source.points, source.cells[-1:], {"data_format": "XML"})
    else:
        write_gmsh(path, script, **options)
    mesh, _ = read_mesh(path)
    assert volume(mesh) == pytest.approx(quadratic_sector_volume(), rel=1e-10)
    np.testing.assert_allclose(node_cloud(mesh), node_cloud(read_mesh(reference)[0]), atol=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_quadrilaterals_among_triangles_are_split(folder, order):
    script = PLATE + PLATE_GROUPS + "Recombine Surface{1};"
    path = write_gmsh(folder / "a.msh", script, ElementOrder=order, MshFileVersion=2.2)
    with pytest.warns(FeDDWarning, match="split into triangles"):
        mesh, tags = read_mesh(path)
    assert mesh.ufl_cell() == triangle
    assert_measures((mesh, tags), *PLATE_MEASURES)


def test_split_quadrilaterals_stay_curved(folder):
    script = sector(2, 1) + """
    Line(5) = {1, 2}; Line(6) = {5, 1}; Curve Loop(2) = {5, -4, 6}; Plane Surface(2) = {2};
    Physical Surface("core", 2) = {2};"""  # fmt: skip
    with pytest.warns(FeDDWarning, match="8 quadrilaterals"):
        mesh, tags = read_mesh(write_gmsh(folder / "a.msh", script, ElementOrder=2))
    assert volume(mesh, tags.cells["body"]) == pytest.approx(quadratic_sector_volume(), rel=1e-12)


@pytest.mark.parametrize("first", range(4))
def test_a_non_convex_quadrilateral_is_cut_inside(folder, first):
    points = [(0, 0, 0), (4, -1, 0), (3, 0, 0), (4, 1, 0), (0, 1, 0)]
    elements = [(3, 0, np.roll([0, 1, 2, 3], first)), (2, 0, [0, 3, 4])]
    with pytest.warns(FeDDWarning, match="split"):
        assert_measures(read_mesh(write_text(folder / "a.msh", msh2(points, elements))), 5)


def test_curved_surface_in_3d(folder):
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1};'
    mesh, _ = read_mesh(write_gmsh(folder / "a.msh", script, 2, ElementOrder=2, MeshSizeMax=0.3))
    assert (mesh.topological_dimension, mesh.geometric_dimension) == (2, 3)
    assert volume(mesh) == pytest.approx(4 * np.pi, rel=1e-3)


@pytest.mark.parallel([1, 3])
def test_one_curved_cell_leaves_ranks_empty(folder):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, -0.15, 0), (0.5, 0.5, 0), (0, 0.5, 0)]
    path = write_text(folder / "a.msh", msh2(points, [(9, 1, range(6))]))
    assert_measures(read_mesh(path), 0.6, {"1": 0.6})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["annulus.msh", "annulus.geo"])
def test_the_annulus(name):
    rings = {"inner_ring": 1.25 * np.pi, "outer_ring": 1.75 * np.pi}
    rims = {"inner": 2 * np.pi, "outer": 4 * np.pi}
    assert_measures(read_mesh(MESHES / name), 3 * np.pi, rings, rims, rel=2e-5)


def test_a_curved_mesh_survives_a_checkpoint(folder):
    mesh, tags = read_mesh(MESHES / "annulus.msh", name="ring")
    with CheckpointFile(str(folder / "a.h5"), "w") as file:
        file.save_mesh(mesh)
    with CheckpointFile(str(folder / "a.h5"), "r") as file:
        loaded = file.load_mesh("ring")
    ring = tags.cells["inner_ring"]
    assert volume(loaded, ring) == pytest.approx(volume(mesh, ring), rel=1e-13)
