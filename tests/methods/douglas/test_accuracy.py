from functools import cache

import numpy as np
import pytest
from firedrake import *
from support import Heat, by_position, disc, distance, orders, unstructured

import fe_dd as dd
from demos.papers import douglas as paper

FAMILIES = [dd.DouglasGunn, dd.DouglasKim]


@cache
def fine_run(heat, steps, until):
    return heat.solve(dd.Theta(damping=2), dt=until / (16 * steps), until=until)


def errors_in_time(heat, method, parts, steps, until):
    """Against a much finer unsplit run on the same mesh, which leaves the error in time alone."""
    reference = fine_run(heat, steps[-1], until)
    solutions = [heat.solve(method, parts, dt=until / n, until=until) for n in steps]
    return [errornorm(reference, solution) for solution in solutions]


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("name", paper.TABLE_1)
@pytest.mark.parametrize("column", [0, 1])
def test_table_1_of_arraras_and_portero(name, column):
    # The printed ADI rows are 2% above what independent finite differences give at M = 80.
    recomputed = {"DGADI": (9.777e-3, 2.447e-3), "DKADI": (2.553e-3, 4.467e-4)}
    expected = (paper.TABLE_1 | recomputed)[name][column]
    assert paper.error(name, M=40 * 2**column, a=1) == pytest.approx(expected, rel=0.02)


def test_a_full_variable_tensor_costs_douglas_kim_little():
    assert paper.error("DKDD", M=80, a=5) < 1.5 * paper.error("CN", M=80, a=5)


@cache
def moving(dimension, size):
    mesh = UnitIntervalMesh(32) if dimension == 1 else unstructured(dimension, size)
    return Heat(mesh, k=0.2, f=1.0, g=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dimension", "size"), [(1, 1 / 32), (2, 1 / 16), (3, 1 / 8)])
@pytest.mark.parametrize("overlap", [None, 3])
@pytest.mark.filterwarnings("ignore:The blocks")  # the cube has only eight cells across
def test_second_order_with_moving_dirichlet_values(family, dimension, size, overlap):
    heat = moving(dimension, size)
    parts = dd.Decomposition.layers(heat.mesh, 3)
    errors = errors_in_time(heat, family(overlap=overlap), parts, (40, 80, 160), 0.5)
    assert heat.last.stats.details["stages"] == 2
    assert orders(errors).min() > 1.85


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("theta", [0.7, 1.0])
def test_other_thetas_follow_their_unsplit_scheme_to_second_order(family, theta):
    heat = Heat(unstructured(2, 1 / 16), k=0.2, f=1.0, g=1.0)
    parts = dd.Decomposition.from_tags(heat.mesh)
    gaps = [
        distance(
            heat.solve(family(theta, overlap=3), parts, dt=dt, until=0.5),
            heat.solve(dd.Theta(theta, damping=2), dt=dt, until=0.5),
        )
        for dt in (1 / 160, 1 / 320)
    ]
    assert orders(gaps)[0] > (2.7 if family is dd.DouglasKim else 1.85)


@pytest.mark.parametrize("family", FAMILIES)
def test_four_stages_keep_second_order_where_they_are_stable(family):
    heat = Heat(unstructured(2, 1 / 16), k=0.05, f=1.0, g=1.0)
    parts = dd.Decomposition.boxes(heat.mesh, (3, 3))
    errors = errors_in_time(heat, family(overlap=2, stages=4), parts, (40, 80), 0.5)
    assert heat.last.stats.details["stages"] >= 3
    assert orders(errors)[0] > 1.85


@pytest.mark.parametrize("family", FAMILIES)
def test_alternating_directions_in_3d_solve_lines_at_second_order(family):
    heat = Heat(UnitCubeMesh(6, 6, 6), k=0.2, f=1.0, g=1.0)
    errors = errors_in_time(heat, family(split="directions"), None, (40, 80), 0.5)
    assert heat.last.stats.block_sizes == [5] * 75
    assert orders(errors)[0] > 1.85


@cache
def hard(case):
    mesh = unstructured(2, 1 / 64)
    x, y = SpatialCoordinate(mesh)
    k = {
        "disc": 1.0,
        "slow half": conditional(x < 0.5, 1e-3, 1),
        "slow half across": conditional(y < 0.5, 1e-3, 1),
        "fast inclusion": 1 + 999 * disc(mesh),
    }[case]
    return Heat(mesh, k=k, start=disc(mesh))


@pytest.mark.quick_sample(7)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize(
    ("case", "dt"),
    [("disc", 1e-2), ("slow half", 1e-2), ("slow half across", 1e-2), ("fast inclusion", 1e-3)],
)
def test_defaults_stay_near_crank_nicolson_on_hard_data(family, count, case, dt):
    heat = hard(case)
    parts = dd.Decomposition.layers(heat.mesh, count)
    (unsplit,) = errors_in_time(heat, dd.Theta(damping=2), None, [20], 20 * dt)
    (split,) = errors_in_time(heat, family(), parts, [20], 20 * dt)
    assert heat.last.stats.details["stages"] == 2
    assert split < 3 * unsplit


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    ("method", "count", "dimension"),
    [
        (dd.Theta(), 1, 2),
        (dd.DouglasKim(), 2, 2),
        (dd.DouglasKim(), 7, 3),
        (dd.DouglasGunn(), 3, 2),
        (dd.DouglasGunn(overlap=1, stages=3, damping=0), 7, 2),
        (dd.DouglasKim(split="directions"), 1, 3),
    ],
)
def test_the_answer_does_not_depend_on_the_ranks(method, count, dimension):
    def answer(alone):
        mesh = unstructured(dimension, {2: 1 / 16, 3: 1 / 6}[dimension], alone)
        heat = Heat(mesh, k=0.1, f=1.0, g=1.0)
        parts = dd.Decomposition.partition(heat.mesh, count)
        return by_position(heat.solve(method, parts, dt=0.004, until=0.05))

    assert np.allclose(answer(False), answer(True), rtol=0, atol=1e-10)


@pytest.mark.parallel(3)
def test_a_rank_may_have_no_cell_at_all():
    def answer(comm):
        heat = Heat(UnitIntervalMesh(2, comm=comm), k=0.01, f=1.0, g=1.0)
        parts = dd.Decomposition.layers(heat.mesh, 2)
        return by_position(heat.solve(dd.DouglasKim(), parts, dt=0.01, until=0.1))

    assert np.allclose(answer(COMM_WORLD), answer(COMM_SELF), rtol=0, atol=1e-10)
