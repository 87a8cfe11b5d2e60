import pytest
from firedrake import Constant, assemble, ds
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    POINTS,
    assert_measures,
    volume,
    write_gmsh,
    write_meshio,
    write_text,
)

from fe_dd.errors import FeDDError, FeDDWarning
from fe_dd.mesh import read_mesh

NODES = """10, 0., 0.
20, 1.D0
30, 2., , 0.
** the top row
40, 0., 1.,
50, 1, 1, 0, 0, 0, 1
60, 2, 1
"""
FLAT = """*Heading
 A plate, with *stars* in its title
*node, nset=all
*include, input=parts\\nodes.inp
*Element, type=DC2D3,
 elset=Left
1, 10, 20, 50
3, 10,
   50, 40
*ELEMENT,TYPE=cps3t
5, 20, 30, 60
7, 20, 60, 50
*Element, type=MASS, elset=weights
9, 10
*Elset, elset="Right, side", generate
5, 1000000000000, 2
*Elset, elset=both
LEFT, "right, side"
*Elset, elset=left
1,
*Surface, name=ends
3, S3
5, s2
*Step
*End Step
"""
ASSEMBLY = """*Part, name=Brick
*Node
1, 0, 0, 0\n2, 1, 0, 0\n3, 1, 2, 0\n4, 0, 2, 0\n5, 0, 0, 3\n6, 1, 0, 3\n7, 1, 2, 3\n8, 0, 2, 3
*Element, type=C3D8RH
1, 1, 2, 3, 4, 5, 6, 7, 8
*Elset, elset=_Picked, internal
1
*Solid Section, elset=_Picked, material=clay
*End Part
*Assembly, name=Wall
*Instance, name=A, part=Brick
*End Instance
*Instance, name=B, part=brick
10., 0., 0.
0., 0., 0., 0., 0., 1., 90.
*End Instance
*Elset, elset=_top, internal, instance=B
1
*Elset, elset=wall
A.1, B._Picked
*Surface, type=ELEMENT, name=top
_top, S2
*End Assembly
"""


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_flat_file(folder, encoding, line_end):
    (folder / "parts").mkdir(exist_ok=True)
    write_text(folder / "parts/nodes.inp", NODES.replace("\n", line_end), encoding)
    read = read_mesh(write_text(folder / "a.inp", FLAT.replace("\n", line_end), encoding))
    assert_measures(read, 2, {"Left": 1, "Right, side": 1, "both": 2}, {"ends": 2})


def test_instances_are_placed_and_named(folder):
    mesh, tags = read_mesh(write_text(folder / "a.inp", ASSEMBLY))
    assert_measures((mesh, tags), 12, {"A._Picked": 6, "B._Picked": 6, "wall": 12}, {"top": 2})
    assert list(mesh.coordinates.dat.data_ro.min(axis=0)) == pytest.approx([-2, 0, 0])
    assert list(mesh.coordinates.dat.data_ro.max(axis=0)) == pytest.approx([1, 11, 3])


def test_the_faces_of_a_tetrahedron(folder):
    text = "*Node\n1,0,0,0\n2,1,0,0\n3,0,2,0\n4,0,0,3\n*Element,type=DC3D4\n1,1,2,3,4\n"
    text += "".join(f"*Surface,name=S{side}\n1,S{side}\n" for side in range(1, 5))
    areas = {"S1": 1, "S2": 1.5, "S3": 3.5, "S4": 3}
    assert_measures(read_mesh(write_text(folder / "a.inp", text)), 1, {}, areas)


@pytest.mark.parametrize("order", [1, 2])
def test_written_by_gmsh(folder, order):
    path = write_gmsh(folder / "a.inp", PLATE + PLATE_GROUPS, ElementOrder=order)
    mesh, tags = read_mesh(path)
    assert volume(mesh, tags.cells["small"]) == pytest.approx(1)
    assert assemble(Constant(1) * ds(tags.facets["ends"], domain=mesh)) == pytest.approx(2)


def test_meshio_lists_the_middle_of_a_line_last(folder):
    path = write_meshio(folder / "a.inp", POINTS[:3], [("line3", [[0, 2, 1]])])
    assert_measures(read_mesh(path), 2)


def test_node_sets_are_the_facets_of_a_line(folder):
    text = "*Node\n1,0\n2,1\n3,3\n*Element,type=DC1D2\n1,1,2\n2,2,3\n*Nset,nset=ends\n1,3\n"
    assert_measures(read_mesh(write_text(folder / "a.inp", text)), 3, {}, {"ends": 2})


def test_a_surface_without_faces_is_reported(folder):
    with pytest.warns(FeDDWarning, match="'top' does not list"):
        read_mesh(write_text(folder / "a.inp", ASSEMBLY.replace("_top, S2", "_top,")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*Include, input=a.inp", "includes itself"),
        ("*Include, input=b.inp", "b.inp that it includes is missing"),
        ("*Node\n1,0,0\n*Ngen\n1,9", "Ngen"),
        ("*Node\n1,0,0\n2,1,0\n*Element,type=CPS3\n1,1,2", "truncated"),
        (ASSEMBLY[: ASSEMBLY.index("*Elset, elset=wall")], "truncated"),
        (ASSEMBLY.replace("C3D8RH", "C3D6"), "wedges"),
    ],
    ids=["cycle", "missing", "generator", "cut element", "cut assembly", "wedge"],
)
def test_refusals(folder, text, cause):
    with pytest.raises(FeDDError, match=cause):
        read_mesh(write_text(folder / "a.inp", text))
