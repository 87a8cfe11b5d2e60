import numpy as np
import pytest
from firedrake import *
from support import LEFT, RIGHT, Heat, by_position, distance, orders, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.subdomains.time_grids import TimeGrid, projection

VARIANTS = {
    "default": {},
    "window": {"window": 4},
    "plain": {"acceleration": "none", "window": 2},
    "anderson": {"acceleration": "anderson"},
    "alternating": {"sweep": "alternating", "window": 3},
    "robin": {"transmission": "robin", "acceleration": "none", "overlap": 2},
    "robin and gmres": {"transmission": "robin", "overlap": 1, "window": 2},
    "coarse": {"coarse": True, "window": 5},
}


def moving(mesh, **options):
    return Heat(mesh, k=0.3, f=1.0, g=1.0, measure=dx, **options)


@pytest.mark.quick_sample(7)
@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("dimension", "size", "count"), [(2, 1 / 16, 5), (3, 1 / 6, 2)])
def test_schwarz_of_theta_converges_to_theta(variant, dimension, size, count):
    heat = moving(unstructured(dimension, size))
    method = dd.Schwarz(dd.Theta(damping=1), tol=1e-11, **VARIANTS[variant])
    split = heat.solve(method, dd.Decomposition.partition(heat.mesh, count), dt=0.02, until=0.11)
    assert len(heat.last.stats.block_sizes) == count
    assert distance(split, heat.solve(method.local, dt=0.02, until=0.11)) < 1e-9


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("local", [dd.SBP(2), dd.SBP(4)], ids=str)
def test_schwarz_of_sbp_converges_to_sbp(local):
    heat = moving(unstructured(2, 1 / 16))
    method, parts = dd.Schwarz(local, window=2, tol=1e-11), dd.Decomposition.layers(heat.mesh, 3)
    split = heat.solve(method, parts, dt=0.05, until=0.2)
    assert distance(split, heat.solve(local, dt=0.05, until=0.2)) < 1e-9


@pytest.mark.parallel(3)
def test_localized_etd_with_local_steps_does_not_depend_on_the_ranks():
    def answer(alone):
        heat = moving(unstructured(2, 1 / 16, alone))
        method = dd.Schwarz(dd.ETD(tol=1e-12), window=2, tol=1e-12, substeps={1: 3})
        parts = dd.Decomposition.partition(heat.mesh, 2)
        return by_position(heat.solve(method, parts, dt=0.02, until=0.04))

    assert np.allclose(answer(False), answer(True), rtol=0, atol=1e-10)


@pytest.mark.quick_sample(5)
@pytest.mark.parametrize("local", [dd.Theta(), dd.ETD(), dd.SBP()], ids=str)
@pytest.mark.parametrize("substeps", [{LEFT: 4}, {"left": 2, "right": 3}], ids=str)
def test_local_steps_keep_second_order(local, substeps):
    heat = Heat(unstructured(2, 1 / 16), k=0.1, f=1.0, g=1.0, measure=dx)
    parts = dd.Decomposition.from_tags(heat.mesh)
    reference = heat.solve(dd.SBP(4), dt=0.01, until=0.4)
    method = dd.Schwarz(local, overlap=2, window=2, tol=1e-10, substeps=substeps)
    errors = [
        errornorm(reference, heat.solve(method, parts, dt=dt, until=0.4)) for dt in (0.04, 0.02)
    ]
    assert orders(errors)[0] > 1.85


def test_substeps_name_tags_or_else_subdomain_numbers():
    heat = moving(unstructured(2, 1 / 16))
    parts = dd.Decomposition.from_tags(heat.mesh)

    def solve(substeps):
        return heat.solve(dd.Schwarz(dd.Theta(), substeps=substeps), parts, dt=0.1, until=0.1)

    assert distance(solve({LEFT: 3}), solve({0: 3})) == 0
    assert distance(solve({RIGHT: 3}), solve({0: 1, 1: 3})) == 0
    assert distance(solve({RIGHT: 3}), solve({LEFT: 3})) > 1e-3
    with pytest.raises(dd.FeDDError, match=r"'left'.*from 0 to 1"):
        solve({7: 3})


@pytest.mark.parametrize("nodes", [(1.0,), (0.0, 0.5, 1.0)])
@pytest.mark.parametrize(("fine", "coarse"), [(6, 1), (3, 2), (1, 4)])
def test_the_projection_between_time_grids_keeps_linear_functions(nodes, fine, coarse):
    source, target = TimeGrid(nodes, fine), TimeGrid(nodes, coarse)
    of_source, of_start = projection(source, target)
    projected = of_source @ (2 + 3 * np.append(0, source.times)) + 2 * of_start[:, 0]
    assert np.allclose(projected, 2 + 3 * target.times)


def test_the_coarse_correction_keeps_the_sweeps_level():
    def sweeps(boxes, coarse):
        heat = Heat(UnitSquareMesh(16 * boxes, 16 * boxes), f=1.0, start=0.0)
        parts = dd.Decomposition.boxes(heat.mesh, (boxes, boxes))
        heat.solve(dd.Schwarz(dd.Theta(), 2, coarse=coarse), parts, dt=0.5, until=0.5)
        return heat.last.stats.iterations

    assert sweeps(8, None) <= 2 * sweeps(2, True)
    assert sweeps(8, False) > 2 * sweeps(2, False)


def test_robin_conditions_speed_up_the_plain_iteration():
    heat = moving(unstructured(2, 1 / 32))
    parts, sweeps = dd.Decomposition.layers(heat.mesh, 3), {}
    for kind in ("dirichlet", "robin"):
        method = dd.Schwarz(dd.Theta(), 1, acceleration="none", transmission=kind)
        heat.solve(method, parts, dt=0.2, until=0.2)
        sweeps[kind] = heat.last.stats.iterations
    assert 2 * sweeps["robin"] < sweeps["dirichlet"]


@pytest.mark.filterwarnings("ignore:The solution rings")
def test_callbacks_see_every_step_of_a_window_and_their_changes_count():
    heat = moving(unstructured(2, 1 / 16))
    parts = dd.Decomposition.from_tags(heat.mesh)

    def watched(method):
        states = []

        def callback(t):
            states.append(heat.u.copy(deepcopy=True))
            heat.f.assign(1.0 if len(states) < 3 else -30.0)

        heat.f.assign(1.0)
        heat.stepper(method, parts, dt=0.02).run(0.2, callback=callback)
        return states

    pairs = zip(watched(dd.Schwarz(dd.Theta(), window=8)), watched(dd.Theta()), strict=True)
    assert max(distance(*pair) for pair in pairs) < 1e-6


def test_later_windows_start_from_a_better_guess():
    heat = Heat(unstructured(2, 1 / 16), k=0.05, f=1.0)
    method, parts = dd.Schwarz(dd.Theta(), window=2), dd.Decomposition.from_tags(heat.mesh)
    heat.solve(method, parts, dt=0.01, until=0.06)
    first, *later = (residuals[0] for residuals in heat.last.stats.history)
    assert len(later) == 2
    assert max(later) < first / 5


@pytest.mark.parametrize("acceleration", ["gmres", "anderson", "none"])
def test_a_solution_that_is_zero_converges(acceleration):
    heat = Heat(unstructured(2, 1 / 16), start=0.0)
    method = dd.Schwarz(dd.Theta(), acceleration=acceleration)
    assert norm(heat.solve(method, dd.Decomposition.from_tags(heat.mesh), dt=0.1, until=0.2)) == 0
    assert heat.last.stats.iterations <= 4


def test_a_fixed_count_is_kept():
    heat = moving(unstructured(2, 1 / 16))
    method = dd.Schwarz(dd.Theta(), window=2, iterations=3)
    heat.solve(method, dd.Decomposition.from_tags(heat.mesh), dt=0.1, until=0.4)
    assert heat.last.stats.iterations == 6


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("acceleration", ["gmres", "anderson", "none"])
def test_not_converging_and_nan_are_errors_that_keep_the_last_step(acceleration):
    heat = moving(unstructured(2, 1 / 16))
    parts = dd.Decomposition.partition(heat.mesh, 5)
    method = dd.Schwarz(dd.Theta(), 1, acceleration=acceleration, max_iterations=3)
    with pytest.raises(dd.StepError, match="did not converge: in 3 sweeps"):
        heat.solve(method, parts, dt=0.1, until=1)
    heat.f.dat.data[: 3 * (COMM_WORLD.rank == 0)] = np.nan
    with pytest.raises(dd.StepError, match="NaN"):
        heat.solve(method, parts, dt=0.1, until=1)
    assert (float(heat.t), distance(heat.u, heat.start)) == (0, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"local": dd.DouglasKim()}, "unsplit method"),
        ({"overlap": 0}, "overlap"),
        ({"window": 0}, "window"),
        ({"overlap": 10**12}, "overlap is past its limit"),
        ({"substeps": {1: 0}}, "substeps"),
        ({"iterations": 3, "acceleration": "gmres"}, "plain sweeps"),
        ({"coarse": True, "sweep": "alternating"}, "parallel"),
    ],
)
def test_options_that_are_refused(options, message):
    with pytest.raises(dd.FeDDError, match=message):
        dd.Schwarz(**{"local": dd.Theta(), **options})


@pytest.mark.parallel([1, 2])
def test_the_coarse_correction_copes_with_no_interface():
    heat = moving(unstructured(2, 1 / 16))
    method, parts = dd.Schwarz(dd.Theta(), coarse=True), dd.Decomposition.layers(heat.mesh, 1)
    split = heat.solve(method, parts, dt=0.01, until=0.02)
    assert distance(split, heat.solve(dd.Theta(), dt=0.01, until=0.02)) < 1e-12


def test_a_numpy_false_turns_the_coarse_correction_off():
    heat = moving(unstructured(2, 1 / 16))
    method, parts = dd.Schwarz(dd.Theta(), coarse=np.False_), dd.Decomposition.layers(heat.mesh, 2)
    heat.solve(method, parts, dt=0.01, until=0.01)
    assert not heat.last.stats.details["coarse correction"]


def test_the_coarse_correction_does_not_depend_on_the_sizes_of_the_fields():
    V = VectorFunctionSpace(mesh := UnitIntervalMesh(128), "CG", 1, dim=2)
    u, v, t, load = Function(V), TestFunction(V), Constant(0.0), Constant((1, 1))
    F = (inner(Dt(u) - load, v) + inner(grad(u), grad(v))) * dx
    problem = dd.Problem(F, u, t, DirichletBC(V, 0, "on_boundary"))

    def sweeps(sizes, coarse):
        u.assign(0), t.assign(0), load.assign(sizes)
        method = dd.Schwarz(dd.Theta(1.0), 2, coarse=coarse)
        (stepper := dd.TimeStepper(problem, method, dd.Decomposition.boxes(mesh, 8), dt=1)).step()
        return stepper.stats.iterations

    assert sweeps((1e-10, 1e10), True) == sweeps((1, 1), True) < sweeps((1, 1), False) / 2
