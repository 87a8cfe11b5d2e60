"""Laws whose derivative is NaN or infinite at zero."""

import numpy as np
import pytest
from firedrake import *
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import lumped

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.discrete.terms import nodal_term

RUNS = [{}, {"method": dd.Theta(damping=2), "dt": 0.01}]
EULER = {"method": dd.Theta(1.0), "dt": 0.1}


def line(cells=4, start=0.0):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 1)
    return Function(V, name="c").assign(start), TestFunction(V), Constant(0.0)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", RUNS, ids=str)
def test_quadratic_drag_starts_from_rest(options):
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v = Function(V), TestFunction(V)
    F = dot(Dt(u) + sqrt(dot(u, u)) * u - as_vector([0.6, -0.8]), v) * dx(degree=2)
    dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), **options).run(0.5)
    assert abs(u.dat.data_ro - np.tanh(0.5) * np.array([0.6, -0.8])).max() < 2e-4


@pytest.mark.parametrize("options", RUNS, ids=str)
@pytest.mark.parametrize(
    ("law", "push"),
    [
        (lambda u, number: abs(u) ** 0.25 * u, -1),
        (lambda u, number: u**0.7, 1),
        (lambda u, number: u ** number(0.5), 1),
        (lambda u, number: u ** number(3.0), -1),
        (lambda u, number: abs(u) ** number(0.0) * u, -1),
    ],
)
def test_a_rate_starts_from_zero(law, push, options):
    u, v, t = line()
    F = (Dt(u) + law(u, Constant) - Constant(push)) * v * dx(degree=2)
    dd.TimeStepper(dd.Problem(F, u, t), **options).run(0.5)
    exact = solve_ivp(lambda _, y: push - law(y, float), (0, 0.5), [0.0], rtol=1e-9, atol=1e-12)
    assert u.dat.data_ro == pytest.approx(exact.y[0, -1], abs=4e-4)


@pytest.mark.parametrize("is_energy", [False, True])
def test_p_laplace_starts_from_a_flat_state(is_energy):
    u, v, t = line(8)
    slope = sqrt(dot(grad(u), grad(u)))
    flow = slope**0.25 * dot(grad(u), grad(v)) * dx
    flow = derivative(slope**2.25 / 2.25 * dx, u, v) if is_energy else flow
    F = Dt(u) * v * dx + flow - 2 * v * ds(2)
    dd.TimeStepper(dd.Problem(F, u, t, DirichletBC(u.function_space(), 0, 1))).run(10)
    assert assemble(u * ds(2)) == pytest.approx(2**0.8, rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{"rtol": 1e-3}, EULER], ids=str)
def test_a_freundlich_front_undershoots_and_keeps_its_total(options):
    c, v, t = line(20)
    F = Dt(c + 2 * c**0.7) * v * dx(degree=3) + (0.02 * c.dx(0) - c) * v.dx(0) * dx - v * ds(1)
    dd.TimeStepper(dd.Problem(F, c, t), **options).run(0.3)
    assert assemble((c + 2 * sign(c) * abs(c) ** 0.7) * dx(degree=3)) == pytest.approx(
        0.3, rel=1e-3
    )
    assert assemble(min_value(c, 0) * dx) < 0


@pytest.mark.parametrize("measure", [dx, lumped], ids=["consistent", "lumped"])
@pytest.mark.parametrize("options", [{"rtol": 1e-3}, EULER], ids=str)
def test_a_reaction_of_half_order_leaves_a_dead_core(options, measure):
    c, v, t = line(40)
    F = (Dt(c) + 48 * sqrt(c)) * v * measure + c.dx(0) * v.dx(0) * dx
    dd.TimeStepper(dd.Problem(F, c, t, DirichletBC(c.function_space(), 1, 1)), **options).run(1)
    exact = max_value(1 - 2 * SpatialCoordinate(c.function_space().mesh())[0], 0) ** 4
    assert abs(Function(c).interpolate(c - exact).dat.data_ro).max() < 1e-3


@pytest.mark.parametrize("options", [{}, EULER], ids=str)
def test_a_tank_runs_dry_and_fills_again(options):
    (h, v, t), inflow = line(start=1.0), Constant(0.0)
    stepper = dd.TimeStepper(dd.Problem((Dt(h) + sqrt(h) - inflow) * v * dx, h, t), **options)
    stepper.run(4)
    assert abs(h.dat.data_ro).max() < 2e-4
    inflow.assign(0.5)
    stepper.run(14)
    assert h.dat.data_ro == pytest.approx(0.25, abs=2e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, EULER], ids=str)
@pytest.mark.parametrize("rest", [1.0, 1e-60])
def test_a_huge_slope_does_not_pass_for_convergence(options, rest):
    c, v, t = line(start=1.0)
    x = SpatialCoordinate(c.function_space().mesh())[0]
    c.interpolate(conditional(x < 0.4, 1e-60, rest))
    F = (Dt(c + sqrt(c)) - conditional(x < 0.4, 1, 0)) * v * lumped
    dd.TimeStepper(dd.Problem(F, c, t), **options).run(0.1)
    assert assemble(c * ds(1)) == pytest.approx(brentq(lambda c: c + c**0.5 - 0.1, 0, 1), abs=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", RUNS, ids=str)
def test_a_sink_that_leaves_the_domain_of_a_root_is_named(options):
    h, v, t = line(start=1.0)
    with pytest.raises(dd.StepError, match=r"root sqrt\(c\) in F is well below zero"):
        dd.TimeStepper(dd.Problem((Dt(h) + sqrt(h) + 1) * v * dx, h, t), **options).run(1)
    assert float(t) == pytest.approx(2 - 2 * np.log(2), abs=0.05)


def test_a_negative_start_is_named_unless_the_root_is_guarded():
    h, v, t = line(start=-1.0)
    with pytest.raises(dd.StepError, match="well below zero"):
        dd.TimeStepper(dd.Problem((Dt(h) + sqrt(h) - 20) * v * dx, h, t), **EULER).step()
    F = (Dt(h) + conditional(h > 0, sqrt(h), 0) + 1) * v * dx
    dd.TimeStepper(dd.Problem(F, h, t), **EULER).run(1)
    assert h.dat.data_ro == pytest.approx(-2)


def test_a_well_with_a_root_starts_from_zero_and_is_watched():
    (h, v, t), rain = line(), Constant(0.5)
    well = FunctionSpace(VertexOnlyMesh(h.function_space().mesh(), [(0.5,)]), "DG", 0)
    F = ((Dt(h) - rain) * v + h.dx(0) * v.dx(0)) * dx
    F += interpolate(v, sqrt(interpolate(h, well)) * TestFunction(well) * dx(well.mesh()))
    stepper = dd.TimeStepper(dd.Problem(F, h, t), dd.Theta(1.0), dt=5)
    stepper.run(40)
    assert h.dat.data_ro.min() == pytest.approx(0.25, abs=1e-5)
    rain.assign(-1)
    with pytest.raises(dd.StepError, match="well below zero"):
        stepper.step()


def test_nodal_terms_have_the_same_finite_slopes(monkeypatch):
    c, v, t = line()
    c.dat.data[:] = [0, -1e-3, 1e-3, 1, 0]
    problem = dd.Problem((Dt(c + c**0.7) + sqrt(c) + abs(c) ** 0.25 * c) * v * lumped, c, t)
    assembled = discretise(problem)
    monkeypatch.setattr(nodal_term, "WORTH_A_KERNEL", 0)
    nodal = discretise(problem)
    with c.dat.vec_ro as u:
        for ours, theirs in (
            (nodal.stored, assembled.stored),
            (nodal.nonlinear, assembled.nonlinear),
        ):
            assert isinstance(ours, nodal_term.NodalTerm)
            assert ours.jacobian(0, u)[:, :] == pytest.approx(theirs.jacobian(0, u)[:, :])


@pytest.mark.parametrize(
    "method", [dd.SequentialSplitting("reaction", strang=True), dd.SBP()], ids=str
)
def test_other_methods_start_from_zero(method):
    c, v, t = line()
    F = (Dt(c) + sqrt(c * c) * c - 1) * v * lumped + c.dx(0) * v.dx(0) * dx
    dd.TimeStepper(dd.Problem(F, c, t), method, dt=0.02).run(0.5)
    assert c.dat.data_ro == pytest.approx(np.tanh(0.5), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dry", "wet", "alpha", "n", "conductivity", "end"),
    [(0.095, 0.41, 0.019, 1.31, 6.24, 0.2), (0.045, 0.43, 0.145, 2.68, 712.8, 0.02)],
    ids=["clay loam", "sand"],
)
def test_a_ponded_soil_fills_up(dry, wet, alpha, n, conductivity, end):
    """The head jumps when a node fills. Fixed steps, which no error rejects, give the reference."""
    V = FunctionSpace(IntervalMesh(30, 30.0), "CG", 1)
    h, v, t, m = Function(V), TestFunction(V), Constant(0.0), 1 - 1 / n
    S = (1 + abs(alpha * h) ** n) ** -m
    water = conditional(h < 0, dry + (wet - dry) * S, wet)
    K = conductivity * conditional(h < 0, S**0.5 * (1 - (1 - S ** (1 / m)) ** m) ** 2, 1)
    F = Dt(water) * v * lumped + K * (h.dx(0) + 1) * v.dx(0) * dx(degree=1)
    problem, uptakes = dd.Problem(F, h, t, DirichletBC(V, 0, 2)), []
    for options in {"method": dd.Theta(1.0), "dt": end / 400}, {}:
        h.assign(-100), t.assign(0)
        before = assemble(water * lumped)
        (stepper := dd.TimeStepper(problem, **options)).run(end)
        uptakes.append(assemble(water * lumped) - before)
    assert uptakes[1] == pytest.approx(uptakes[0], rel=5e-3)
    assert stepper.stats.steps < 600
