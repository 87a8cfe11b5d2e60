import numpy as np
import pytest
from firedrake import COMM_WORLD, Function, UnitSquareMesh
from scipy.sparse import csr_array
from support import Heat, distance, unstructured

import fe_dd as dd
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.sparse import from_rows, local_rows

SIZE = 24


def one_field(matrix):
    return Norm(np.zeros(matrix.local_size[0], int), 1, matrix.comm.tompi4py())


def distributed(dense):
    mine = np.array_split(np.arange(SIZE), COMM_WORLD.size)[COMM_WORLD.rank]
    return from_rows(csr_array(dense[mine]), COMM_WORLD, len(mine)), mine


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_overlapping_blocks_are_cut_out_of_the_matrix(count):
    random = np.random.default_rng(count)
    dense = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.4)
    member = random.random((SIZE, count)) < 0.5
    matrix, mine = distributed(dense)
    blocks = Blocks(one_field(matrix), *np.nonzero(member[mine]))
    inner, outer = (local_rows(part).toarray() for part in blocks.cut(matrix))

    dofs, numbers = (np.hstack(blocks.group.allgather(a)) for a in (blocks.dofs, blocks.numbers))
    same_block = blocks.numbers[:, None] == numbers
    assert np.array_equal(inner, dense[np.ix_(blocks.dofs, dofs)] * same_block)
    assert np.array_equal(outer, dense[blocks.dofs] * ~member.T[blocks.numbers])
    assert COMM_WORLD.allreduce(len(blocks.dofs)) == member.sum()
    assert len(blocks.dofs) > 0
    assert blocks.group.size == 1 or count < COMM_WORLD.size


@pytest.mark.parallel([1, 3])
def test_uncoupled_blocks_are_found_across_ranks():
    dense = np.eye(SIZE) + np.eye(SIZE, k=3)
    dense[2::3] = 0
    matrix, mine = distributed(dense)
    assert sorted(Blocks.uncoupled(one_field(matrix), matrix, mine != 9).sizes) == [3, 4, 8]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "cg"},
        {"pc_type": "gamg"},
        {"pc_type": "lu"},
        {"ksp": {"type": "gmres", "rtol": 1e-11}, "pc_type": "jacobi"},
    ],
)
def test_solver_parameters_reach_the_subdomain_solves(parameters):
    heat = Heat(unstructured(2, 1 / 16), f=1.0, g=1.0)
    run = (dd.DouglasKim(), dd.Decomposition.layers(heat.mesh, 4))
    direct = heat.solve(*run, dt=0.001, until=0.01)
    solves = heat.last.stats.linear_iterations
    chosen = heat.solve(*run, dt=0.001, until=0.01, solver_parameters=parameters)
    assert distance(chosen, direct) < 1e-10
    assert (heat.last.stats.linear_iterations == solves) == (parameters == {"pc_type": "lu"})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [dd.DouglasKim(overlap=1), dd.Schwarz(dd.Theta(), 1, tol=1e-12)])
def test_only_the_ranks_whose_blocks_changed_factor_again(method):
    heat = Heat(UnitSquareMesh(24, 4), k=0.01, f=1.0, g=1.0)
    parts = dd.Decomposition.layers(heat.mesh, 6)
    in_first = parts.labels.dat.data_ro == 0
    in_first &= Function(heat.k.function_space()).interpolate(heat.x[0]).dat.data_ro < 1 / 24

    def run(anew):
        heat.k.assign(0.01)
        stepper, renewed = heat.stepper(method, parts, dt=0.01), []
        for _ in range(5):
            stepper.run(float(heat.t) + 0.02)
            heat.k.dat.data[in_first] *= 1.1
            # A change to all of k, too small to see, makes every block new.
            heat.k.dat.data[:] *= 1 + anew * 1e-12
            renewed.append(stepper.stats.factored_unknowns)
        return heat.u.copy(deepcopy=True), np.diff(renewed)[-1], stepper.stats.block_sizes

    (partly, few, sizes), (wholly, many, _) = run(False), run(True)
    assert many == sum(sizes)
    has_others = heat.mesh.comm.size > 1 or isinstance(method, dd.DouglasKim)
    assert (0 < few < many) if has_others else few == many
    assert distance(partly, wholly) < 1e-10


@pytest.mark.parallel([1, 3])
def test_a_scatter_moves_only_its_own_entries():
    matrix, mine = distributed(np.eye(SIZE))
    dofs = np.flatnonzero(mine % 2)
    blocks = Blocks(one_field(matrix), dofs, mine[dofs] % 3)
    assert np.array_equal(blocks.restricted(np.array([mine, -mine])), [blocks.dofs, -blocks.dofs])
    some = blocks.only(blocks.dofs > 10)
    assert np.array_equal(some.restricted(mine), blocks.dofs * (blocks.dofs > 10))
    expected = np.where((mine % 2 == 1) & (mine > 10), -mine, mine)
    assert np.array_equal(some.extended(-blocks.dofs, others=mine), expected)
