"""What is refused, and the sound meshes that must not be."""

import numpy as np
import pytest
from mesh.samples import (
    CUBE,
    PLATE,
    POINTS,
    TRIANGLES,
    assert_measures,
    msh2,
    write_gmsh,
    write_text,
)

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh

OCC = 'SetFactory("OpenCASCADE");'
BULGING = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, 0.7, 0), (0.5, 0.5, 0), (0, 0.5, 0)]
BAD_CELLS = {
    "collinear": (POINTS, [(2, [0, 1, 2]), (2, [0, 1, 4])], r"degenerate.*near \(1, 0\)"),
    "repeated corner": (POINTS, [(2, [0, 1, 1])], "degenerate"),
    "collapsed to a line": (POINTS, [(3, [0, 1, 1, 0])], "degenerate"),
    "collapsed across": (POINTS, [(3, [0, 1, 0, 4])], "degenerate"),
    "flattened wedge": (CUBE, [(6, [0, 1, 2, 0, 1, 2])], "degenerate"),
    "flat tetrahedron": (CUBE, [(4, [0, 1, 2, 3])], "degenerate"),
    "bow tie": (POINTS, [(3, [0, 1, 3, 4])], "tangled"),
    "twisted hexahedron": (CUBE, [(5, [0, 1, 2, 3, 4, 5, 7, 6])], "tangled"),
    "edge bent through the cell": (BULGING, [(9, range(6))], "tangled.*straight=True"),
    "folded triangles": (POINTS, [(2, [0, 1, 4]), (2, [1, 0, 3])], "fold over"),
    "folded tetrahedra": (CUBE, [(4, [0, 1, 2, 4]), (4, [0, 1, 2, 6])], "fold over"),
    "folded intervals": (POINTS, [(1, [0, 2]), (1, [2, 1])], "fold over"),
    "three at an edge": (POINTS, [(2, [1, 4, 0]), (2, [1, 4, 2]), (2, [1, 4, 5])], "more than two"),
    "branching quadrilaterals": (
        CUBE,
        [(3, [0, 1, 2, 3]), (3, [0, 1, 5, 4]), (3, [0, 1, 6, 7])],
        "more than two.*triangles",
    ),
    "twisted wedge": (CUBE, [(6, [0, 1, 2, 5, 4, 6])], "tangled|degenerate"),
    "polygon": (CUBE, [(34, range(5))], "Gmsh type 34.*tetrahedra"),
    "unknown node": (POINTS, [(2, [0, 1, 9])], "does not define"),
    "not a number": ([(0, 0, 0), (1, 0, 0), (np.nan, 1, 0)], [(2, [0, 1, 2])], "NaN"),
    "only points": (POINTS, [(15, [0])], "no cells"),
}


@pytest.mark.parametrize(("points", "elements", "cause"), BAD_CELLS.values(), ids=BAD_CELLS)
def test_bad_cells(folder, points, elements, cause):
    text = msh2(points, [(kind, 0, nodes) for kind, nodes in elements])
    with pytest.raises(FeDDError, match=rf"bad\.msh.*{cause}"):
        read_mesh(write_text(folder / "bad.msh", text))


@pytest.mark.parametrize(
    ("scale", "shift"), [((1e-9, 1e-9), 0), ((1e9, 1e9), 0), ((1e4, 1e-6), 0), ((1, 1), 2.0**23)]
)
def test_extreme_coordinates_and_either_orientation(folder, scale, shift):
    points = POINTS * (*scale, 0) + (shift, shift, 0)
    elements = [(2, 1 + i // 2, cell[:: (-1) ** i]) for i, cell in enumerate(TRIANGLES)]
    area = np.prod(scale)
    read = read_mesh(write_text(folder / "a.msh", msh2(points, elements)))
    assert_measures(read, 2 * area, {"1": area, "2": area})


def test_hexahedra_of_either_orientation(folder):
    points = CUBE + [(x, y, 3) for x, y, _ in CUBE[:4]]
    elements = [(5, 0, range(8)), (5, 0, [8, 9, 10, 11, 4, 5, 6, 7]), (3, 1, [0, 1, 2, 3])]
    assert_measures(
        read_mesh(write_text(folder / "a.msh", msh2(points, elements))), 3, {}, {"1": 1}
    )


@pytest.mark.parallel([1, 2])
def test_missing_empty_and_misnamed_files(folder):
    for path, cause in [
        (folder / "absent.msh", "no such file"),
        (folder, "directory"),
        (write_text(folder / "empty.vtu", "\n"), "empty"),
        (write_text(folder / "a.cad", "solid"), r"known format.*\.msh"),
        (write_text(folder / "fluent.msh", "(2 3)"), "not a Gmsh"),
    ]:
        with pytest.raises(FeDDError, match=f"{path.name}: .*{cause}"):
            read_mesh(path)


@pytest.mark.parametrize(
    "options",
    [
        *({"size": -1}, {"size": 0.1}, {"cell_dim": 4}, {"cell_dim": 3}, {"regions": "x"}),
        *({"periodic": "x"}, {"straight": None}, {"part": 1}, {"part": "plate"}),
        *({"ignore": "all"}, {"ignore": True}, {"encoding": "x"}, {"periodic": True}),
    ],
)
def test_bad_arguments(folder, options):
    with pytest.raises(FeDDError, match=f"{next(iter(options))}|no 3D cells"):
        read_mesh(write_gmsh(folder / "a.msh", PLATE), **options)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_only_boundary_curves_saved(folder, version):
    path = write_gmsh(
        folder / "a.msh", PLATE + "Physical Curve(1) = {1:6};", MshFileVersion=version
    )
    with pytest.raises(FeDDError, match=r"only boundary cells.*Physical Surface"):
        read_mesh(path)
    assert_measures(read_mesh(path, cell_dim=1), 8, {"1": 8})


def test_only_boundary_surfaces_saved(folder):
    script = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; MeshSize{:} = 1; Physical Surface(1) = {1:6};"
    with pytest.raises(FeDDError, match=r"only boundary cells.*Physical Volume"):
        read_mesh(write_gmsh(folder / "a.msh", script))
    with pytest.raises(FeDDError, match=r"may hold only boundary cells.*cell_dim=2"):
        read_mesh(write_gmsh(folder / "b.msh", script, MshFileVersion=2.2))
    for name in ("a.msh", "b.msh"):
        assert_measures(read_mesh(folder / name, cell_dim=2), 6, {"1": 6})


def test_facets_of_cells_that_were_not_saved(folder):
    script = PLATE + 'Physical Surface(1) = {1}; Physical Curve("ends", 2) = {3, 6};'
    with pytest.raises(FeDDError, match=r"'ends' are not facets.*ignore='groups'"):
        read_mesh(write_gmsh(folder / "a.msh", script))
    assert_measures(read_mesh(folder / "a.msh", ignore="groups"), 1, {"1": 1}, {"ends": 1})


def test_a_band_of_quadrilaterals_must_have_two_sides(folder):
    def band(twist):
        angle, across = np.repeat(np.arange(8) * np.pi / 4, 2), np.tile([-0.2, 0.2], 8)
        radius, z = 1 + across * np.sin(twist * angle), across * np.cos(twist * angle)
        points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
        cells = [np.add([0, 2, 3, 1], 2 * i)[:: (-1) ** i] for i in range(7)]
        cells.append([14, 1, 0, 15] if twist else [14, 0, 1, 15])
        return write_text(folder / f"{twist}.msh", msh2(points, [(3, 0, cell) for cell in cells]))

    assert_measures(read_mesh(band(0)), 0.4 * 16 * np.sin(np.pi / 8))
    with pytest.raises(FeDDError, match="one-sided"):
        read_mesh(band(0.5))


def test_tangled_curved_cells_can_be_straightened(folder):
    path = write_text(folder / "a.msh", msh2(BULGING, [(9, 1, range(6)), (8, 2, [0, 1, 3])]))
    mesh, tags = read_mesh(path, straight=True)
    assert mesh.coordinates.ufl_element().degree() == 1
    assert_measures((mesh, tags), 0.5, {"1": 0.5}, {"2": 1})
