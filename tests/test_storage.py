"""What stands inside Dt is conserved, whatever the method and the step."""

from contextlib import suppress

import numpy as np
import pytest
from firedrake import *
from support import RIGHT, WEST, by_position, distance, lumped, orders, unstructured

import fe_dd as dd
from fe_dd import Dt

CONSERVATIVE = [
    dd.Theta(1.0),
    dd.Theta(damping=2),
    dd.SBP(),
    dd.SBP(4, 3),
    dd.Schwarz(dd.Theta(damping=2), tol=1e-12),
    dd.Schwarz(dd.SBP(2, 2), window=2, tol=1e-12),
    dd.SequentialSplitting("reaction"),
    dd.SequentialSplitting("reaction", strang=True),
    dd.IterativeSplitting("reaction", scheme=dd.Theta(1.0), tol=1e-13),
    dd.DouglasGunn(),
    dd.DouglasKim(),
]
BY_CHAIN_RULE = [
    dd.ETD(),
    dd.RationalKrylov(),
    dd.InterfaceSystem(),
    dd.Schwarz(dd.ETD(), tol=1e-12),
]


def label(value):
    return dd.methods.protocol.description(value) if hasattr(value, "build") else None


class Closed:
    """Two species in a closed box. The first turns into the second, so their sum stays."""

    def __init__(self, stored, measure=lumped):
        self.mesh = unstructured(2, 1 / 8)
        V = VectorFunctionSpace(self.mesh, "CG", 1)
        self.u, v, self.t, x = (
            Function(V),
            TestFunction(V),
            Constant(0.0),
            SpatialCoordinate(V.mesh()),
        )
        u, self.measure = self.u, measure
        self.stored = as_vector([stored(u[0], self.t, x), u[1]])
        F = (inner(Dt(self.stored), v) + u[0] * (v[0] - v[1]) / 2) * measure
        u.interpolate(as_vector([1 + x[0] ** 2 * (3 - 2 * x[0]), 0]))
        self.problem = dd.Problem(F + 0.1 * inner(grad(u), grad(v)) * dx, u, self.t)

    def total(self):
        return assemble((self.stored[0] + self.stored[1]) * self.measure)

    def stepper(self, method, dt):
        return dd.TimeStepper(self.problem, method, dd.Decomposition.from_tags(self.mesh), dt=dt)

    def drift(self, stepper, until):
        totals = [self.total()]
        stepper.run(until, callback=lambda t: totals.append(self.total()))
        return np.ptp(totals) / totals[0]


STORED = {
    "latent heat": lambda u, t, x: u + tanh(10 * (u - 1.5)) + 1,
    "porosity in time": lambda u, t, x: (2 + x[1] * sin(5 * t)) * (u - 0.5),
    "both": lambda u, t, x: (2 + sin(5 * t)) * u**2,
    "moving jump": lambda u, t, x: conditional(x[0] < t, 2, 1) * u,
}


@pytest.mark.quick_sample(19)
@pytest.mark.parametrize("method", CONSERVATIVE, ids=label)
@pytest.mark.parametrize("name", STORED)
@pytest.mark.filterwarnings("ignore:The solution rings", "ignore:.* far too long")
def test_long_steps_conserve_what_is_stored(name, method):
    model = Closed(STORED[name])
    assert model.drift(model.stepper(method, 0.125), 0.8) < 1e-10
    assert assemble(model.u[1] * dx) > 0.2


@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", CONSERVATIVE[1::3], ids=label)
def test_so_they_do_in_parallel(method):
    model = Closed(STORED["both"])
    assert model.drift(model.stepper(method, 0.125), 0.8) < 1e-10


@pytest.mark.quick_sample(5)
@pytest.mark.parallel_sample(4)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", CONSERVATIVE + BY_CHAIN_RULE, ids=label)
def test_a_factor_that_jumps_keeps_the_mass(method):
    """0.3 is hit only up to round-off, and 0.52 lies inside a step."""
    field = Function(FunctionSpace(unstructured(2, 1 / 8), "DG", 0)).assign(1)
    model = Closed(
        lambda u, t, x: conditional(t > 0.3, 2, 1) * conditional(t >= 0.52, 0.7, 1) * field * u, dx
    )
    stepper, first = model.stepper(method, 0.1), model.total()
    # The last two are not exactly conservative, with or without a jump.
    tolerance = 1e-10 if method in CONSERVATIVE else 1e-7 if method in BY_CHAIN_RULE[:2] else 1e-4
    assert model.drift(stepper, 0.6) < tolerance
    field.interpolate(Constant(3), subset=model.mesh.cell_subset(RIGHT))
    stepper.run(0.8)
    assert (stepper.stats.steps, model.total()) == (8, pytest.approx(first, rel=tolerance))


def uniform(form):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, t = Function(V).assign(1), Constant(0.0)
    return u, dd.Problem(form(u, t) * TestFunction(V) * dx, u, t)


def test_a_jump_inside_a_step_comes_at_its_own_time():
    u, problem = uniform(lambda u, t: Dt(conditional(t > 0.37, 4, 1) * u) + u)
    dd.TimeStepper(problem, dd.SBP(8), dt=0.5).run(1)
    assert u.dat.data_ro == pytest.approx(np.exp(-0.37 - 0.63 / 4) / 4, rel=1e-9)


@pytest.mark.parametrize("method", [dd.Theta(damping=2), dd.SBP(), dd.ETD()], ids=label)
@pytest.mark.parametrize("when", [200, 230])
def test_a_jump_that_is_written_with_sign_keeps_the_mass(method, when):
    u, problem = uniform(lambda u, t: Dt((0.3 - 0.1 * sign(t - when)) * u))
    dd.TimeStepper(problem, method, dt=100).run(500)
    assert u.dat.data_ro == pytest.approx(2, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "stored"),
    [(dd.Theta(1.0), lambda u: u * u), (dd.Theta(), lambda u: min_value(u, 0)), (dd.SBP(), sqrt)],
    ids=["flat", "full", "steep"],
)
def test_a_source_is_never_lost_where_the_storage_has_no_usable_slope(method, stored):
    V = FunctionSpace(IntervalMesh(10, 0.1), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (Dt(stored(u)) - 1) * v * lumped + 1e-6 * inner(grad(u), grad(v)) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, t := Constant(0.0)), method, dt=0.25)
    with suppress(dd.StepError):
        stepper.run(1)
    assert assemble(stored(u) * lumped) == pytest.approx(0.1 * float(t))


def test_only_a_factor_inside_dt_moves_u():
    inner_factor, outer_factor = Constant(1.0), Constant(1.0)
    u, problem = uniform(lambda u, t: outer_factor * Dt(inner_factor * u))
    stepper = dd.TimeStepper(problem, dd.Theta(), dt=0.1)
    inner_factor.assign(2)  # before the first step, this only states the problem
    stepper.step()
    outer_factor.assign(5), inner_factor.assign(8)
    stepper.step()
    assert u.dat.data_ro == pytest.approx(1 / 4)
    inner_factor.assign(1), u.assign(3)  # a new u belongs to the new factor
    stepper.step()
    assert u.dat.data_ro == pytest.approx(3)


@pytest.mark.parallel([1, 2])
def test_a_change_just_before_a_checkpoint_is_kept(folder):
    def build(value):
        model = Closed(lambda u, t, x: (1 + x[0] * factor) * u**2)
        factor.assign(value)
        return model, model.stepper(dd.Theta(damping=1), 0.1)

    factor, path = Constant(0.0), folder / "state.h5"
    unbroken, stepper = build(0)
    stepper.run(0.5, callback=factor.assign, checkpoint=path)
    stepper.run(1.0, callback=factor.assign)
    restarted, stepper = build(0.5)
    stepper.restart(path)
    stepper.run(1.0, callback=factor.assign)
    assert distance(restarted.u, unbroken.u) < 1e-11


def test_a_heat_capacity_that_depends_on_u_agrees_with_its_enthalpy():
    V = FunctionSpace(unstructured(2, 1 / 8), "CG", 1)
    T, v, t, results = Function(V), TestFunction(V), Constant(0.0), []
    steady = 45 * inner(grad(T), grad(v)) * dx - 1e5 * v * ds(WEST)
    for storage in (7800 * (300 + 0.5 * T) * Dt(T), Dt(7800 * (300 * T + 0.25 * T**2))):
        T.assign(293), t.assign(0)
        problem = dd.Problem(storage * v * dx(degree=3) + steady, T, t)
        dd.TimeStepper(problem, dd.Theta(damping=0), dt=100).run(2000)
        results.append(by_position(T))
    assert results[0].max() > 600
    # The midpoint rule is exact for a linear capacity.
    assert results[0] == pytest.approx(results[1], rel=1e-11)


@pytest.mark.parametrize("method", [dd.SBP(4, 3), dd.SBP(6)], ids=label)
@pytest.mark.parametrize("storage", [lambda u: Dt(exp(u)), lambda u: exp(u) * Dt(u)])
def test_sbp_keeps_its_higher_orders(method, storage):
    errors = []
    for steps in (2, 4):
        u, problem = uniform(lambda u, t: storage(u) + exp(2 * u) / 4)
        dd.TimeStepper(problem, method, dt=1 / steps).run(1)
        errors.append(abs(u.dat.data_ro + np.log(np.exp(-1) + 1 / 4)).max())
    assert orders(errors)[0] > method.order - 0.5


@pytest.mark.parametrize("method", BY_CHAIN_RULE, ids=label)
@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (STORED["latent heat"], "nonlinear in u"),
        (lambda u, t, x: u + conditional(u > 1.5, 1, 0), "nonlinear in u"),
        (STORED["moving jump"], "place that moves"),
    ],
)
def test_other_methods_refuse_what_the_chain_rule_would_lose(method, stored, message):
    with pytest.raises(dd.FeDDError, match=f"{message}. Theta and SBP can"):
        Closed(stored).stepper(method, 0.1)


def test_the_douglas_methods_lump_only_linear_storage_themselves():
    model = Closed(STORED["porosity in time"], dx(degree=3))
    assert model.drift(model.stepper(dd.DouglasKim(), 0.1), 0.8) < 1e-10
    with pytest.raises(dd.FeDDError, match="lumped storage term"):
        Closed(STORED["both"], dx).stepper(dd.DouglasKim(), 0.1)
