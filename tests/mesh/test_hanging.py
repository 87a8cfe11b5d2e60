import numpy as np
import pytest
from mesh.samples import CUBE, msh2, write_text

from fe_dd.errors import FeDDWarning
from fe_dd.mesh import read_mesh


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


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("move", [lambda x: 1e-6 * x, bent], ids=["straight", "curved"])
def test_hanging_nodes_are_reported(folder, dim, move):
    text = refined(dim, move=move).replace(" 2 1 1 ", " 2 2 1 ")
    with pytest.warns(FeDDWarning, match="hanging nodes near"):
        read_mesh(write_text(folder / "a.msh", text))


def test_hanging_nodes_in_a_shell(folder):
    text = refined(2, move=lambda x: x + np.outer(np.abs(x[:, 0] - 2), [0, 0, 1]))
    with pytest.warns(FeDDWarning, match="hanging nodes near"):
        read_mesh(write_text(folder / "a.msh", text.replace(" 2 1 1 ", " 2 2 1 ")), cell_dim=2)


def test_tetrahedra_with_crossed_diagonals(folder):
    points = [*CUBE[:4], (0.5, 0.5, 1), (0.5, 0.5, -1), (0.5, -1, 0)]
    cells = [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5], [0, 1, 4, 6], [0, 1, 5, 6]]
    with pytest.warns(FeDDWarning, match="hanging nodes near"):
        read_mesh(write_text(folder / "a.msh", msh2(points, [(4, 0, cell) for cell in cells])))


def test_groups_that_are_to_be_apart_need_not_match(folder):
    text = boxes(2, (0, 0, 0, 2), (2, 0, 0, 1), (2, 1, 0, 1))
    read_mesh(write_text(folder / "a.msh", text), split=[(1, 2)])


@pytest.mark.filterwarnings("error")
def test_an_edge_without_length_at_the_tip_of_a_crack(folder):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 0, 0)]
    read_mesh(write_text(folder / "a.msh", msh2(points, [(3, 0, range(4))])))


@pytest.mark.parametrize(("opening", "length"), [(0, 1), (0.01, 0.7)])
def test_a_crack_is_meant(folder, opening, length):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0), (length, -opening, 0)]
    elements = [(2, 0, [0, n, n + 1]) for n in range(1, 5)]
    read_mesh(write_text(folder / "a.msh", msh2(points, elements)))
