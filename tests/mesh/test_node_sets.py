import pytest
from mesh.samples import CUBE, POINTS, assert_measures, write_text

from fe_dd.errors import FeDDWarning
from fe_dd.mesh import read_mesh


def deck(points, kind, cells, **node_sets):
    def rows(table):
        return "".join(f"{i}, {', '.join(map(str, row))}\n" for i, row in enumerate(table, 1))

    sets = (f"*Nset, nset={name}\n{', '.join(map(str, n))}\n" for name, n in node_sets.items())
    return f"*Node\n{rows(points)}*Element, type={kind}\n{rows(cells)}{''.join(sets)}"


SQUARES = [[1, 2, 5, 4], [2, 3, 6, 5]]


def test_a_set_gives_the_boundary_facets_whose_nodes_it_holds(folder):
    text = deck(POINTS, "DC2D4", SQUARES, left=[1, 4], square=[1, 2, 4, 5], seam=[2, 5], pin=[3])
    read = read_mesh(write_text(folder / "a.inp", text))
    assert_measures(read, 2, {}, {"left": 1, "square": 3})
    with pytest.raises(KeyError, match="node set of that name holds no whole boundary facet"):
        read[1].facets["seam"]


def test_surfaces_keep_their_ids_and_names(folder):
    text = deck(POINTS, "DC2D4", SQUARES, left=[1, 4], floor=[1, 2, 3], right=[3, 6])
    text += "*Surface, name=right\n2, S2\n*Surface, name=floor\n1, S1\n"
    read = read_mesh(write_text(folder / "a.inp", text))
    assert read[1].facets == {"right": 1, "floor": 2, "left": 3, "floor (4)": 4}
    assert_measures(read, 2, {}, {"right": 1, "floor": 1, "left": 1, "floor (4)": 2})


@pytest.mark.parametrize("straight", [False, True])
def test_middle_nodes_count_if_the_set_has_any(folder, straight):
    points = [(0, 0), (2, 0), (2, 1), (0, 1), (1, 0), (2, 0.5), (1, 1), (0, 0.5)]
    text = deck(points, "DC2D8", [range(1, 9)], ends=[1, 8, 4, 2, 6, 3], corners=[1, 2])
    read = read_mesh(write_text(folder / "a.inp", text), straight=straight)
    assert_measures(read, 2, {}, {"ends": 2, "corners": 2})


def test_three_corners_do_not_mark_half_a_face(folder):
    sets = {f"without {n}": {1, 2, 5, 6} - {n} for n in (1, 2, 5, 6)}
    text = deck(CUBE, "DC3D6", [[1, 2, 4, 5, 6, 8]], front=[1, 2, 5, 6], **sets)
    with pytest.warns(FeDDWarning, match="split"):
        assert_measures(read_mesh(write_text(folder / "a.inp", text)), 0.5, {}, {"front": 1})


def test_a_face_between_a_hexahedron_and_tetrahedra_is_no_boundary(folder):
    text = deck([*CUBE, (0, 0, 2)], "C3D8", [range(1, 9)], lid=[5, 6, 7, 8], floor=[1, 2, 3, 4])
    text += "*Element, type=C3D4\n2, 5, 6, 8, 9\n3, 6, 7, 8, 9\n"
    with pytest.warns(FeDDWarning, match="split"):
        assert_measures(read_mesh(write_text(folder / "a.inp", text)), 4 / 3, {}, {"floor": 1})
