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


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_flat_file(folder, encoding, line_end):
    (folder / "parts").mkdir(exist_ok=True)
    write_text(folder / "parts/nodes.inp", NODES.replace("\n", line_end), encoding)
    read = read_mesh(write_text(folder / "a.inp", FLAT.replace("\n", line_end), encoding))
    assert_measures(read, 2, {"Left": 1, "Right, side": 1, "both": 2}, {"ends": 2, "all": 6})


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


def test_a_surface_without_faces_has_the_free_ones(folder):
    text = STRIP + "*Surface, name=skin\n1,\n*Surface, name=end\n2, S2\n"
    text += "*Surface, name=both, combine=union\nskin, end\n"
    read = read_mesh(write_text(folder / "a.inp", text))
    assert_measures(read, 9.5, {"body": 9.5}, {"skin": 5, "end": 4, "both": 9})
    assert read[1].facets["end"] == 1
    path = write_text(folder / "a.inp", text.replace("union", "difference"))
    with pytest.raises(FeDDError, match=r"surface 'both' cannot be read.*ignore='groups'"):
        read_mesh(path)
    assert set(read_mesh(path, ignore="groups")[1].facets) == {"skin", "end"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*Include, input=a.inp", "includes itself"),
        ("*Include, input=b.inp", "b.inp that it includes is missing"),
        ("*Node\n1,0,0\n*Ngen\n1,9", "Ngen"),
        ("*Node\n1,0,0\n2,1,0\n*Element,type=CPS3\n1,1,2", "truncated"),
        (ASSEMBLY[: ASSEMBLY.index("*Elset, elset=wall")], "truncated"),
        (ASSEMBLY.replace("C3D8RH", "CIN3D8"), "Abaqus type CIN3D8"),
    ],
    ids=["cycle", "missing", "generator", "cut element", "cut assembly", "infinite"],
)
def test_refusals(folder, text, cause):
    with pytest.raises(FeDDError, match=cause):
        read_mesh(write_text(folder / "a.inp", text))


# A 2 x 1 rectangle, and beside it a trapezium of width 3 that rises from 1 to 4.
STRIP = """*Node
1, 0, 0\n2, 2, 0\n3, 5, 0\n4, 0, 1\n5, 2, 1\n6, 5, 4
*Element, type=CPS4, elset=body
1, 1, 2, 5, 4\n2, 2, 3, 6, 5
"""


def test_what_a_step_uses_counts_even_if_it_is_internal(folder):
    text = f"""*Part, name=P\n{STRIP}*Nset, nset=_own, internal\n1, 2\n*End Part
*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance
*Nset, nset=_fixed, internal, instance=P-1\n1, 4
*Elset, elset=_fixed, internal, instance=P-1\n1
*Nset, nset=_idle, internal, instance=P-1\n2, 3
*Elset, elset=_heated, internal, instance=P-1\n2
*Elset, elset=_cooled, internal, instance=P-1\n2
*Surface, name=_film, internal\n_heated, S2
*Surface, name=_unused, internal\n_heated, S3
*Surface, name=floor\nP-1.body, S1
*End Assembly\n*Step
*Boundary\n_FIXED, 11, 11, 300.\n*Cflux\nP-1._own, 11, 1.
*Sfilm\n_film, F, 20., 10.\n*Dflux\n_heated, BF, 1.\n*Film\n_cooled, F1, 20., 10.\n*End Step
"""
    read = read_mesh(write_text(folder / "a.inp", text))
    facets = {"floor": 5, "_own": 2, "_fixed": 1, "_film": 4, "_cooled": 3}
    assert_measures(read, 9.5, {"body": 9.5, "_heated": 7.5}, facets)
    assert (read[1].cells["body"], read[1].facets["floor"]) == (1, 1)


@pytest.mark.parametrize(
    ("kind", "label", "cells", "facets"),
    [
        ("S4", "S1", {"s": 7.5}, {}),
        ("S4R", "S2", {"s": 7.5}, {}),
        ("S4", "S3", {}, {"s": 3}),
        ("M3D4", "S4", {}, {"s": 4}),
        ("S4", "S5", {}, {"s": 18**0.5}),
        ("S4R", "E2", {}, {"s": 4}),
        ("CPS4", "S2", {}, {"s": 4}),
    ],
)
def test_calculix_numbers_the_faces_of_a_shell_before_its_edges(folder, kind, label, cells, facets):
    text = STRIP.replace("CPS4", kind) + f"*Surface, name=s\n2, {label}\n"
    read = read_mesh(write_text(folder / "a.inp", text))
    assert_measures(read, 9.5, {"body": 9.5} | cells, facets)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("*Element, type=CPS4, elset=body", "* ELE MENT , TY PE = cps4 , EL SET=body"),
        ("*Element, type=CPS4, elset=body", "*Elem, ty=CPS4,\n el=body"),
        ("1, 1, 2, 5, 4\n2, 2, 3, 6, 5", "1, 1, 2, 5, 4, 9, 9,\n2, 2, 3, 6, 5, 9, 9,"),
        ("generate\n2, 2, 1", "GEN\n2, 4"),
        (", generate\n2, 2, 1", ",\n generate\n2, 2, 1,"),
        ("*End Part", "*ENDPART"),
        ("*End Instance", "*End  instance"),
        ("*Nset, nset=edge\n3, 6", "*Surface, name=edge, type=NODE\n3, 1.\n6, 1."),
        ("*Nset, nset=edge\n3, 6", "*Surf, name=edge, type=elem\nRI GHT, s2"),
        ("*Node\n", "*Node\n6, 9, 9\n"),
        ("\n2, 2, 0\n", "\n*Node, system=C\n2, 2, 360\n*Node\n"),
        ("\n6, 5, 4\n", "\n*System\n5, 0, 0\n*Node\n6, 0, 4\n*System\n"),
        ("\n6, 5, 4\n", "\n*System\n5, 0, 0, 5, 3, 7\n*Node\n6, 4, 0\n"),
        ("\n6, 5, 4\n", "\n*System\n5, 1, 0, 5, 1, 2\n9, 1, 0\n*Node\n6, 0, 0, 3\n"),
    ],
)
def test_spellings(folder, old, new):
    text = f"""*Part, name=P\n{STRIP}*Elset, elset=right, generate\n2, 2, 1\n*Nset, nset=edge\n3, 6
*End Part\n*Assembly\n*Instance, name=I, part=P\n*End Instance\n*End Assembly\n"""
    assert old in text
    read = read_mesh(write_text(folder / "a.inp", text.replace(old, new)))
    assert_measures(read, 9.5, {"body": 9.5, "right": 7.5}, {"edge": 4})


def test_two_films_on_one_set_stay_apart(folder):
    text = STRIP + "*Film\nbody, F1, 20., 1.\nbody, F3, 50., 9.\n"
    read = read_mesh(write_text(folder / "a.inp", text))
    assert_measures(read, 9.5, {"body": 9.5}, {"body.S1": 5, "body.S3": 2 + 18**0.5})


def test_the_nodes_of_an_element_set(folder):
    text = STRIP + "*Elset, elset=left\n1\n*Nset, nset=around, elset=left\n"
    read = read_mesh(write_text(folder / "a.inp", text))
    assert_measures(read, 9.5, {"body": 9.5, "left": 2}, {"around": 5})


@pytest.mark.parametrize(
    ("kind", "nodes", "areas"),
    [
        ("DC3D6", "1,2,4,5,6,8", [1, 1, 3, 3 * 5**0.5, 6]),
        ("C3D5", "1,2,3,4,5", [2, 1.5, 10**0.5, 13**0.5 / 2, 3]),
    ],
)
def test_the_faces_of_wedges_and_pyramids(folder, kind, nodes, areas):
    text = ASSEMBLY[ASSEMBLY.index("*Node") : ASSEMBLY.index("*Element")]
    text += f"*Element,type={kind}\n1,{nodes}\n"
    text += "".join(f"*Surface,name={side}\n1,S{side}\n" for side in range(1, 6))
    with pytest.warns(FeDDWarning, match="split into tetrahedra"):
        read = read_mesh(write_text(folder / "a.inp", text))
    assert_measures(read, 3 if kind == "DC3D6" else 2, {}, dict(zip("12345", areas, strict=True)))


def test_one_instance_is_a_part(folder):
    path = write_text(folder / "a.inp", ASSEMBLY)
    assert_measures(read_mesh(path, part="b"), 6, {"_Picked": 6, "wall": 6}, {"top": 2})
    assert_measures(read_mesh(path, part="A"), 6, {"_Picked": 6, "wall": 6})
    with pytest.raises(FeDDError, match=r"no part 'C'.*'A', 'B', 'Brick'"):
        read_mesh(path, part="C")
