import numpy as np
import pytest
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    PLATE_MEASURES,
    assert_measures,
    volume,
    write_gmsh,
    write_text,
)

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh

DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};'


@pytest.mark.parametrize(
    "ending",
    ["", "Mesh.MeshSizeMax = 1; Mesh.MeshSizeFactor = 4; Mesh 2;", "Mesh.MeshSizeFactor = 4;"],
)
def test_size_sets_the_cell_size(folder, ending):
    path = write_text(folder / "a.geo", PLATE + PLATE_GROUPS + ending)
    mesh, tags = read_mesh(path, size=0.1)
    assert_measures((mesh, tags), *PLATE_MEASURES)
    assert mesh.num_cells() == pytest.approx(3 / (0.1**2 * 3**0.5 / 4), rel=0.15)


def test_size_keeps_what_the_script_does_to_its_mesh(folder):
    script = DISC + "Transfinite Curve{1} = 13; Mesh 2; RefineMesh; SetOrder 2;"
    mesh, _ = read_mesh(write_text(folder / "a.geo", script), size=0.5)
    assert (mesh.coordinates.ufl_element().degree(), mesh.exterior_facets.set.size) == (2, 24)
    assert volume(mesh) == pytest.approx(np.pi, rel=1e-4)


def test_regions_in_no_group_are_meshed_and_helpers_are_not(folder):
    script = PLATE + """Point(7) = {5, 5, 5}; Line(8) = {3, 7};
    Physical Surface("small") = {1}; Physical Curve("right") = {3};"""  # fmt: skip
    mesh, tags = read_mesh(write_text(folder / "a.geo", script))
    assert_measures((mesh, tags), 3, {"small": 1}, {"right": 1})
    assert mesh.geometric_dimension == 2
    assert_measures(read_mesh(folder / "a.geo", cell_dim=1), 1, {"right": 1})


@pytest.mark.parametrize(
    ("script", "size"),
    [
        (DISC, 1e-6),
        (DISC + "MeshSize{:} = 1e-6; Mesh 2;", None),
        (PLATE + 'Field[1] = MathEval; Field[1].F = "1e-6"; Background Field = 1;', None),
        (PLATE + "Transfinite Curve{:} = 3e4;", None),
    ],
    ids=["size", "own mesh", "field", "transfinite"],
)
def test_too_many_cells(folder, script, size):
    with pytest.raises(FeDDError, match=r"about \de\+\d+ cells, and the limit is 100,000,000"):
        read_mesh(write_text(folder / "a.geo", script), size=size)


def test_size_reaches_the_script(folder):
    script = PLATE + "DefineConstant[size = 0.1]; MeshSize{:} = size;"
    assert read_mesh(write_text(folder / "a.geo", script), size=1)[0].num_cells() < 30


def test_a_script_writes_no_file_of_the_user(folder):
    write_text(folder / "plate.geo", PLATE)
    write_text(folder / "save.geo", 'Mesh 2; Save "a.msh"; Save StrCat(CurrentDirectory, "a.msh");')
    script = """name = "plate"; Save = 1; Print.Width = 9; // Save "
    Include StrCat(name, ".geo"); Printf("Save %g;", (Save) > 0);
    Printf("Physical Surface(%g) = {1};", 7) > "group.geo"; Merge "group.geo";
    Include "save.geo"; Print 'new.msh';
    """
    path = write_text(folder / "a.geo", script + "\n")
    for name in ("a.msh", "group.geo"):
        write_text(folder / name, "mine")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert_measures(read_mesh(path), 3, {"7": 1})
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_a_script_appends_to_a_file_only_once(folder):
    script = 'count = 0; Printf("count += %g;", 1) >> "more.geo";\nInclude "more.geo";\n'
    path = write_text(folder / "a.geo", PLATE + script + "Physical Surface(count) = {1};\n")
    assert list(read_mesh(path)[1].cells) == ["1"]


def test_a_script_that_saves_finds_its_shapes(folder):
    write_gmsh(folder / "disc.brep", DISC, dim=1)
    script = 'SetFactory("OpenCASCADE"); a() = ShapeFromFile("disc.brep"); Mesh 2; Save "a.msh";'
    assert volume(read_mesh(write_text(folder / "a.geo", script))[0]) == pytest.approx(
        3.1, rel=0.02
    )


def test_a_script_from_windows_with_an_include(folder):
    write_text(folder / "plate.geo", PLATE)
    script = ('Include "plate.geo";' + PLATE_GROUPS).replace("\n", "\r\n")
    assert_measures(read_mesh(write_text(folder / "A.GEO", script, "utf-8-sig")), *PLATE_MEASURES)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Point(1) = {0, 0;\n", "syntax error"),
        (PLATE + "Exit;\n", "Exit"),
        ('Include "a.geo";', "includes itself"),
        (DISC + "Mesh 2; Disk(2) = {3, 0, 0, 1};", "Surface 2 was left without cells"),
    ],
)
def test_a_faulty_script(folder, script, message):
    with pytest.raises(FeDDError, match=message):
        read_mesh(write_text(folder / "a.geo", script))
