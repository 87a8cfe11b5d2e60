import h5py
import meshio
import numpy as np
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

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh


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


def write_med_2(path, scales):
    """The layout of MED 2.2, with a mesh for each name and scale."""
    with h5py.File(path, "w") as file:
        for name, scale in scales.items():
            mesh = file.create_group(f"ENS_MAA/{name}")
            mesh.attrs.update(DIM=2, TYP=0)
            mesh["NOE/COO"], mesh["NOE/FAM"] = scale * POINTS[:, :2].T.ravel(), [1, 2, 2, 1, 0, 0]
            mesh["NOE/COO"].attrs["NBR"] = len(POINTS)
            mesh["MAI/TR3/NOD"], mesh["MAI/TR3/FAM"] = TRIANGLES.T.ravel() + 1, [-1, -1, 0, 0]
            mesh["MAI/SE2/NOD"], mesh["MAI/SE2/FAM"] = [1, 4], [-2]
            families = {-1: ["clay"], -2: ["left"], 1: ["left", "rim"], 2: ["rim"]}
            for number, groups in families.items():
                family = mesh.create_group(f"FAS/{'ELEME' if number < 0 else 'NOEUD'}/F{number}")
                family.attrs["NUM"] = number
                text = "".join(group.ljust(80) for group in groups) + "\0"
                family["GRO/NOM"] = np.frombuffer(text.encode(), "S1")
    return path


def test_an_older_file_with_groups_of_nodes(folder):
    read = read_mesh(write_med_2(folder / "a.med", {"plate": 1}))
    assert_measures(read, 2, {"clay": 1}, {"left": 1, "rim": 3})
    assert read[1].facets == {"left": 1, "rim": 2}


def test_one_of_several_meshes(folder):
    path = write_med_2(folder / "a.med", {"Small": 1, "Large": 3})
    assert_measures(read_mesh(path, part="large"), 18, {"clay": 9}, {"left": 3, "rim": 9})
    for part, finding in ((None, "holds 2 meshes"), ("x", "no part 'x'")):
        with pytest.raises(FeDDError, match=f"{finding}. Pass part= one of 'Large', 'Small'"):
            read_mesh(path, part=part)
