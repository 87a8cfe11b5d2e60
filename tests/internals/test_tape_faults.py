"""The faults of Firedrake's tape that fe_dd works around. If one is gone, drop its workaround."""

import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from pyadjoint import Block

from fe_dd._internals import tape, tape_hooks

PATCHED = Block, Tape, Function, Cofunction, DirichletBC, FunctionAssignBlock, ReducedFunctional


def is_patch(method):
    return getattr(getattr(method, "__code__", None), "co_filename", "") == tape_hooks.__file__


@pytest.fixture
def V(monkeypatch):
    """A space, with annotation on and without fe_dd's patches."""
    for owner in PATCHED:
        for name, method in list(vars(owner).items()):
            while is_patch(method):
                monkeypatch.setattr(owner, name, method := method.__wrapped__)
    with set_working_tape(Tape()):
        continue_annotation()
        yield FunctionSpace(UnitIntervalMesh(4), "CG", 1)
        pause_annotation()


def filled(V, value):
    return Function(V).assign(value, annotate=False)


def a_constant_changes(u, m):
    u.interpolate((c := Constant(1.0)) * m)
    c.assign(2.0)


def an_array_is_written(u, m):
    u.assign(2 * m).dat.data[:] += 1


def a_condition_is_applied(u, m):
    DirichletBC(u.function_space(), 0.0, 1).apply(u.assign(2 * m))


def a_subset_is_assigned(u, m):
    u.assign(2 * m, subset=DirichletBC(u.function_space(), 0.0, 1).node_set)


def a_subset_is_interpolated(u, m):
    mesh = u.assign(m).function_space().mesh()
    u.interpolate(Constant(3.0) * m, subset=op2.Subset(mesh.cell_set, [0]))


def a_sum_is_taken_in_place(u, m):
    u += m


def a_function_is_interpolated_from_itself(u, m):
    u.interpolate(u + m)


def a_condition_has_an_expression(u, m):
    V, g = u.function_space(), filled(u.function_space(), 1.0)
    v = TestFunction(V)
    solve(TrialFunction(V) * v * dx == m * v * dx, u, DirichletBC(V, 2 * g, 1))
    g.assign(5.0)


@pytest.mark.parametrize(
    "script",
    [
        *(a_constant_changes, an_array_is_written, a_condition_is_applied, a_subset_is_assigned),
        *(a_subset_is_interpolated, a_sum_is_taken_in_place, a_condition_has_an_expression),
        a_function_is_interpolated_from_itself,
    ],
)
def test_a_replay_differs_from_the_script_if(script, V):
    script(u := Function(V), m := filled(V, 1.0))
    J = assemble(u**2 * dx)
    assert ReducedFunctional(J, Control(m))(m) != pytest.approx(float(J), rel=1e-3)


def test_a_schedule_drops_a_value_that_the_adjoint_needs(V):
    get_working_tape().enable_checkpointing(Revolve(4, 2))
    m, u, J = filled(V, 1.0), Function(V), 0.0
    u.assign(2 * m)
    for _ in get_working_tape().timestepper(iter(range(4))):
        J += assemble(u**2 * dx)
        u.assign(2 * u)
    slope = ReducedFunctional(J, Control(m)).derivative().dat.data_ro.sum()
    assert slope != pytest.approx(2 * float(J), rel=1e-3)


def test_a_number_that_is_assigned_to_a_field_stays_a_number(V):
    R = FunctionSpace(V.mesh(), "R", 0)
    variable = (u := Function(V)).assign(Function(R, val=2.0)).block_variable
    assert variable.saved_output.function_space() == R
    tape.stop_borrowing(variable)
    assert variable.saved_output.function_space() == u.function_space()


def test_a_cofunction_is_taped_before_it_is_written(V):
    get_working_tape().enable_checkpointing(Revolve(1, 1))
    load = Cofunction(V.dual()).assign(assemble(TestFunction(V) * dx))
    assert not load.block_variable.saved_output.dat.data_ro.any()


@pytest.mark.parallel(2)
def test_the_slope_by_an_assigned_number_is_summed_over_one_rank(V):
    m = Function(FunctionSpace(V.mesh(), "R", 0), val=2.0)
    J = assemble(Function(V).assign(Function(V).assign(m) + filled(V, 0.0)) * dx)
    assert ReducedFunctional(J, Control(m)).derivative().dat.data_ro < 0.9


def test_the_owner_of_a_part(V):
    pair, mesh = Function(V * V), V.mesh()
    owners = map(tape.owner_on_tape, (pair, pair.sub(1), mesh.coordinates))
    assert list(map(id, owners)) == [id(pair), id(pair), id(mesh)]


def test_a_variable_that_is_kept(V):
    tape.keep(variable := Function(V).block_variable)
    variable.save_output()
    variable.checkpoint = None
    assert variable.checkpoint is not None
