"""Wedges, pyramids, mixed and collapsed cells. A slit between two pieces would add boundary."""

from itertools import product

import gmsh
import numpy as np
import pytest
from firedrake import tetrahedron
from mesh.samples import (
    CUBE,
    PLATE,
    POINTS,
    assert_measures,
    boundary,
    gmsh_session,
    msh2,
    quadratic_sector_volume,
    sector,
    volume,
    write_gmsh,
    write_text,
)

from fe_dd.errors import FeDDWarning
from fe_dd.mesh import read_mesh
from fe_dd.mesh.options import Options
from fe_dd.mesh.read import read_serial

# Layers of hexahedra and wedges, under tetrahedra that meet the hexahedra through pyramids.
LAYERS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;
MeshSize{:} = 0.5; Transfinite Surface{1}; Recombine Surface{1};
low[] = Extrude {0, 0, 0.1} { Surface{1, 2}; Layers{2}; Recombine; };
Extrude {0, 0, 0.9} { Surface{Surface In BoundingBox{-1, -1, 0.09, 4, 2, 0.11}}; }
Physical Volume("layer", 1) = {1, 2}; Physical Volume("all", 2) = {1:4};
Physical Surface("left", 1) = Surface In BoundingBox{-0.01, -1, -1, 0.01, 2, 2};
Physical Surface("front", 2) = Surface In BoundingBox{-1, -0.01, -1, 4, 0.01, 2};
Physical Surface("seam", 3) = Surface In BoundingBox{-1, -1, 0.09, 4, 2, 0.11};
"""
WEDGES = PLATE + "MeshSize{:} = 2; Extrude {0, 0, 1} { Surface{1, 2}; Layers{1}; Recombine; }"


def split(path, **options):
    with pytest.warns(FeDDWarning, match="split into"):
        return read_mesh(path, **options)


@pytest.mark.parametrize(("order", "version"), [(1, 2.2), (2, 4.1)])
def test_all_four_solids_keep_their_groups(folder, order, version):
    path = write_gmsh(folder / "a.msh", LAYERS, ElementOrder=order, MshFileVersion=version)
    with pytest.warns(FeDDWarning, match=r"\d+ hexahedra, \d+ wedges and \d+ pyramids were split"):
        mesh, tags = read_mesh(path)
    assert mesh.ufl_cell() == tetrahedron
    assert_measures((mesh, tags), 3, {"layer": 0.3, "all": 3}, {"left": 1, "front": 3}, {"seam": 3})
    assert boundary(mesh) == pytest.approx(14)


@pytest.mark.parametrize(
    ("extension", "order", "incomplete"),
    [
        *product(["vtk", "med", "inp", "bdf", "unv"], [1], [0]),
        *product(["msh", "med", "bdf"], [2], [1]),
        *product(["msh"], [3, 4], [0, 1]),
    ],
)
def test_node_orders(folder, extension, order, incomplete):
    """The cells are straight, so each node of a piece must lie where its corners put it."""
    # Gmsh has no working pyramids in these cases.
    has_pyramids = order < 3 and (extension, order) not in [("inp", 1), ("unv", 1), ("bdf", 2)]
    script = LAYERS if has_pyramids else WEDGES
    options = {
        "ElementOrder": order if order < 3 else 1,
        "SecondOrderIncomplete": incomplete,
        "BdfFieldFormat": 2,
    }
    path = write_gmsh(folder / f"a.{extension}", script, **options)
    if order > 2:
        with gmsh_session():
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
            gmsh.merge(str(path))
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(path))
    serial = read_serial(path, Options())
    cells = serial.cells
    assert (cells.type.degree, len(serial.report.notices)) == (order, 1)
    corners = cells.vertices[cells.corners]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(6 * 3)
    if order > 1:
        straight = corners[:, :1] + cells.type.positions @ (corners[:, 1:] - corners[:, :1])
        np.testing.assert_allclose(cells.cell_nodes, straight, atol=1e-6)


@pytest.mark.parametrize("incomplete", [0, 1])
def test_split_wedges_stay_curved(folder, incomplete):
    script = sector(3, 0).replace("Layers{2};", "Layers{2}; Recombine;")
    path = write_gmsh(folder / "a.msh", script, ElementOrder=2, SecondOrderIncomplete=incomplete)
    assert volume(split(path)[0]) == pytest.approx(quadratic_sector_volume(), rel=1e-10)


def test_a_hexahedron_takes_the_diagonals_of_tetrahedra_on_any_of_its_faces(folder):
    faces = [(0, 3, 2, 1), (0, 1, 5, 4), (0, 4, 7, 3), (1, 2, 6, 5), (2, 3, 7, 6), (4, 5, 6, 7)]
    tips = [2 * np.mean([CUBE[n] for n in face], axis=0) - 0.5 for face in faces]
    for turns in product([0, 1], repeat=6):
        elements = [(5, 0, range(8))]
        for tip, (face, turn) in enumerate(zip(faces, turns, strict=True), 8):
            a, b, c, d = np.roll(face, turn)
            elements += [(4, 0, [a, b, c, tip]), (4, 0, [a, c, d, tip])]
        serial = read_serial(write_text(folder / "a.msh", msh2(CUBE + tips, elements)), Options())
        sides = np.sort(serial.cells.corners[:, np.array(serial.cells.shape.facets)]).reshape(-1, 3)
        assert (np.unique(sides, axis=0, return_counts=True)[1] == 1).sum() == 24
        corners = serial.cells.vertices[serial.cells.corners]
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(6 * 2)


def test_thin_warped_layers_in_any_numbering(folder):
    """Ground of 100 m cells in layers of 10 cm, on a surface that is warped by metres."""
    random = np.random.default_rng(1)
    heights, number = 5 * random.random((5, 5)), random.permutation(100).reshape(5, 5, 4)
    points = np.empty((100, 3))
    for i, j, k in np.ndindex(number.shape):
        points[number[i, j, k]] = 100 * i, 100 * j, heights[i, j] + 0.1 * k
    cells = [[number[i + x, j + y, k + z] for x, y, z in CUBE] for i, j, k in np.ndindex(4, 4, 3)]
    elements = [(5, 0, cell) for cell in cells[3:]]
    for cell in np.array(cells[:3]):
        elements += [(6, 0, cell[[0, 1, 2, 4, 5, 6]]), (6, 0, cell[[0, 2, 3, 4, 6, 7]])]
    assert_measures(split(write_text(folder / "a.msh", msh2(points, elements))), 400 * 400 * 0.3)


@pytest.mark.parametrize(
    ("kind", "nodes", "total"),
    [
        (5, [0, 1, 2, 2, 4, 5, 6, 6], 1 / 2),
        (5, [0, 1, 2, 3, 4, 4, 7, 7], 1 / 2),
        (5, [0, 1, 2, 3, 4, 4, 4, 4], 1 / 3),
        (5, [0, 1, 2, 2, 4, 4, 4, 4], 1 / 6),
        (6, [0, 1, 2, 0, 5, 6], 1 / 3),
        (6, [0, 1, 2, 0, 1, 6], 1 / 6),
    ],
)
def test_collapsed_solids(folder, kind, nodes, total):
    elements = [(kind, 0, nodes), (3, 1, nodes[:4] if kind == 5 else [0, 1, 2, 2])]
    read = split(write_text(folder / "a.msh", msh2(CUBE, elements)))
    assert_measures(read, total, {}, {"1": 1 if nodes[3] == 3 else 0.5})


@pytest.mark.parametrize("turn", range(4))
def test_a_collapsed_quadrilateral_keeps_its_curved_edges(folder, turn):
    points = [*POINTS, (0.5, -0.15, 0), (1.15, 0.5, 0), (0.425, 0.575, 0)]
    nodes = [*np.roll([0, 1, 4, 4], turn), *np.roll([6, 7, 4, 8], turn)]
    assert_measures(split(write_text(folder / "a.msh", msh2(points, [(16, 0, nodes)]))), 0.8)
