import subprocess
import sys

import gmsh
import numpy as np
import pytest
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    PLATE_MEASURES,
    POINTS,
    TRIANGLES,
    assert_measures,
    gmsh_session,
    msh2,
    write_gmsh,
    write_meshio,
    write_text,
)
from support import outside_mpi

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh
from fe_dd.mesh.formats.gmsh.element_types import COMPLETE, EDGES_ONLY, msh_type

# Gmsh cannot write binary 4.0.
VERSIONS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]


@pytest.mark.parametrize(("version", "binary"), VERSIONS)
def test_overlapping_groups_and_interior_facets(folder, version, binary):
    path = write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS, MshFileVersion=version, Binary=binary)
    mesh, tags = read_mesh(path)
    assert_measures((mesh, tags), *PLATE_MEASURES)
    assert mesh.geometric_dimension == 2
    assert tags.cells == {"small": 1, "all": 2}
    assert tags.facets == {"left": 1, "ends": 2, "seam": 3}


@pytest.mark.parametrize(("version", "binary"), VERSIONS)
@pytest.mark.parametrize(
    "options",
    [
        {"SaveParametric": 1},
        {"NbPartitions": 3},
        {"NbPartitions": 3, "PartitionCreateGhostCells": 1},
    ],
    ids=["parametric", "partitioned", "ghosts"],
)
def test_extras_that_gmsh_saves_change_nothing(folder, version, binary, options):
    path = folder / "a.msh"
    write_gmsh(path, PLATE + PLATE_GROUPS, MshFileVersion=version, Binary=binary, **options)
    assert_measures(read_mesh(path), *PLATE_MEASURES)


def test_periodic_data_and_comment_sections_are_passed_over(folder):
    path = write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS + "Periodic Curve{3} = {-6};")
    data = '$NodeData\n1\n"T"\n1\n0.0\n3\n0\n1\n1\n1 20.0\n$EndNodeData\n'
    assert "$Periodic" in path.read_text()
    write_text(path, "$Comments\n$Nodes\n$EndComments\n" + path.read_text() + data)
    assert_measures(read_mesh(path, periodic=False), *PLATE_MEASURES)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_groups(folder, version):
    assert_measures(read_mesh(write_gmsh(folder / "a.msh", PLATE, MshFileVersion=version)), 3)


def test_save_all_with_untagged_entities_and_a_nameless_group(folder):
    path = write_gmsh(folder / "a.msh", PLATE + "Physical Surface(2) = {2};", SaveAll=1)
    assert_measures(read_mesh(path), 3, {"2": 2})


def test_save_all_in_version_2_loses_the_groups(folder):
    path = write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS, SaveAll=1, MshFileVersion=2.2)
    with pytest.raises(FeDDError, match=r"SaveAll.*ignore='groups'"):
        read_mesh(path)
    assert_measures(read_mesh(path, ignore="groups"), 3)


@pytest.mark.parametrize("binary", [False, True])
def test_written_by_meshio(folder, binary):
    numbers = {"gmsh:physical": [[1, 2, 2, 0]], "gmsh:geometrical": [[1, 1, 1, 1]]}
    options = {"file_format": "gmsh22", "binary": binary}
    cells = [("triangle", TRIANGLES)]
    path = write_meshio(folder / "a.msh", POINTS, cells, options, cell_data=numbers)
    assert_measures(read_mesh(path), 2, {"1": 0.5, "2": 1})


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [
        ("utf-8", "\r\n"),
        ("utf-8-sig", "\n"),
        ("utf-16", "\r\n"),
        ("utf-8", " \n\n"),
        ("utf-8", "\r"),
    ],
)
def test_names_and_text_as_saved_anywhere(folder, encoding, line_end):
    names = [(2, 1, "béton armé"), (2, 2, '铜 "$5"')]
    elements = [(2, 1 + i // 2, cell) for i, cell in enumerate(TRIANGLES)]
    text = msh2([*POINTS, (9, 9, 9)], elements, names).replace("\n", line_end)
    mesh, tags = read_mesh(write_text(folder / "Ä b.MSH", text, encoding))
    assert_measures((mesh, tags), 2, {"béton armé": 1, '铜 "$5"': 1})
    assert mesh.geometric_dimension == 2


@pytest.mark.parametrize(("name", "encoding"), [("béton", "cp1252"), ("сталь", "cp1251")])
def test_a_code_page_must_be_named(folder, name, encoding):
    text = msh2(POINTS, [(2, 1, cell) for cell in TRIANGLES], [(2, 1, name)])
    with pytest.raises(FeDDError, match=r"not utf-8 text.*encoding="):
        read_mesh(write_text(folder / "a.msh", text, encoding))
    for saved in (encoding, "utf-8-sig"):  # a byte-order mark takes priority
        path = write_text(folder / "a.msh", text, saved)
        assert read_mesh(path, encoding=encoding)[1].cells == {name: 1}


def test_accents_are_composed(folder):
    text = msh2(POINTS, [(2, 1, cell) for cell in TRIANGLES], [(2, 1, "be\u0301ton")])
    assert read_mesh(write_text(folder / "a.msh", text))[1].cells == {"béton": 1}


def test_version_1(folder):
    path = write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS, MshFileVersion=1)
    assert path.read_text().startswith("$NOD")
    assert_measures(read_mesh(path), 3, {"1": 1, "2": 3}, {"1": 1, "2": 2}, {"3": 1})


def test_node_positions_of_every_type_are_gmshs():
    with gmsh_session():
        for shape, numbers in [*COMPLETE.items(), *EDGES_ONLY.items()]:
            # Gmsh cannot list the nodes of higher wedges, which test_simplices.py reads instead.
            for number in numbers[: 2 if shape.name == "wedge" else None]:
                _, dim, degree, _, positions, _ = gmsh.model.mesh.getElementProperties(number)
                positions = positions.reshape(-1, dim)
                if shape.name == "wedge":
                    positions[:, 2] = (positions[:, 2] + 1) / 2
                elif shape.name == "pyramid":
                    positions[:, :2] = (positions[:, :2] + 1 - positions[:, 2:]) / 2
                elif dim == 1 or not shape.is_simplex:
                    positions = (positions + 1) / 2
                assert msh_type(number).degree == degree
                np.testing.assert_allclose(msh_type(number).positions, positions, atol=1e-12)


@pytest.mark.slow
def test_msh_needs_no_gmsh_and_geo_asks_for_it(folder):
    path = write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS)
    script = f"""
import sys
sys.modules["gmsh"] = None
from fe_dd.mesh import read_mesh
print(*read_mesh({str(path)!r})[1].cells)
read_mesh({str(folder / "source.geo")!r})
"""
    # MPI's variables would make the child take itself for a rank of this job.
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=outside_mpi()
    )
    assert result.stdout.split() == ["small", "all"]
    assert "pip install 'fe_dd[gmsh]'" in result.stderr
