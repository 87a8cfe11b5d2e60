import meshio
import pytest
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    PLATE_MEASURES,
    POINTS,
    TRIANGLES,
    assert_measures,
    write_gmsh,
    write_meshio,
)

from fe_dd.mesh import read_mesh


@pytest.mark.parallel([1, 2, 3])
def test_written_by_the_med_library(folder):
    script = PLATE + PLATE_GROUPS.replace("-6", "6")  # Gmsh's MED writer mangles reversed entities
    assert_measures(read_mesh(write_gmsh(folder / "a.med", script)), *PLATE_MEASURES)


def test_a_group_of_one_family_keeps_its_negative_number(folder):
    mesh = meshio.Mesh(
        POINTS, [("triangle", TRIANGLES)], cell_data={"cell_tags": [[-6, -6, -7, 0]]}
    )
    mesh.cell_tags = {-6: ["left part", "both"], -7: ["both"]}
    mesh.write(folder / "a.med")
    read = read_mesh(folder / "a.med")
    assert_measures(read, 2, {"left part": 1, "both": 1.5})
    assert read[1].cells == {"left part": -6, "both": 1}


def test_families_without_groups(folder):
    families = {"cell_tags": [[1, 2, 2, 0]]}
    path = write_meshio(folder / "a.med", POINTS, [("triangle", TRIANGLES)], cell_data=families)
    assert_measures(read_mesh(path), 2, {"1": 0.5, "2": 1})


def test_accented_names(folder):
    path = write_gmsh(folder / "a.med", PLATE + 'Physical Surface("béton armé", 1) = {1, 2};')
    assert_measures(read_mesh(path), 3, {"béton armé": 3})
