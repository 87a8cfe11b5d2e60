import pytest
from firedrake import *
from support import Heat, disc, distance, lumped, unstructured, wetting_front

import fe_dd as dd
from fe_dd import Dt


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", [dd.DouglasGunn, dd.DouglasKim])
def test_an_unstable_splitting_is_stopped_while_its_error_is_small(family):
    heat, dt = Heat(UnitSquareMesh(48, 48)), 100 / 48**2
    parts = dd.Decomposition.boxes(heat.mesh, (4, 4))
    with pytest.raises(dd.StepError, match=r"4 stages is unstable.*two stages"):
        heat.solve(family(overlap=4, stages=4), parts, dt=dt, until=300 * dt)
    stopped, time = heat.u.copy(deepcopy=True), float(heat.t)
    assert distance(stopped, heat.solve(dd.Theta(damping=2), dt=dt, until=time)) < 0.1


class Wrapped:
    """A method of a user's own, which takes its steps by a built-in one."""

    def build(self, system, decomposition, dt):
        return dd.DouglasKim(overlap=4, stages=4).build(system, decomposition, dt)


@pytest.mark.filterwarnings("ignore:The solution rings")
@pytest.mark.parametrize("method", [dd.DouglasKim(overlap=4, stages=4), Wrapped()])
def test_an_unstable_run_cannot_be_taken_up_again(method):
    heat, dt = Heat(UnitSquareMesh(48, 48)), 100 / 48**2
    stepper = heat.stepper(method, dd.Decomposition.boxes(heat.mesh, (4, 4)), dt=dt)
    for _ in range(2):
        with pytest.raises(dd.StepError, match="4 stages is unstable"):
            stepper.run(30 * dt)


@pytest.mark.slow
def test_under_a_tolerance_the_steps_stay_below_an_instability():
    heat = Heat(UnitSquareMesh(32, 32))
    parts = dd.Decomposition.boxes(heat.mesh, (4, 4))
    end = heat.solve(dd.DouglasKim(overlap=2, stages=4), parts, dt=None, rtol=0.03, until=30)
    assert abs(end.dat.data_ro).max() < 0.03


def test_a_much_longer_step_brings_the_damped_start_back():
    mesh = unstructured(2, 1 / 64)
    heat, parts = Heat(mesh, start=disc(mesh)), dd.Decomposition.layers(mesh, 4)
    reference = heat.solve(dd.Theta(damping=2), dt=0.001, until=0.2)
    stepper = heat.stepper(dd.DouglasKim(), parts, dt=1e-5)
    stepper.run(4e-5)
    stepper.dt = 0.01
    stepper.run(0.2)
    assert errornorm(reference, heat.u) < 0.02 * norm(reference)


def test_by_default_boxes_make_two_stable_stages_of_several_blocks():
    heat = Heat(UnitSquareMesh(48, 48))
    parts = dd.Decomposition.boxes(heat.mesh, (4, 4))
    assert norm(heat.solve(dd.DouglasKim(), parts, dt=0.002, until=1)) < 1e-6
    assert (heat.last.stats.details["stages"], len(heat.last.stats.block_sizes)) == (2, 4)


def test_an_infinite_slope_at_the_start_is_named():
    V = FunctionSpace(mesh := UnitIntervalMesh(40), "CG", 1)
    u, v = Function(V).assign(1), TestFunction(V)
    problem = dd.Problem((Dt(u) * v + (acos(u) + 1) * v) * dx, u, Constant(0.0))
    with pytest.raises(dd.FeDDError, match=r"derivative of F at the initial value"):
        dd.TimeStepper(problem, dd.DouglasKim(), dd.Decomposition.layers(mesh, 2), dt=0.1)


def test_growth_that_the_equation_has_is_no_instability():
    mesh = unstructured(2, 1 / 16)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V).assign(1.0), TestFunction(V), Constant(0.0)
    problem = dd.Problem((Dt(u) - 5 * u) * v * lumped + inner(grad(u), grad(v)) * dx, u, t)
    parts = dd.Decomposition.boxes(mesh, (2, 2))
    dd.TimeStepper(problem, dd.DouglasGunn(overlap=2, stages=4), parts, dt=0.002).run(3)
    assert assemble(u * dx) == pytest.approx(exp(15), rel=0.01)


def test_the_damped_start_tames_rough_data_even_with_a_loose_solver():
    mesh = unstructured(2, 1 / 64)
    heat, parts = Heat(mesh, start=disc(mesh)), dd.Decomposition.layers(mesh, 4)
    reference = heat.solve(dd.Theta(damping=2), dt=0.001, until=0.2)

    def error(damping, **options):
        solution = heat.solve(dd.DouglasKim(damping=damping), parts, dt=0.01, until=0.2, **options)
        return errornorm(reference, solution) / norm(reference)

    with pytest.warns(dd.FeDDWarning, match="rings"):
        assert error(0) > 1
    assert error(None, solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-4}) < 0.02


@pytest.mark.slow
def test_a_jump_in_the_boundary_value_brings_the_damped_start_back():
    heat = Heat(unstructured(2, 1 / 64))
    parts = dd.Decomposition.layers(heat.mesh, 4)

    def switched(method, dt):
        stepper = heat.stepper(method, parts, dt=dt)
        stepper.run(0.2)
        heat.g.assign(5.0)
        stepper.run(0.4)
        heat.g.assign(0.0)
        return heat.u.copy(deepcopy=True), stepper.stats

    reference, _ = switched(dd.Theta(1.0), 1e-4)
    damped, stats = switched(dd.DouglasKim(), 0.01)
    with pytest.warns(dd.FeDDWarning, match="rings"):
        ringing, _ = switched(dd.DouglasKim(damping=0), 0.01)
    assert stats.details["unsplit steps"] == 4
    assert errornorm(reference, damped) < 0.2 * errornorm(reference, ringing)


def test_the_overlap_widens_when_the_coefficient_grows():
    mesh = unstructured(2, 1 / 64)
    heat, parts = Heat(mesh, k=1e-3, f=1.0), dd.Decomposition.from_tags(mesh)
    stepper = heat.stepper(dd.DouglasKim(), parts, dt=0.01)
    heat.k.assign(1.0)
    stepper.run(0.2)
    late = heat.u.copy(deepcopy=True)
    assert distance(late, heat.solve(dd.DouglasKim(), parts, dt=0.01, until=0.2)) < 1e-12


@pytest.mark.parallel([1, 2])
def test_a_narrow_overlap_gets_a_warning_that_names_a_sufficient_one():
    heat = Heat(UnitSquareMesh(48, 48))
    parts, dt = dd.Decomposition.layers(heat.mesh, 2), 20 * (4 / 48) ** 2
    with pytest.warns(dd.FeDDWarning, match=r"w\^2 is 19\.\d.*overlap=7") as caught:
        heat.stepper(dd.DouglasKim(overlap=2), parts, dt=dt)
    assert caught[0].filename.endswith("support.py")
    heat.stepper(dd.DouglasKim(overlap=7), parts, dt=dt)


def test_small_subdomains_in_many_stages_get_a_warning():
    heat = Heat(UnitSquareMesh(48, 48))
    with pytest.warns(dd.FeDDWarning, match="too small for the overlap"):
        heat.stepper(dd.DouglasKim(stages=4), dd.Decomposition.boxes(heat.mesh, (4, 4)), dt=0.05)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda x: [x, 1 - 0.9 * x], "sum to one"),
        (lambda x: [2 * x, 1 - 2 * x], "not be negative"),
        (lambda x: [x, SpatialCoordinate(UnitSquareMesh(1, 1))[0]], "another mesh"),
        (lambda x: None, "needs a decomposition"),
    ],
)
def test_weights_that_are_refused(weights, message):
    heat = Heat(unstructured(2, 1 / 16))
    with pytest.raises(dd.FeDDError, match=message):
        heat.stepper(dd.DouglasKim(weights=weights(heat.x[0])), dt=0.1)


def test_a_decompositions_own_weights_can_be_given():
    heat = Heat(UnitSquareMesh(48, 48))
    parts = dd.Decomposition.layers(heat.mesh, 2)
    given = heat.solve(dd.DouglasGunn(weights=parts.partition_of_unity(4)), dt=0.01, until=0.1)
    assert distance(given, heat.solve(dd.DouglasGunn(overlap=4), parts, dt=0.01, until=0.1)) < 1e-12


@pytest.mark.parametrize(
    ("degree", "form", "message"),
    [
        (1, lambda u, v: Dt(u) * v + (u.dx(0) + u.dx(1)) * (v.dx(0) + v.dx(1)), "mixed deriv"),
        (2, lambda u, v: Dt(u) * v, "KMV"),
        (1, lambda u, v: Dt(u) * v + Dt(u).dx(0) * v.dx(0), "diagonal mass"),
        (1, lambda u, v: -Dt(u) * v, "positive factor"),
    ],
)
def test_problems_that_are_refused(degree, form, message):
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", degree)
    u, t = Function(V), Constant(0.0)
    problem = dd.Problem(form(u, TestFunction(V)) * dx, u, t)
    with pytest.raises(dd.FeDDError, match=message):
        dd.TimeStepper(problem, dd.DouglasKim(split="directions"), dt=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"theta": 0.4},
        {"overlap": 0},
        {"damping": -1},
        {"split": "x"},
        {"weights": [1], "overlap": 2},
    ],
)
def test_options_that_are_refused(options):
    with pytest.raises(dd.FeDDError, match=next(iter(options))):
        dd.DouglasKim(**options)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", [dd.DouglasGunn, dd.DouglasKim])
def test_a_step_that_is_too_nonlinear_is_taken_by_newton_or_refused(family):
    problem = wetting_front()
    parts, u = dd.Decomposition.layers(problem.mesh, 2), problem.u

    def solve(method, dt):
        u.assign(0), problem.t.assign(0)
        dd.TimeStepper(problem, method, parts, dt=dt).run(1)
        return u.copy(deepcopy=True)

    assert distance(solve(family(), 0.05), solve(dd.Theta(damping=2), 0.02)) < 0.02
    with pytest.raises(dd.StepError, match="too nonlinear"):
        solve(family(damping=0), 0.05)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", [dd.DouglasGunn, dd.DouglasKim])
def test_blocks_that_merge_are_reported(family):
    heat = Heat(UnitSquareMesh(48, 48))
    parts = dd.Decomposition.layers(heat.mesh, 8)
    stats = heat.stepper(family(), parts, dt=1e-4).stats
    assert len(stats.block_sizes) == 8 and "merged at dt" not in stats.details
    with pytest.warns(dd.FeDDWarning, match="8 subdomains have merged into one"):
        stats = heat.stepper(family(), parts, dt=0.1).stats
    assert len(stats.block_sizes) <= 2 and stats.details["merged at dt"] == 0.1


def test_blocks_that_merge_as_the_steps_grow_are_reported_once():
    heat = Heat(UnitSquareMesh(48, 48))
    parts = dd.Decomposition.layers(heat.mesh, 8)
    (stepper := heat.stepper(dd.DouglasKim(), parts, dt=None, rtol=0.01)).run(1e-3)
    assert len(stepper.stats.block_sizes) == 8
    with pytest.warns(dd.FeDDWarning, match="merged into one") as caught:
        stepper.run(2)
    assert len(caught) == 1 and len(stepper.stats.block_sizes) <= 2
