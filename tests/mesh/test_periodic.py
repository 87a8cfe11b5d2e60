import numpy as np
import pytest
from firedrake import *
from mesh.samples import (
    CUBE,
    PLATE,
    assert_measures,
    boundary,
    msh2,
    volume,
    write_gmsh,
    write_text,
)
from support import on_ranks

import fe_dd as dd

BOX = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2, 1, 1}; MeshSize{:} = 0.3;
Periodic Surface{2} = {1} Translate{2, 0, 0}; Periodic Surface{4} = {3} Translate{0, 1, 0};
Physical Volume("body", 1) = {1}; Physical Surface("floor", 2) = {5};
"""
RECTANGLE = """
SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; MeshSize{:} = 0.25;
Periodic Curve{2} = {4} Translate{2, 0, 0};
Physical Surface("body", 1) = {1}; Physical Curve("floor", 2) = {1};
Physical Curve("ends", 3) = {2, 4};
"""
TWICE = "Periodic Curve{3} = {1} Translate{0, 1, 0};"
BRICKS = "Transfinite Curve{:} = 4; Transfinite Surface{:}; Recombine Surface{:};"
CASES = {
    "text": (RECTANGLE, {"MshFileVersion": 2.2}, 4),
    "binary 2.2": (RECTANGLE, {"MshFileVersion": 2.2, "Binary": 1}, 4),
    "4.0": (RECTANGLE, {"MshFileVersion": 4.0}, 4),
    "torus": (RECTANGLE + TWICE, {"Binary": 1}, 0),
    "quadrilaterals": (RECTANGLE + TWICE + BRICKS, {}, 0),
    "curved": (RECTANGLE, {"ElementOrder": 2}, 4),
    "tetrahedra": (BOX, {}, 4),
    "hexahedra": (BOX + BRICKS + "Transfinite Volume{1};", {}, 4),
}
ON_TWO_RANKS = "quadrilaterals", "curved", "tetrahedra"


@pytest.mark.parametrize(
    ("script", "options", "outside"),
    [
        case
        for name, values in CASES.items()
        for case in on_ranks([1, 2] if name in ON_TWO_RANKS else [1], *values, name=name)
    ],
)
def test_images_are_joined(folder, script, options, outside):
    mesh, tags = dd.read_mesh(write_gmsh(folder / "a.msh", script, **options))
    assert volume(mesh, tags.cells["body"]) == pytest.approx(2)
    assert boundary(mesh) == pytest.approx(outside)
    floor = tags.facets["floor"]
    assert assemble(Constant(1) * (ds if outside else dS)(floor, domain=mesh)) == pytest.approx(2)
    # Neighbours across the period agree on where their nodes are, up to the period.
    wave = cos(pi * SpatialCoordinate(mesh)[0]) + cos(2 * pi * SpatialCoordinate(mesh)[1])
    assert assemble(jump(wave) ** 2 * dS(degree=2)) < 1e-20


@pytest.mark.slow
def test_a_wave_travels_round(folder):
    mesh, _ = dd.read_mesh(write_text(folder / "a.geo", RECTANGLE), size=0.1)
    V = FunctionSpace(mesh, "CG", 2)
    x, v, t = SpatialCoordinate(mesh)[0], TestFunction(V), Constant(0.0)
    u = Function(V).interpolate(sin(pi * x))
    F = (dd.Dt(u) * v + u.dx(0) * v + 0.1 * inner(grad(u), grad(v))) * dx
    dd.TimeStepper(dd.Problem(F, u, t)).run(0.7, output=folder / "u.pvd", times=1)
    assert errornorm(exp(-0.1 * pi**2 * t) * sin(pi * (x - t)), u) < 5e-4


def test_it_is_the_mesh_that_firedrake_reads(folder):
    path = write_gmsh(folder / "a.msh", RECTANGLE)
    ours, theirs = dd.read_mesh(path)[0], Mesh(str(path))
    assert ours.coordinates.ufl_element() == theirs.coordinates.ufl_element()
    assert (ours.num_vertices(), ours.num_facets()) == (theirs.num_vertices(), theirs.num_facets())
    assert volume(MeshHierarchy(ours, 1)[1]) == pytest.approx(2)


def test_false_leaves_the_ends_apart(folder):
    path = write_gmsh(folder / "a.msh", RECTANGLE)
    assert boundary(dd.read_mesh(path, periodic=False)[0]) == pytest.approx(6)


def test_links_that_cannot_be_read(folder):
    path = write_gmsh(folder / "a.msh", PLATE, MshFileVersion=2.2)
    write_text(path, path.read_text() + "$Periodic\n1\n1 3 6\n0\n$EndPeriodic\n")
    with pytest.raises(dd.FeDDError, match=r"lists no nodes.*periodic=False"):
        dd.read_mesh(path)
    assert boundary(dd.read_mesh(path, periodic=False)[0]) == pytest.approx(8)


def test_matching_meshes_for_a_contact_are_no_period(folder):
    script = """SetFactory("OpenCASCADE"); MeshSize{:} = 1;
    Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
    Periodic Curve{8} = {2} Translate{0, 0, 0};"""
    with pytest.warns(dd.FeDDWarning, match="share no nodes"):
        assert boundary(dd.read_mesh(write_gmsh(folder / "a.msh", script))[0]) == pytest.approx(8)
    assert boundary(dd.read_mesh(folder / "a.msh", periodic=True)[0]) == pytest.approx(6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_sector_is_periodic_about_its_axis(folder, order):
    script = """
    SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1, Pi}; MeshSize{:} = 0.3;
    Periodic Surface{5} = {4} Rotate{{0, 0, 1}, {0, 0, 0}, Pi};"""
    path = write_gmsh(folder / "a.msh", script, ElementOrder=order)
    whole, cut = (dd.read_mesh(path, periodic=flag)[0] for flag in (True, False))
    assert volume(whole) == pytest.approx(volume(cut))
    assert boundary(cut) - boundary(whole) == pytest.approx(2)


def test_split_cells_match_across_the_period(folder):
    number = np.random.default_rng(0).permutation(36).reshape(4, 3, 3)
    points = np.argwhere(number >= 0)[number.ravel().argsort()]
    cells = np.array(
        [[number[i + x, j + y, k + z] for x, y, z in CUBE] for i, j, k in np.ndindex(3, 2, 2)]
    )
    wedges = np.concatenate([cells[:, [0, 1, 2, 4, 5, 6]], cells[:, [0, 2, 3, 4, 6, 7]]])
    pairs = "".join(f"{7 * a + 3} {7 * b + 3}\n" for a, b in number[[3, 0]].reshape(2, -1).T)
    text = (
        msh2(points, [(6, 0, w) for w in wedges]) + f"$Periodic\n1\n2 2 1\n9\n{pairs}$EndPeriodic\n"
    )
    with pytest.warns(dd.FeDDWarning, match="wedges"):
        mesh, _ = dd.read_mesh(write_text(folder / "a.msh", text))
    assert (volume(mesh), boundary(mesh)) == pytest.approx((12, 24))


@pytest.mark.parallel([1, 2])
def test_groups_are_parted_at_the_period_too(folder):
    script = PLATE + """MeshSize{:} = 0.3; Periodic Curve{3} = {-6};
    Physical Surface("a") = {1}; Physical Surface("b") = {2};
    Physical Curve("end") = {3};"""  # fmt: skip
    read = dd.read_mesh(write_gmsh(folder / "a.msh", script), periodic=True, split=[("a", "b")])
    assert_measures(read, 3, {"a": 1, "b": 2}, {"end": 2})
    assert boundary(read[0]) == pytest.approx(10)
    with pytest.raises(dd.FeDDError, match=r"cuts it at its periodic boundary.*periodic=False"):
        dd.read_mesh(folder / "a.msh", split=[("a", "b")])


@pytest.mark.parametrize(
    "script",
    [
        RECTANGLE + BRICKS + "Transfinite Curve{1, 3} = 3;",
        RECTANGLE + TWICE + BRICKS + "Transfinite Curve{:} = 3;",
        RECTANGLE + TWICE + "Transfinite Curve{:} = 3; Transfinite Surface{1};",
        BOX,
        BOX + "Transfinite Curve{:} = 3; Transfinite Surface{:}; Transfinite Volume{1};",
    ],
    ids=["strip", "squares", "triangles", "unstructured", "tetrahedra"],
)
def test_two_edges_may_have_the_same_ends(folder, script):
    """Each mesh is a ring or a torus, whose Euler characteristic is 0."""
    mesh, tags = dd.read_mesh(write_gmsh(folder / "a.msh", script))
    dim, V = mesh.topological_dimension, FunctionSpace(mesh, "CG", 2)
    plex = dd.read_mesh(folder / "a.msh", comm=COMM_SELF)[0].topology_dm
    assert sum((-1) ** d * np.diff(plex.getDepthStratum(d))[0] for d in range(dim + 1)) == 0
    x = SpatialCoordinate(mesh)[0]
    assert errornorm(x * (2 - x), Function(V).interpolate(x * (2 - x))) < 1e-12
    floor = tags.facets["floor"]
    assert assemble(Constant(1) * (dS if TWICE in script else ds)(floor, domain=mesh)) == (
        pytest.approx(2)
    )


def test_a_period_needs_two_cells(folder):
    path = write_gmsh(folder / "a.msh", RECTANGLE + BRICKS + "Transfinite Curve{1, 3} = 2;")
    with pytest.raises(dd.FeDDError, match="two cells across"):
        dd.read_mesh(path)


def test_a_copied_inner_curve_is_no_period(folder):
    path = write_gmsh(folder / "a.msh", PLATE + "MeshSize{:} = 0.2; Periodic Curve{3} = {7};")
    with pytest.raises(dd.FeDDError, match=r"Only boundaries.*periodic=False"):
        dd.read_mesh(path)


def test_a_ring(folder):
    script = """Point(1) = {0, 0, 0, 0.1}; Point(2) = {1, 0, 0, 0.1}; Line(1) = {1, 2};"""
    path = write_gmsh(folder / "a.msh", script, MshFileVersion=2.2)
    write_text(path, path.read_text() + "$Periodic\n1\n0 2 1\n1\n2 1\n$EndPeriodic\n")
    mesh, _ = dd.read_mesh(path)
    assert np.array_equal([mesh.num_cells(), mesh.num_vertices()], [10, 10])
    assert volume(mesh) == pytest.approx(1)
