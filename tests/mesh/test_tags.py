import pickle

import numpy as np
import pytest
from firedrake import COMM_SELF, DirichletBC, ExtrudedMesh, FunctionSpace, UnitSquareMesh
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    POINTS,
    TRIANGLES,
    assert_measures,
    msh2,
    volume,
    write_gmsh,
    write_text,
)

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh, tags_of


@pytest.mark.parallel([1, 2])
def test_zero_negative_and_huge_numbers_work_everywhere(folder):
    numbers = [0, -1, -7, 2**40]
    elements = [(2, number, cell) for number, cell in zip(numbers, TRIANGLES, strict=True)]
    edges = [(0, 1), (1, 2), (3, 4), (4, 5)]
    elements += [(1, number, edge) for number, edge in zip(numbers, edges, strict=True)]
    text = msh2(POINTS, elements, [(1, 0, "0"), (2, 0, "0")])
    mesh, tags = read_mesh(write_text(folder / "a.msh", text))
    names = [str(number) for number in numbers]
    assert_measures((mesh, tags), 2, dict.fromkeys(names, 0.5), dict.fromkeys(names, 1))
    assert (tags.cells["0"], tags.cells["-7"]) == (0, -7)
    assert all(isinstance(number, int) for number in [*tags.cells.values(), *tags.facets.values()])
    V = FunctionSpace(mesh, "CG", 1)
    for name, edge in zip(names, edges, strict=True):
        nodes = DirichletBC(V, 0, tags.facets[name]).nodes
        fixed = np.concatenate(mesh.comm.allgather(mesh.coordinates.dat.data_ro_with_halos[nodes]))
        np.testing.assert_array_equal(np.unique(fixed, axis=0), POINTS[edge, :2])


def test_clashing_names_stay_apart(folder):
    elements = [(2, number, cell) for number, cell in enumerate(TRIANGLES, 1)]
    text = msh2(POINTS, elements, [(2, 2, "1"), (2, 3, "steel"), (2, 4, "steel")])
    _, tags = read_mesh(write_text(folder / "a.msh", text))
    assert tags.cells == {"1 (1)": 1, "1": 2, "steel": 3, "steel (4)": 4}


def test_an_unknown_name_lists_the_known_ones(folder):
    _, tags = read_mesh(write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS))
    with pytest.raises(FeDDError, match=r"^The mesh has no cell group 'big'.*'small', 'all'") as e:
        tags.cells["big"]
    assert isinstance(e.value, KeyError)
    assert tags.facets.get("big") is None
    assert pickle.loads(pickle.dumps(tags)) == tags


@pytest.mark.parallel([1, 2])
def test_tags_of(folder):
    mesh, tags = read_mesh(write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS))
    assert tags_of(mesh) == tags
    assert tags_of(ExtrudedMesh(mesh, 2)) == tags
    square = UnitSquareMesh(6, 6)
    for other in (square, ExtrudedMesh(square, 2)):
        assert tags_of(other).facets == {"1": 1, "2": 2, "3": 3, "4": 4}
        assert tags_of(other).cells == {}


@pytest.mark.parallel(2)
def test_a_communicator_of_ones_own(folder):
    path = write_gmsh(folder / "a.msh", PLATE + PLATE_GROUPS, ElementOrder=2)
    mesh, tags = read_mesh(path, comm=COMM_SELF, name="plate")
    assert (mesh.comm.size, mesh.name) == (1, "plate")
    assert volume(mesh, tags.cells["small"]) == pytest.approx(1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 3])
def test_a_line_with_tagged_points(folder, order):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {3, 0, 0};
    Line(1) = {1, 2}; Line(2) = {3, 2};
    Physical Curve("short", 1) = {1}; Physical Curve("long", 2) = {2};
    Physical Point("ends", 1) = {1, 3}; Physical Point("joint", 2) = {2};"""
    mesh, tags = read_mesh(write_gmsh(folder / "a.msh", script, ElementOrder=order))
    assert mesh.geometric_dimension == 1
    assert_measures((mesh, tags), 3, {"short": 1, "long": 2}, {"ends": 2}, {"joint": 1})
