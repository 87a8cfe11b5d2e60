"""The tape of a script's own operations gives the values and slopes of the script itself."""

import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleDiskStorageSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt

STEPS = 5
SCHEDULES = {
    "none": None,
    "Revolve": lambda: Revolve(STEPS, 2),
    "mixed": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.RAM),
    "all": SingleMemoryStorageSchedule,
    "disk": SingleDiskStorageSchedule,
}
EXACT = {"solver_parameters": {"ksp_type": "preonly", "pc_type": "lu"}}


class Script:
    """u' = -m u. A case sets things up, and then yields after each of its parts of J."""

    def __init__(self, m, mesh):
        self.m, self.V = m, FunctionSpace(mesh, "CG", 1)
        self.u, self.v = Function(self.V, name="u"), TestFunction(self.V)
        self.t, self.c = Constant(0.0), Constant(1.0)
        self.u.interpolate(1 + SpatialCoordinate(mesh)[0])

    def field(self):
        return Function(self.V)

    def misfit(self, other):
        return assemble((self.u - other) ** 2 * dx)

    def run(self, case):
        parts, steps = [], case(self)
        next(steps)
        problem = dd.Problem((Dt(self.u) + self.m * self.u) * self.v * dx, self.u, self.t)
        stepper = dd.TimeStepper(problem, dd.Theta(1), dt=0.1)
        stepper.run(0.1 * STEPS, callback=lambda _: parts.append(next(steps)))
        self.c.assign(-7.0), self.t.assign(9.0)
        return sum(parts)


def readings(s):
    yield
    for n in range(STEPS):
        s.c.assign(n / 3, annotate=n % 2)
        yield s.misfit(s.c) + s.misfit(s.t)


def constant_in_the_set_up(s):
    target = s.field().interpolate(s.c * s.m)
    s.c.assign(2.0)
    s.u.interpolate(s.c * s.m)
    s.c.assign(3.0)
    while True:
        yield s.misfit(target)


def constant_in_assign_and_interpolate(s):
    yield
    for n in range(STEPS):
        s.c.dat.data[:] = n + 1
        yield s.misfit(s.field().assign(s.c * s.u)) + s.misfit(s.field().interpolate(s.c * s.m))


def constant_in_solves(s):
    w, trial = s.field(), TrialFunction(s.V)
    a, L, bc = trial * s.v * dx, s.c * s.t * s.u * s.v * dx, DirichletBC(s.V, 2 * s.c, 1)
    solver = LinearVariationalSolver(LinearVariationalProblem(a, L, w, bc), **EXACT)
    yield
    for n in range(STEPS):
        s.c.assign(n + 1.0)
        solver.solve() if n % 2 else solve(a == L, w, DirichletBC(s.V, s.c, 1), **EXACT)
        yield s.misfit(w)


def functions_in_conditions(s):
    w, g = s.field(), s.field()
    a, L, bc = TrialFunction(s.V) * s.v * dx, s.u * s.v * dx, DirichletBC(s.V, g, 1)
    solver = LinearVariationalSolver(LinearVariationalProblem(a, L, w, bc), **EXACT)
    yield
    for n in range(STEPS):
        g.assign(n + 1.0)
        solver.solve() if n % 2 else solve(a == L, w, bc, **EXACT)
        yield s.misfit(w)


def readings_in_an_array(s):
    reading = s.field().assign(0.0)
    yield
    for n in range(STEPS):
        reading.dat.data[:] = n / 3
        yield s.misfit(reading)


def the_value_before(s):
    before = s.field().assign(s.u)
    yield
    while True:
        part = s.misfit(before)
        before.assign(s.u)
        yield part


def values_from_long_before(s):
    kept, first = [s.field().assign(s.u)], s.misfit(s.m)
    yield
    for n in range(STEPS):
        kept.append(s.field().interpolate(s.c * s.u))
        part = s.misfit(kept[n // 2]) * (first if n == 3 else 1.0)
        kept[n // 2].assign(s.u)
        yield part


def a_running_sum(s):
    total = s.field()
    yield
    while True:
        total += s.u
        total *= s.m
        yield s.misfit(total)


def u_from_itself(s):
    yield
    while True:
        s.u.interpolate(s.u * s.u / 2)
        yield s.misfit(s.c)


def a_uniform_field(s):
    yield
    while True:
        yield s.misfit(s.field().assign(s.m))


def conditions_that_are_applied(s):
    conditions = [DirichletBC(s.V, s.c * s.m, 1), DirichletBC(s.V, 3.0, 2)]
    yield
    for n in range(STEPS):
        conditions[n % 2].apply(s.u)
        yield s.misfit(s.c)


def writes_to_a_subset(s):
    nodes, cells = DirichletBC(s.V, 0, 1).node_set, s.V.mesh().cell_subset(1)
    yield
    for n in range(STEPS):
        s.u.assign(s.m, subset=nodes) if n % 2 else s.u.interpolate(s.c * s.m, subset=cells)
        yield s.misfit(s.c)


def fields_of_a_mixed_function(s):
    pair = Function(s.V * s.V)
    yield
    for n in range(STEPS):
        pair.sub(n % 2).assign(s.u)
        yield s.misfit(pair.sub(1 - n % 2))


CASES = [
    *(readings, constant_in_the_set_up, constant_in_assign_and_interpolate, constant_in_solves),
    *(functions_in_conditions, readings_in_an_array, the_value_before, values_from_long_before),
    *(a_running_sum, u_from_itself, a_uniform_field, conditions_that_are_applied),
    *(writes_to_a_subset, fields_of_a_mixed_function),
]


@pytest.fixture
def mesh():
    with stop_annotating():
        mesh = UnitIntervalMesh(4)
        is_left = conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
        mesh.mark_entities(Function(FunctionSpace(mesh, "DG", 0)).interpolate(is_left), 1)
    return mesh


def number(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def assert_same_as_the_script(case, mesh):
    @stop_annotating()
    def J(value):
        return Script(number(mesh, value), mesh).run(case)

    m = number(mesh, 2.0)
    reduced = ReducedFunctional(Script(m, mesh).run(case), Control(m))
    first = reduced.derivative().dat.data_ro[0]
    # A replay is exact, so differences of replays check the slopes.
    assert reduced(number(mesh, 1.5)) == pytest.approx(J(1.5), rel=1e-9)
    for value, slope in ((1.5, reduced.derivative().dat.data_ro[0]), (2.0, first)):
        low, high = (reduced(number(mesh, value + h)) for h in (-1e-4, 1e-4))
        assert slope == pytest.approx((high - low) / 2e-4, rel=1e-6)


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", CASES)
def test_without_a_schedule(case, mesh):
    assert_same_as_the_script(case, mesh)


@pytest.mark.quick_sample(11)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("schedule", ["Revolve", "mixed", "all"])
def test_under_a_schedule(case, schedule, mesh, tape):
    tape.enable_checkpointing(SCHEDULES[schedule]())
    assert_same_as_the_script(case, mesh)


@pytest.mark.slow
def test_under_a_schedule_on_disk(tape, folder):
    enable_disk_checkpointing(str(folder))
    try:
        tape.enable_checkpointing(SCHEDULES["disk"]())
        assert_same_as_the_script(values_from_long_before, checkpointable_mesh(UnitIntervalMesh(4)))
    finally:
        pause_disk_checkpointing()


def a_constant_from_u(s):
    yield
    while True:
        yield s.misfit(s.c.assign(s.misfit(s.t)))


def a_control_in_a_condition(s):
    w, a = s.field(), TrialFunction(s.V) * s.v * dx
    yield
    while True:
        solve(a == s.u * s.v * dx, w, DirichletBC(s.V, 2 * s.m, 1), **EXACT)
        yield s.misfit(w)


def a_condition_that_is_set(s):
    w, a, bc = s.field(), TrialFunction(s.V) * s.v * dx, DirichletBC(s.V, 0.0, 1)
    yield
    for n in range(STEPS):
        bc.set_value(n)
        solve(a == s.u * s.v * dx, w, bc, **EXACT)
        yield s.misfit(w)


def a_copy_that_is_clipped(s):
    yield
    while True:
        (copy := s.field().assign(s.u)).dat.data[:] *= 0.5
        yield s.misfit(copy)


def a_component_that_is_written(s):
    vector = Function(VectorFunctionSpace(s.V.mesh(), "CG", 1, dim=2))
    yield
    while True:
        vector.sub(0).assign(s.m)
        yield s.misfit(vector[0])


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (a_constant_from_u, "A Constant cannot"),
        (a_control_in_a_condition, "in the DirichletBC of a solve"),
        (a_condition_that_is_set, "set_value"),
        (a_copy_that_is_clipped, "changed without annotation"),
        (a_component_that_is_written, "one component"),
    ],
)
def test_what_the_tape_cannot_follow(case, cause, mesh):
    m = number(mesh, 2.0)
    reduced = ReducedFunctional(Script(m, mesh).run(case), Control(m))
    for call in (reduced.derivative, lambda: reduced(m)):
        with pytest.raises(dd.FeDDError, match=cause):
            call()


def test_a_control_that_is_filled_through_its_array(mesh):
    script = Script(number(mesh, 2.0), mesh)
    start = script.field().assign(1.0)
    start.dat.data[:] = 3
    control = Control(start)
    script.u.assign(start)
    reduced = ReducedFunctional(script.run(readings), control)
    assert reduced(start) == pytest.approx(reduced.functional)
    assert taylor_test(reduced, start, script.field().assign(1.0)) > 1.95


def test_a_tape_without_steps_is_left_as_firedrake_has_it(mesh):
    script = Script(m := number(mesh, 2.0), mesh)
    script.u.interpolate(script.c * m)
    script.u.dat.data[:] += 0.0625
    reduced = ReducedFunctional(script.misfit(script.t), Control(m))
    script.c.assign(3.0, annotate=False)
    assert reduced(m) == pytest.approx(36)
    assert reduced.derivative().dat.data_ro == pytest.approx(36)
    assert reduced.hessian(number(mesh, 1.0)).dat.data_ro == pytest.approx(18)
