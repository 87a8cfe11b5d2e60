"""Slits and constraints, which a problem must close unless the user says that they are meant."""

import h5py
import numpy as np
import pytest
from firedrake import *
from mesh.samples import CUBE, POINTS, TRIANGLES, msh2, write_gmsh, write_meshio, write_text

from fe_dd import Contact, Dt, FeDDError, FeDDWarning, Problem, read_mesh
from fe_dd.cli import main

OCC = 'SetFactory("OpenCASCADE");'


def problem(mesh, *contacts, family="CG"):
    u = Function(FunctionSpace(mesh, family, 1))
    F = Dt(u) * TestFunction(u.function_space()) * dx
    return Problem(F, u, Constant(0.0), contacts=contacts)


def refused(path, finding, **options):
    """Return a mesh that is read with a warning, and that a problem refuses."""
    with pytest.warns(FeDDWarning, match=finding):
        mesh, _ = read_mesh(path, **options)
    with pytest.raises(FeDDError, match=finding):
        problem(mesh)
    return mesh


def boxes(dim, *lows_and_sizes, move=lambda points: points):
    """Squares or cubes in groups 1, 2, ... that share the nodes at which they meet."""
    unit = np.array(CUBE[: 2**dim])
    corners = np.concatenate([np.add(low, size * unit) for *low, size in lows_and_sizes])
    points, nodes = np.unique(corners, axis=0, return_inverse=True)
    cells = nodes.reshape(-1, 2**dim)
    return msh2(move(points), [(2 * dim - 1, 1 + (i > 0), cell) for i, cell in enumerate(cells)])


def refined(dim, **options):
    """A large cell with small ones beside it, and a large one over each that joins the two."""
    small = [(2 + x, y, z, 1) for x, y, z in CUBE[: 2**dim]]
    return boxes(dim, (0, 0, 0, 2), *small, (0, 2, 0, 2), (2, 2, 0, 2), **options)


def bent(points):
    return points + 0.03 * points[:, [1, 2, 0]] ** 2 * [1, 1, points[:, 2].any()]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("move", [lambda x: 1e-6 * x, bent], ids=["straight", "curved"])
def test_hanging_nodes_are_refused(folder, dim, move):
    text = refined(dim, move=move).replace(" 2 1 1 ", " 2 2 1 ")
    refused(write_text(folder / "a.msh", text), "hanging nodes near")


def test_hanging_nodes_in_a_shell(folder):
    text = refined(2, move=lambda x: x + np.outer(np.abs(x[:, 0] - 2), [0, 0, 1]))
    refused(
        write_text(folder / "a.msh", text.replace(" 2 1 1 ", " 2 2 1 ")),
        "hanging nodes near",
        cell_dim=2,
    )


def test_tetrahedra_with_crossed_diagonals(folder):
    points = [*CUBE[:4], (0.5, 0.5, 1), (0.5, 0.5, -1), (0.5, -1, 0)]
    cells = [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5], [0, 1, 4, 6], [0, 1, 5, 6]]
    refused(
        write_text(folder / "a.msh", msh2(points, [(4, 0, cell) for cell in cells])),
        "hanging nodes near",
    )


def test_hanging_nodes_between_groups(folder):
    path = write_text(folder / "a.msh", boxes(2, (0, 0, 0, 2), (2, 0, 0, 1), (2, 1, 0, 1)))
    mesh = refused(path, r"hanging nodes.*split=\[\('1', '2'\)\] and add Contact\('1', '2'\)")
    problem(mesh, Contact(1, 2))
    with pytest.raises(FeDDError, match="hanging nodes"):  # the shared nodes would bypass it
        problem(mesh, Contact(1, 2, conductance=1))
    parted, _ = read_mesh(path, split=[("1", "2")])
    assert parted.num_vertices() == mesh.num_vertices() + 2
    problem(parted, Contact(1, 2, conductance=1))


@pytest.mark.filterwarnings("error")
def test_an_edge_without_length_at_the_tip_of_a_crack(folder):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 0, 0)]
    read_mesh(write_text(folder / "a.msh", msh2(points, [(3, 0, range(4))])))


@pytest.mark.parametrize(("opening", "length"), [(0, 1), (0.01, 0.7)])
def test_a_crack_is_meant(folder, opening, length):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0), (length, -opening, 0)]
    elements = [(2, 0, [0, n, n + 1]) for n in range(1, 5)]
    problem(read_mesh(write_text(folder / "a.msh", msh2(points, elements)))[0])


def test_the_seam_of_a_ring_is_no_crack(folder):
    turns = np.exp(2j * np.pi * np.arange(7) / 6)
    points = [(z.real, z.imag, 0) for z in np.outer(turns, [1, 2]).ravel()]
    cells = [(3, 0, np.add([0, 1, 3, 2], 2 * n)) for n in range(6)]
    path = write_text(folder / "a.msh", msh2(points, cells))
    refused(path, r"two parts touch.*group of its own.*ignore='slits'")
    problem(read_mesh(path, ignore="slits")[0])


UNJOINED = {
    "side by side": "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};",
    "rounded": "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1.0000005, 0, 0, 1, 1};",
    "by the corners": "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0.95, 0, 1, 1};",
    "small on large": "Rectangle(1) = {0, 0, 0, 9, 9}; Rectangle(2) = {4.1, 9, 0, 0.1, 0.1};",
    "solids": "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.3, 0.3, 1, 0.2, 0.2, 0.2};",
}


@pytest.mark.parametrize("script", UNJOINED.values(), ids=UNJOINED)
def test_regions_that_touch_without_sharing_nodes(folder, script):
    kind = "Volume" if "Box" in script else "Surface"
    groups = f'Physical {kind}("a") = {{1}}; Physical {kind}("b") = {{2}};'
    refused(
        write_gmsh(folder / "a.msh", OCC + script + groups), "'a' and 'b' touch.*share no nodes"
    )


@pytest.mark.parametrize(
    "second",
    [
        "Disk(2) = {1, 0.5, 0, 0.2};",
        "Rectangle(2) = {1, 1, 0, 2, 1}; Rectangle(3) = {1.5, 0.5, 0, 0.3, 0.3};",
        "Rectangle(2) = {1.97, 0, 0, 1, 1};",
        "Rectangle(2) = {0, 0, 0, 2, 1};",
    ],
    ids=["inside", "touching and inside", "shallow", "twice"],
)
def test_no_contact_joins_parts_that_overlap(folder, second):
    script = OCC + "Rectangle(1) = {0, 0, 0, 2, 1};" + second + "MeshSize{:} = 0.3;"
    script += "b() = Surface{:}; b() -= 1; Physical Surface(1) = {1}; Physical Surface(2) = b();"
    path = write_gmsh(folder / "a.msh", script)
    mesh = refused(path, "'1' and '2' overlap.*BooleanFragments.*ignore='slits'", split=[(1, 2)])
    with pytest.raises(FeDDError, match="No Contact can join"):
        problem(mesh, Contact(1, 2))
    problem(read_mesh(path, ignore="slits")[0])


@pytest.mark.parametrize("sizes", [(1, 0.2), (0.3, 1)])
@pytest.mark.parametrize(
    ("kind", "shape"),
    [("Surface", "Disk({}) = {{0, 0, 0, {}}};"), ("Volume", "Sphere({}) = {{0, 0, 0, {}}};")],
)
def test_the_chords_of_a_curved_contact_are_no_overlap(folder, kind, shape, sizes):
    script = OCC + shape.format(1, 2) + shape.format(2, 1) + shape.format(3, 1)
    script += f"BooleanDifference(4) = {{{kind}{{1}}; Delete;}}{{{kind}{{2}}; Delete;}};"
    for tag, size in zip((4, 3), sizes, strict=True):
        script += f"Physical {kind}({tag}) = {{{tag}}};"
        script += f"MeshSize{{PointsOf{{{kind}{{{tag}}};}}}} = {size};"
    problem(read_mesh(write_gmsh(folder / "a.msh", script), split=[(3, 4)])[0])


def test_regions_joined_at_one_node_only(folder):
    elements = [(2, 1, [0, 1, 4]), (2, 1, [0, 4, 3]), (2, 2, [1, 2, 5]), (2, 2, [1, 5, 6])]
    refused(write_text(folder / "a.msh", msh2([*POINTS, POINTS[4]], elements)), "share no nodes")


def test_a_narrow_gap_is_no_contact(folder):
    script = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1.0001, 0, 0, 1, 1};"
    problem(read_mesh(write_gmsh(folder / "a.msh", script))[0])


ROW = OCC + """For n In {1:3}
Rectangle(n) = {n, 0, 0, 1, 1}; Physical Surface(n) = {n};
EndFor
Physical Surface(4) = {1, 2}; Physical Surface(5) = {1, 3}; MeshSize{:} = 0.5;"""  # fmt: skip


@pytest.mark.parallel([1, 2])
def test_each_pair_needs_a_contact_or_a_split(folder):
    mesh = refused(write_gmsh(folder / "a.msh", ROW), "share no nodes")
    with pytest.raises(FeDDError, match=r"Contact\('[23]', '[23]'\)"):
        problem(mesh, Contact(2, 1, 1.0))
    problem(mesh, Contact(2, 1, 1.0), Contact(2, 3, 1.0))
    problem(mesh, Contact(2, 5, 1.0))
    mesh = refused(folder / "a.msh", "share no nodes", split=[(2, 3)])
    problem(mesh, Contact(1, 2, 1.0))


@pytest.mark.parallel([1, 2])
def test_a_seam_follows_the_mesh(folder):
    mesh = refused(write_gmsh(folder / "a.msh", ROW), "share no nodes")
    with CheckpointFile(str(folder / "a.h5"), "w") as file:
        file.save_mesh(mesh)
    with CheckpointFile(str(folder / "a.h5"), "r") as file:
        loaded = file.load_mesh()
    scaled = Mesh(Function(mesh.coordinates).assign(1e-3 * mesh.coordinates))
    curved = refused(write_gmsh(folder / "b.msh", ROW, ElementOrder=2), "share no nodes")
    refined = MeshHierarchy(mesh, 1)[1]
    for other in (loaded, scaled, curved, refined, ExtrudedMesh(mesh, 1), Submesh(mesh, 2, 4)):
        with pytest.raises(FeDDError, match=r"share no nodes|not joined"):
            problem(other)
    problem(Submesh(mesh, 2, 5))


def test_a_branching_surface_needs_continuous_elements(folder):
    elements = [(2, 1, [0, 1, 2]), (2, 1, [0, 1, 4]), (2, 1, [0, 1, 7])]
    with pytest.warns(FeDDWarning, match="more than two"):
        mesh, _ = read_mesh(write_text(folder / "a.msh", msh2(CUBE, elements)), cell_dim=2)
    assert mesh.num_cells() == 3
    problem(mesh)
    with pytest.raises(FeDDError, match=r"more than two.*continuous elements"):
        problem(mesh, family="DG")


def two_squares(gap):
    return [(x + shift, y) for shift in (0, 1 + gap) for x, y, _ in CUBE[:4]]


def abaqus(gap, cards):
    nodes = "".join(f"{n}, {x}, {y}\n" for n, (x, y) in enumerate(two_squares(gap), 1))
    return f"""*Node\n{nodes}9, 7, 7\n*Element, type=DC2D4, elset=1\n1, 1, 2, 3, 4
*Element, type=DC2D4, elset=2\n2, 5, 6, 7, 8
*Surface, name=a\n1, S2\n*Surface, name=b, type=node\n5\n8\n{cards}\n"""


def nastran(gap, cards):
    nodes = "".join(f"GRID,{n},,{x:f},{y:f},0.\n" for n, (x, y) in enumerate(two_squares(gap), 1))
    return f"{nodes}GRID,9,,7.,7.,0.\nCQUAD4,1,1,1,2,3,4\nCQUAD4,2,2,5,6,7,8\n{cards}\nENDDATA\n"


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize(
    ("deck", "cards"),
    [
        (abaqus, "*Tie, name=glue\nb, a"),
        (abaqus, "*Contact Pair, interaction=gap\na, b"),
        (abaqus, "*Contact\n*Contact Inclusions, all exterior"),
        (abaqus, "*Equation\n2\n2, 11, 1., 9, 11, -1.\n2\n5, 11, 1., 9, 11, -1."),
        (abaqus, "*MPC\nTIE, 2, 5"),
        (abaqus, "*Element, type=DGAP\n3, 2, 5\n*Elset, elset=gaps\n3"),
        (nastran, "RBE2,3,2,1,5"),
        (nastran, "RBE3,3,,2,123,1.,123,5"),
        (nastran, "MPC,3,2,1,1.,5,1,-1."),
        (nastran, "BGSET,3,1,2"),
    ],
)
def test_a_contact_stands_for_a_constraint_only_where_the_parts_touch(folder, deck, cards):
    path = folder / ("a.inp" if deck is abaqus else "a.bdf")
    problem(refused(write_text(path, deck(0, cards)), "share no nodes"), Contact("1", "2", 1.0))
    for options in ({"ignore": "slits"}, {"split": [("1", "2")]}):
        mesh, _ = read_mesh(path, **options)
        with pytest.raises(FeDDError, match=r"its .* joins '1' and '2'.*ignore='constraints'"):
            problem(mesh)
        problem(mesh, Contact("1", "2", 1.0))
    problem(read_mesh(path, ignore=["slits", "constraints"])[0])
    with pytest.raises(FeDDError, match=r"couples nodes.*ignore='constraints'"):
        problem(read_mesh(write_text(path, deck(0.1, cards)))[0])
    problem(read_mesh(path, ignore="constraints")[0])


def test_a_contact_does_not_stand_for_periodic_equations(folder):
    path = write_text(folder / "a.inp", abaqus(0, "*Equation\n2\n1, 11, 1., 6, 11, -1."))
    with pytest.raises(FeDDError, match=r"its \*Equation couples"):
        problem(read_mesh(path, split=[("1", "2")])[0], Contact("1", "2", 1.0))


UNV_LINK = f"    -1\n  2412\n{99:10}{121:10}{1:10}{1:10}{7:10}{2:10}\n{1:10}{3:10}\n    -1\n"


@pytest.mark.parametrize(
    ("extension", "addition", "name"),
    [
        ("inp", "*Embedded Element, host elset=1\n2", "Embedded Element"),
        ("inp", "*Fastener, interaction name=a, property=b", "Fastener"),
        ("inp", "*Kinematic Coupling, ref node=9\n2, 11\n5, 11", "Kinematic Coupling"),
        ("inp", "*Coupling, ref node=9, surface=a\n*Kinematic\n11, 11", "isothermal"),
        ("inp", "*Rigid Body, ref node=9, elset=1, isothermal=yes", "isothermal"),
        ("unv", UNV_LINK, "rigid or gap"),
        ("med", "EQS/mesh/pairs", "equivalences"),
        ("su2", "NPERIODIC= 2\n", "periodic transformation"),
        ("mdpa", "Begin Constraints Linear\n1 1 3\nEnd Constraints\n", "constraint"),
        ("dato", "$MPC JOIN\n1 3\n", "MPC"),
    ],
)
def test_the_constraints_of_each_format(folder, extension, addition, name):
    path = folder / f"a.{extension}"
    if extension == "inp":
        write_text(path, abaqus(0.1, addition))
    elif extension == "unv":
        write_gmsh(path, OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; MeshSize{:} = 1;")
    elif extension == "su2":
        write_text(path, "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 0\n")
    else:
        write_meshio(path, POINTS, [("triangle", TRIANGLES)])
    if extension == "med":
        with h5py.File(path, "a") as file:
            file[addition] = [1, 3]
    elif extension != "inp":
        body, end, rest = path.read_text().partition("$FIN")
        write_text(path, body + addition + end + rest)
    with pytest.raises(FeDDError, match=f"{name}.* couples nodes.*ignore='constraints'"):
        problem(read_mesh(path)[0])
    problem(read_mesh(path, ignore="constraints")[0])


def test_a_rigid_part_couples_no_temperatures(folder):
    text = abaqus(0.1, "*Rigid Body, ref node=9, elset=1")
    problem(read_mesh(write_text(folder / "a.inp", text))[0])


@pytest.mark.filterwarnings("ignore::fe_dd.errors.FeDDWarning")
def test_inspect_lists_the_seams(folder, capfd):
    path = write_text(folder / "a.inp", abaqus(0, "*Tie, name=glue\nb, a"))
    main(["inspect", str(path)])
    text = capfd.readouterr().out
    assert "*Tie of 'b'" in text
    assert "'1' and '2' touch" in text
    main(["inspect", str(path), "--ignore", "slits"])
    assert "touch" not in capfd.readouterr().out
