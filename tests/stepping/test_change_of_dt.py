"""Another step length costs one numeric factorisation of each matrix, and no assembly."""

import pytest
from firedrake import *
from support import Split, distance, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt


def primal():
    model = Split(lambda u, v, x, t: (4 * x * u - cos(t)) * v * lumped)
    model.u.assign(model.start)
    return model.problem


def mixed():
    mesh = unstructured(2, 1 / 16)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    u, t = Function(W), Constant(0.0)
    (q, p), (r, w) = split(u), TestFunctions(W)
    return dd.Problem((10 * dot(q, r) - p * div(r) + (Dt(p) + div(q) - t) * w) * dx, u, t)


def count(*names):
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in names)


@pytest.mark.quick_sample(3)
@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("growth", [0.5, 1.3])
@pytest.mark.parametrize(
    ("build", "method", "matrices"),
    [
        (primal, dd.Theta(damping=2), 1),
        (primal, dd.ETD(), 1),
        (primal, dd.RationalKrylov(), 0),
        (primal, dd.SBP(2, 2), 1),
        (primal, dd.Schwarz(dd.Theta(damping=2), window=2), 1),
        (primal, dd.SequentialSplitting("reaction", strang=True), 1),
        (primal, dd.DouglasGunn(), 2),
        (primal, dd.DouglasKim(), 2),
        (primal, dd.IterativeSplitting(scheme=dd.Theta(1.0)), 2),
        (primal, dd.InterfaceSystem(dd.SBP(2, 2)), 2),
        (mixed, dd.Theta(), 1),
        (mixed, dd.ExplicitFlux(), 1),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_the_cost(build, method, matrices, growth):
    PETSc.Log.begin()
    problem = build()
    stepper = dd.TimeStepper(problem, method, dd.Decomposition.from_tags(problem.mesh), dt=0.01)
    stepper.run(0.04)
    stats, kernels = stepper.stats, count("ParLoopExecute")
    before = stats.assemblies, stats.factorisations + matrices
    stepper.dt = growth * 0.01
    stepper.run(0.04 + growth * 0.04)
    assert (stats.assemblies, stats.factorisations) == before
    assert count("ParLoopExecute") == kernels


@pytest.mark.parallel([1, 2])
def test_the_symbolic_factors_serve_again():
    PETSc.Log.begin()
    changed, fresh = primal(), primal()
    stepper = dd.TimeStepper(changed, dd.Theta(), dt=0.01)
    symbolic = count("MatCholFctrSym", "MatLUFactorSym")
    stepper.dt = 0.03
    stepper.step()
    assert count("MatCholFctrSym", "MatLUFactorSym") == symbolic > 0
    dd.TimeStepper(fresh, dd.Theta(), dt=0.03).step()
    assert distance(changed.u, fresh.u) < 1e-13


@pytest.mark.parallel([1, 2])
def test_a_restart_keeps_the_overlap_that_the_first_dt_gave(folder):
    def stepper(dt):
        problem = primal()
        parts = dd.Decomposition.from_tags(problem.mesh)
        return problem.u, dd.TimeStepper(problem, dd.Schwarz(dd.ETD(tol=1e-6)), parts, dt=dt)

    (expected, unbroken), (u, restarted) = stepper(0.2), stepper(0.002)
    unbroken.step()
    unbroken.dt = 0.002
    unbroken.run(0.21, checkpoint=folder / "state.h5")
    restarted.restart(folder / "state.h5")
    unbroken.run(0.22), restarted.run(0.22)
    assert distance(u, expected) < 1e-12


def test_a_step_that_a_method_refuses_leaves_the_old_one():
    (changed, method), same = (mixed(), dd.ExplicitFlux()), mixed()
    steppers = [
        dd.TimeStepper(problem, method, dd.Decomposition.from_tags(problem.mesh), dt=0.01)
        for problem in (changed, same)
    ]
    with pytest.raises(dd.FeDDError, match="does not fit"):
        steppers[0].dt = 100
    for stepper in steppers:
        stepper.run(0.05)
    assert distance(changed.u, same.u) < 1e-14
