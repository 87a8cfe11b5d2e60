import pytest
from mesh.samples import PLATE, PLATE_GROUPS, PLATE_MEASURES, assert_measures, write_text

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh


@pytest.mark.parametrize("ending", ["", "Mesh 2;"])
def test_size_sets_the_cell_size(folder, ending):
    path = write_text(folder / "a.geo", PLATE + PLATE_GROUPS + ending)
    mesh, tags = read_mesh(path, size=0.1)
    assert_measures((mesh, tags), *PLATE_MEASURES)
    assert mesh.num_cells() == pytest.approx(3 / (0.1**2 * 3**0.5 / 4), rel=0.15)


def test_size_reaches_the_script(folder):
    script = PLATE + "DefineConstant[size = 0.1]; MeshSize{:} = size;"
    assert read_mesh(write_text(folder / "a.geo", script), size=1)[0].num_cells() < 30


def test_a_script_from_windows_with_an_include(folder):
    write_text(folder / "plate.geo", PLATE)
    script = ('Include "plate.geo";' + PLATE_GROUPS).replace("\n", "\r\n")
    assert_measures(read_mesh(write_text(folder / "A.GEO", script, "utf-8-sig")), *PLATE_MEASURES)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    ("script", "message"), [("Point(1) = {0, 0;\n", "syntax error"), (PLATE + "Exit;\n", "Exit")]
)
def test_a_faulty_script(folder, script, message):
    with pytest.raises(FeDDError, match=message):
        read_mesh(write_text(folder / "a.geo", script))
