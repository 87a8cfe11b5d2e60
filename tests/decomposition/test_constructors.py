import numpy as np
import pytest
from firedrake import *
from support import LEFT, RIGHT, by_position, unstructured

import fe_dd as dd
from fe_dd import Decomposition

BUILDERS = {
    "tags": Decomposition.from_tags,
    "boxes": lambda mesh: Decomposition.boxes(mesh, (3, 2, 1)[: mesh.geometric_dimension]),
    "layers": lambda mesh: Decomposition.layers(mesh, 4),
    "partition": lambda mesh: Decomposition.partition(mesh, 7),
}


def touching(parts):
    """The pairs of subdomains that share a vertex, found with Firedrake alone."""
    v = TestFunction(FunctionSpace(parts.mesh, "CG", 1))
    inside = [parts.labels.copy(deepcopy=True) for _ in range(len(parts))]
    for number, indicator in enumerate(inside):
        indicator.dat.data[:] = indicator.dat.data_ro == number
    at = np.array([assemble(one * v * dx).dat.data_ro > 0 for one in inside], dtype=int)
    shared = parts.mesh.comm.allreduce(at @ at.T)
    return {(i, j) for i, j in zip(*np.nonzero(shared), strict=True) if i < j}


def tagged(*regions):
    mesh = UnitSquareMesh(8, 8)
    x, _ = SpatialCoordinate(mesh)
    cells = FunctionSpace(mesh, "DG", 0)
    low, high = Constant(0), Constant(0)
    indicators = []
    for region in regions:
        low.assign(region[0]), high.assign(region[1])
        indicators.append(Function(cells).interpolate(conditional(And(x > low, x < high), 1, 0)))
    return RelabeledMesh(mesh, indicators, [10 * (i + 1) for i in range(len(regions))])


def areas(parts):
    return [assemble(weight * dx) for weight in parts.partition_of_unity(0)]


@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize(("dimension", "size"), [(2, 1 / 16), (3, 1 / 6)])
def test_subdomains_and_weights_do_not_depend_on_the_ranks(name, dimension, size):
    shared, alone = (BUILDERS[name](unstructured(dimension, size, a)) for a in (False, True))
    assert np.array_equal(by_position(shared.labels), by_position(alone.labels))
    assert np.array_equal(shared.colours(), alone.colours())
    for a, b in zip(shared.partition_of_unity(2), alone.partition_of_unity(2), strict=True):
        assert np.allclose(by_position(a), by_position(b), rtol=0, atol=1e-14)


def test_boxes_cut_evenly_and_count_along_x_first():
    mesh = RectangleMesh(12, 4, 3, 1)
    parts = Decomposition.boxes(mesh, (3, 2))
    x, y = SpatialCoordinate(mesh)
    moments = [(assemble(w * x * dx), assemble(w * y * dx)) for w in parts.partition_of_unity(0)]
    centres = [(i + 0.5, j / 2 + 0.25) for j in range(2) for i in range(3)]
    assert np.allclose(moments, 0.5 * np.array(centres))


def test_boxes_without_cells_are_left_out():
    parts = Decomposition.boxes(AnnulusMesh(2, 1.5, nr=2, nt=32), (4, 4))
    assert len(parts) == 12
    assert min(areas(parts)) > 0


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "build",
    [
        lambda: unstructured(2, 1 / 16),
        lambda: unstructured(3, 1 / 6),
        lambda: PeriodicUnitSquareMesh(16, 6),
        lambda: UnitIcosahedralSphereMesh(2),
    ],
    ids=["square", "cube", "torus", "sphere"],
)
def test_layers_touch_only_the_two_next_to_them(build):
    assert touching(Decomposition.layers(build(), 5)) == {(i, i + 1) for i in range(4)}


def test_layers_are_flat_and_equal_on_a_grid():
    mesh = UnitSquareMesh(12, 5)
    layers, boxes = Decomposition.layers(mesh, 4), Decomposition.boxes(mesh, (4, 1))
    assert np.array_equal(layers.labels.dat.data_ro, boxes.labels.dat.data_ro)


def test_partition_is_balanced_and_compact():
    mesh = unstructured(2, 1 / 32)
    parts = Decomposition.partition(mesh, 9)
    sizes = np.bincount(parts.labels.dat.data_ro.astype(int))
    assert len(sizes) == 9
    assert sizes.max() < 1.05 * sizes.mean()
    # Three by three squares have 4 units of interface.
    assert assemble(conditional(abs(jump(parts.labels)) > 0, 1, 0) * dS) < 5.5


def test_partition_can_give_each_cell_a_subdomain():
    assert len(Decomposition.partition(UnitSquareMesh(3, 3), 18)) == 18


@pytest.mark.parametrize("name", ["boxes", "partition"])
def test_neighbours_differ_in_colour(name):
    parts = BUILDERS[name](unstructured(2, 1 / 16))
    colours = parts.colours()
    assert all(colours[i] != colours[j] for i, j in touching(parts))
    assert colours.max() < 5
    assert set(parts.colours(2)) == {0, 1}


@pytest.mark.parametrize(
    ("ids", "expected"),
    [(None, [0, 1]), ([RIGHT, LEFT], [1, 0]), (["right", "left"], [1, 0]), ([(1, 2)], [0, 0])],
)
def test_tags_are_numbered_in_the_order_given(ids, expected):
    labels = Decomposition.from_tags(unstructured(2, 1 / 16), ids).labels
    assert np.allclose([2 * assemble(labels * dx(tag)) for tag in (LEFT, RIGHT)], expected)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("regions", "expected"),
    [
        ([(0, 1), (0, 0.25), (0.25, 1)], [0.25, 0.75]),
        ([(0, 1), (0.25, 0.5)], [0.75, 0.25]),
        ([(0, 1), (0, 1)], [1]),
        ([(0, 0.75), (0.25, 1), (0, 0.25), (0.25, 0.75), (0.75, 1)], [0.25, 0.5, 0.25]),
    ],
    ids=["covers others", "has a remainder", "twice the same", "overlap resolved by smaller ones"],
)
def test_a_cell_goes_to_the_smallest_of_nested_groups(regions, expected):
    assert np.allclose(areas(Decomposition.from_tags(tagged(*regions))), expected)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Decomposition.from_tags(tagged((0, 0.75), (0.5, 1))), "20 and 10 partly.* 32 cel"),
        (lambda: Decomposition.from_tags(tagged((0, 0.5))), "64 of the 128 cells are in no sub"),
        (lambda: Decomposition.from_tags(UnitSquareMesh(4, 4)), "no cell tags"),
        (lambda: Decomposition.from_tags(unstructured(2, 1 / 16), [1]), r"ids: 2 \('right'\)"),
        (lambda: Decomposition.from_tags(unstructured(2, 1 / 16), [7]), r"1 \('left'\), 2 \("),
        (lambda: Decomposition.from_tags(tagged((0, 1), (0, 1)), [10, 20]), "all the cells of 20"),
        (lambda: Decomposition.partition(UnitSquareMesh(2, 2), 9), "only 8 cells"),
        (lambda: Decomposition.boxes(UnitSquareMesh(2, 2), (3, 3)), "only 8 cells"),
        (lambda: Decomposition.layers(UnitSquareMesh(4, 4), 5), "only 4 cells deep"),
        (lambda: Decomposition.boxes(UnitSquareMesh(4, 4), (2,)), "one count for each of the 2"),
        (lambda: Decomposition.partition(UnitSquareMesh(4, 4), 2.5), "whole number"),
        (lambda: Decomposition.layers((UnitSquareMesh(4, 4), None), 2), "returns a pair"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(dd.FeDDError, match=message):
        build()
