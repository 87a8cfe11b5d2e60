import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from scipy.optimize import lsq_linear

import fe_dd as dd
from fe_dd import Dt

RUNS = [{}, {"method": dd.Theta(1.0), "dt": 0.05}, {"method": dd.Theta(damping=2), "dt": 0.02}]


def extremes(u):
    with u.dat.vec_ro as values:
        return values.min()[1], values.max()[1]


def rod(bounds, cells=20, start=0.0, left=0.125, sink=1.0, sign=1.0):
    """Its steady state with u >= 0 is max(1/2 - x, 0) ** 2 / 2."""
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 1)
    u, v, t = Function(V, name="c").assign(start), TestFunction(V), Constant(0.0)
    F = Constant(sign) * ((Dt(u) + Constant(sink)) * v + u.dx(0) * v.dx(0)) * dx
    bcs = () if left is None else DirichletBC(V, left(t) if callable(left) else left, 1)
    return dd.Problem(F, u, t, bcs, bounds=bounds)


def miss(problem):
    exact = max_value(0.5 - SpatialCoordinate(problem.mesh)[0], 0) ** 2 / 2
    return extremes(Function(problem.u).interpolate(abs(problem.u - exact)))[1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", RUNS, ids=str)
@pytest.mark.parametrize("sign", [1, -1e-9])
def test_a_sink_takes_only_what_is_there(options, sign):
    problem = rod((0, None), sign=sign)
    dd.TimeStepper(problem, **options).run(1)
    assert miss(problem) < 1e-5
    assert extremes(problem.u)[0] == 0


def test_one_long_step_releases_many_nodes():
    problem = rod((0, None), cells=400)
    (stepper := dd.TimeStepper(problem, dd.Theta(1.0), dt=1e9)).step()
    assert miss(problem) < 1e-9
    assert stepper.stats.rejected == 0


@pytest.mark.parallel([1, 2])
def test_outputs_between_steps_keep_the_bounds():
    problem, seen = rod((0, 2), start=1.0, left=None), []
    times = np.linspace(0.01, 2, 200)
    dd.TimeStepper(problem).run(
        2, times=times, callback=lambda t: seen.append((t, *extremes(problem.u)))
    )
    t, low, high = np.transpose(seen)
    assert low.min() == 0
    assert high == pytest.approx(np.maximum(1 - t, 0), abs=1e-3)


def test_a_closed_domain_keeps_its_total_while_no_bound_is_reached():
    problem = rod((0, None), left=None, sink=0.0)
    problem.u.interpolate(SpatialCoordinate(problem.mesh)[0])
    dd.TimeStepper(problem).run(1e18)
    assert problem.u.dat.data_ro == pytest.approx(0.5, abs=1e-4)


def test_a_step_under_a_curved_obstacle_is_the_constrained_minimum():
    V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    u, v, w, (x, y) = Function(V), TestFunction(V), TrialFunction(V), SpatialCoordinate(V.mesh())
    height = Constant(1.0)
    roof, F = height * (0.1 + x * y), ((Dt(u) - 3) * v + inner(grad(u), grad(v))) * dx
    stepper = dd.TimeStepper(
        dd.Problem(F, u, Constant(0.0), bounds=(None, roof)), dd.Theta(1.0), dt=1
    )
    mass, stiffness = (assemble(a * dx).petscmat[:, :] for a in (w * v, inner(grad(w), grad(v))))
    root = np.linalg.cholesky(mass + stiffness)
    for value in (1.0, 0.5, 4.0):
        height.assign(value)
        rhs = np.linalg.solve(root, mass @ (u.dat.data_ro + 3))
        upper = Function(V).interpolate(roof).dat.data_ro
        stepper.step()
        best = lsq_linear(root.T, rhs, (-np.inf, upper), "bvls", tol=1e-14).x
        assert u.dat.data_ro == pytest.approx(best, abs=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{"rtol": 1e-3}, RUNS[2]], ids=str)
def test_an_advected_step_does_not_overshoot(options):
    V = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
    x, v = SpatialCoordinate(V.mesh())[0], TestFunction(V)

    def advected(bounds):
        u, seen = Function(V).interpolate(conditional(x < 0.26, 1, 0)), []
        F = (Dt(u) + u.dx(0)) * v * dx
        problem = dd.Problem(F, u, Constant(0.0), DirichletBC(V, 1, 1), bounds=bounds)
        dd.TimeStepper(problem, **options).run(0.3, callback=lambda _: seen.append(extremes(u)))
        return np.min(seen), np.max(seen), assemble(u * dx)

    assert advected(None)[1] > 1.05
    low, high, total = advected((0, 1))
    assert 0 <= low < high <= 1
    assert total == pytest.approx(0.5625, abs=0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", RUNS, ids=str)
def test_each_field_has_its_own_bounds_also_without_dt(options):
    mesh = UnitIntervalMesh(4)
    W = VectorFunctionSpace(mesh, "CG", 1, dim=2) * FunctionSpace(mesh, "DG", 0)
    z, t = Function(W), Constant(0.0)
    (a, b), (v, w) = split(z), TestFunctions(W)
    F = (dot(Dt(a) - as_vector([1, b]), v) + (b - 2) * w) * dx
    for bounds, ends in [
        ([(None, 0.75), (None, 0.5)], (0.75, 0.5, 0.5)),
        ([None, (-1, 0.25), None], (1, 0.25, 2)),
    ]:
        z.zero(), t.assign(0)
        dd.TimeStepper(dd.Problem(F, z, t, bounds=bounds), **options).run(1)
        assert [assemble(one * dx) for one in (*a, b)] == pytest.approx(ends, abs=1e-3)


def test_the_default_ignores_a_decomposition():
    problem = rod((0, None))
    stepper = dd.TimeStepper(problem, decomposition=dd.Decomposition.layers(problem.mesh, 2))
    stepper.run(1)
    assert miss(problem) < 1e-5


@pytest.mark.parametrize(
    "method",
    [
        *(dd.SBP(), dd.ETD(), dd.RationalKrylov(), dd.LocalSteps(), dd.DouglasKim()),
        *(dd.DouglasGunn(), dd.Schwarz(dd.Theta()), dd.ExplicitFlux(), dd.InterfaceSystem()),
        *(dd.SequentialSplitting("reaction"), dd.IterativeSplitting()),
    ],
    ids=str,
)
def test_other_methods_name_one_that_keeps_bounds(method):
    problem = rod((0, None))
    with pytest.raises(dd.FeDDError, match=r"cannot keep the bounds.*BDF and Theta"):
        dd.TimeStepper(problem, method, dd.Decomposition.layers(problem.mesh, 2), dt=0.1)


def test_the_tape_refuses_bounds():
    continue_annotation()
    try:
        with pytest.raises(dd.FeDDError, match="bounds has no adjoint"):
            dd.TimeStepper(rod((0, None)))
    finally:
        pause_annotation()
        get_working_tape().clear_tape()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "lower bound of 'c', 1, is above"),
        ((Constant(1.0), 0), "lower bound of 'c' is above"),
        ([(0, 1), (0, 1)], "has 2 pairs"),
        (0, r"must be \(lower, upper\)"),
        ((0, 1, 2), r"must be \(lower, upper\)"),
        ((np.nan, 1), "must be a number"),
        (("0", 1), "must be a number"),
        ((0.1, 1), "initial value of 'c' is outside its bounds, by 0.1"),
        ((0, 0.1), "Dirichlet value of 'c' is outside its bounds, by 0.025"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(dd.FeDDError, match=message):
        dd.TimeStepper(rod(bounds))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", RUNS[:2], ids=str)
def test_a_dirichlet_value_that_leaves_the_bounds_stops_the_run(options):
    problem = rod((0, 0.5), left=lambda t: t)
    with pytest.raises(dd.StepError, match="Dirichlet value of 'c' is outside"):
        dd.TimeStepper(problem, **options).run(1)
    assert float(problem.t) <= 0.5


@pytest.mark.parametrize(("family", "degree"), [("RT", 1), ("Hermite", 3)])
def test_an_element_without_nodal_values_has_no_bounds(family, degree):
    V = FunctionSpace(UnitSquareMesh(1, 1), family, degree)
    u, t = Function(V), Constant(0.0)
    with pytest.raises(dd.FeDDError, match="cannot have bounds"):
        dd.Problem(inner(Dt(u), TestFunction(V)) * dx, u, t, bounds=(0, None))


def test_a_bound_cannot_move():
    problem = rod(None)
    with pytest.raises(dd.FeDDError, match="cannot depend on t or u"):
        dd.Problem(problem.F, problem.u, problem.t, bounds=(-problem.t, None))
