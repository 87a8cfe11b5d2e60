import weakref

import numpy as np
import pytest
from firedrake import *
from support import Heat, distance, orders, unstructured

import fe_dd as dd
from fe_dd import Dt

METHODS = [dd.Theta(), dd.DouglasGunn(), dd.DouglasKim()]


@pytest.fixture
def heat():
    return Heat(unstructured(2, 1 / 16), f=1.0, g=1.0)


@pytest.fixture
def parts(heat):
    return dd.Decomposition.from_tags(heat.mesh)


def test_step_moves_u_and_t_and_there_is_no_advance(heat):
    stepper = heat.stepper(dd.Theta(), dt=0.01)
    stepper.step()
    assert float(heat.t) == 0.01
    assert distance(heat.u, heat.start) > 0.1
    assert not hasattr(stepper, "advance")


def test_run_lands_on_the_end_and_calls_back_with_u_at_that_time(heat):
    seen = []
    stepper = heat.stepper(dd.Theta(), dt=0.1)
    stepper.run(0.25, callback=lambda t: seen.append((t, float(heat.t), heat.u.dat.data_ro.max())))
    assert [entry[:2] for entry in seen] == [(0.1, 0.1), (0.2, 0.2), (0.25, 0.25)]
    assert seen[-1][2] == pytest.approx(2 * np.sin(0.5))


def test_round_off_in_the_times_costs_no_step_and_no_factorisation(heat):
    stepper = heat.stepper(dd.Theta(), dt=0.1)
    for n in range(1, 200):
        stepper.run(0.3 * n)
    assert (stepper.stats.steps, stepper.stats.factorisations) == (597, 1)


def test_short_steps_keep_douglas_kim_accurate(heat, parts):
    reference = heat.solve(dd.Theta(damping=2), dt=0.0005, until=0.2)
    whole_steps = distance(heat.solve(dd.DouglasKim(), parts, dt=0.005, until=0.2), reference)
    stepper = heat.stepper(dd.DouglasKim(), parts, dt=0.005)
    for t_end in [*np.arange(0.010001, 0.2, 0.010001), 0.2]:
        stepper.run(t_end)
    assert distance(heat.u, reference) < 1.5 * whole_steps
    assert stepper.stats.details["unsplit steps"] == 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_run_that_is_under_way_neither_assembles_nor_factors(heat, parts, method, request):
    PETSc.Log.begin()
    # An event that an interrupt has left open is not counted again within its stage.
    (stage := PETSc.Log.Stage("under way")).push()
    request.addfinalizer(stage.pop)
    names = ["ParLoopExecute", "PCSetUp", "MatAssemblyEnd", "MatCholFctrNum", "MatLUFactorNum"]

    def counts():
        events = [PETSc.Log.Event(name).getPerfInfo()["count"] for name in names]
        return [*events, stepper.stats.assemblies, stepper.stats.factorisations]

    stepper = heat.stepper(method, parts, dt=0.002)
    stepper.step()
    before, solves = counts(), PETSc.Log.Event("fe_dd.solve").getPerfInfo()["count"]
    stepper.run(0.05, callback=lambda t: heat.k.dat.data)
    assert min(before[:3]) > 0
    assert counts() == before
    assert PETSc.Log.Event("fe_dd.solve").getPerfInfo()["count"] >= solves + 24


def write_through_a_kept_array(heat):
    heat.kept[:] *= 3


CHANGES = {
    "coefficient": lambda heat: heat.k.assign(5.0),
    "load": lambda heat: heat.f.assign(-20.0),
    "boundary constant": lambda heat: heat.g.assign(3.0),
    "boundary value": lambda heat: heat.bc.set_value(2 * heat.t),
    "u": lambda heat: heat.u.assign(2 * heat.u),
    "t": lambda heat: heat.t.assign(7.0),
    "kept array": write_through_a_kept_array,
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_steps_takes_effect_at_the_next(heat, change):
    heat.kept = heat.f.dat.data_with_halos
    stepper = heat.stepper(dd.Theta(), dt=0.01)
    stepper.step()
    CHANGES[change](heat)
    state, time = heat.u.copy(deepcopy=True), float(heat.t)
    stepper.step()
    continued = heat.u.copy(deepcopy=True)
    heat.u.assign(state), heat.t.assign(time)
    dd.TimeStepper(heat.problem, dd.Theta(), dt=0.01).step()
    assert distance(continued, heat.u) < 1e-13


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("broken", ["f", "k"])
def test_nan_on_one_rank_is_raised_on_all_and_keeps_the_last_good_step(heat, parts, method, broken):
    stepper = heat.stepper(method, parts, dt=0.002)
    stepper.run(0.01)
    good, data = heat.u.copy(deepcopy=True), getattr(heat, broken).dat.data
    if COMM_WORLD.rank == COMM_WORLD.size - 1:
        data[:] = np.nan
    with pytest.raises(dd.StepError, match=r"from t = 0\.01 failed"):
        stepper.run(0.02)
    assert (float(heat.t), distance(heat.u, good)) == (0.01, 0)
    getattr(heat, broken).assign(1.0)
    stepper.run(0.02)
    assert 0 < distance(heat.u, good) < 1


@pytest.mark.parallel([1, 3])
def test_a_failed_solve_names_its_reason(heat):
    starved = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(dd.StepError, match="DIVERGED_MAX_IT"):
        heat.stepper(dd.Theta(), dt=0.1, solver_parameters=starved).step()
    assert (float(heat.t), distance(heat.u, heat.start)) == (0, 0)


@pytest.mark.parallel(2)
def test_the_vectors_that_a_step_drops_are_freed(heat):
    arrays = []

    class Wasteful(dd.Scheme):
        def build(self, system, decomposition, dt):
            return self

        def step(self, u, t, dt):
            arrays.append(weakref.ref(array := np.zeros(u.local_size)))
            PETSc.Vec().createWithArray(array, u.sizes, comm=u.comm)

    heat.stepper(Wasteful(), dt=0.1).run(0.5)
    assert [array() for array in arrays] == [None] * 5


@pytest.mark.parallel([1, 2])
def test_a_krylov_solver_recovers_from_nan(heat):
    stepper = heat.stepper(dd.Theta(), dt=0.01, solver_parameters={"ksp_type": "cg"})
    stepper.step()
    heat.f.assign(np.nan)
    with pytest.raises(dd.StepError, match="NaN"):
        stepper.step()
    heat.f.assign(1.0)
    stepper.run(0.1)
    assert distance(heat.u.copy(deepcopy=True), heat.solve(dd.Theta(), dt=0.01, until=0.1)) < 1e-10


@pytest.mark.parallel(2)
def test_an_error_in_one_ranks_callback_reaches_the_other(heat):
    with pytest.raises((ZeroDivisionError, dd.FeDDError)):
        heat.stepper(dd.Theta(), dt=0.1).run(1, callback=lambda t: 1 / COMM_WORLD.rank)
    assert float(heat.t) == 0.1


@pytest.mark.parametrize("method", [dd.Theta(), dd.Theta(damping=0), dd.Theta(1.0)], ids=str)
def test_a_load_that_ends_in_a_pole_fails_at_that_step(method):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    stepper = dd.TimeStepper(dd.Problem((Dt(u) - ln(1 - t)) * v * dx, u, t), method, dt=0.25)
    with pytest.raises(dd.StepError, match="NaN"):
        stepper.run(2)
    assert float(t) == 0.75


@pytest.mark.parametrize("dt", [0, -1, float("nan"), float("inf"), "0.1"])
def test_dt_must_be_a_positive_number(heat, dt):
    with pytest.raises(dd.FeDDError, match="dt must be"):
        heat.stepper(dd.Theta(), dt=dt)


def test_other_mistakes(heat):
    other = dd.Decomposition.layers(UnitSquareMesh(4, 4), 2)
    with pytest.raises(dd.FeDDError, match="another mesh"):
        heat.stepper(dd.DouglasKim(), other, dt=0.1)
    with pytest.raises(dd.FeDDError, match=r"write DouglasKim\(\)"):
        heat.stepper(dd.DouglasKim, dt=0.1)
    with pytest.raises(dd.FeDDError, match="before the present time"):
        heat.stepper(dd.Theta(), dt=0.1).run(-1)
    with pytest.raises(dd.FeDDError, match="nonsense"):
        heat.stepper(dd.Theta(), dt=0.1, solver_parameters={"pc_type": "nonsense"})


@pytest.mark.parametrize("method", [dd.Theta(damping=2), dd.DouglasKim(overlap=4)], ids=str)
def test_second_order_survives_a_dt_that_changes_at_every_step(heat, parts, method):
    heat.k.assign(0.2)
    reference, errors = heat.solve(dd.SBP(4, 3), dt=0.005, until=0.3), []
    for count in (10, 20):
        stepper = heat.stepper(method, parts, dt=0.1 / count)
        for share in [1, 2] * count:
            stepper.dt = share * 0.1 / count
            stepper.step()
        assert float(heat.t) == pytest.approx(0.3)
        errors.append(errornorm(reference, heat.u))
    assert orders(errors)[0] > 1.85


def test_dt_may_be_a_constant_and_a_bad_one_changes_nothing(heat):
    stepper = heat.stepper(dd.Theta(), dt=(dt := Constant(0.5)))
    dt.assign(0.25)
    stepper.step()
    with pytest.raises(dd.FeDDError, match="dt must be"):
        stepper.dt = -1
    stepper.step()
    assert float(heat.t) == 0.5
