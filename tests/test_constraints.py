"""Fields without a time derivative, of index 1 and 2."""

import numpy as np
import pytest
from firedrake import *
from support import EAST, REST, WEST, distance, orders, unstructured

import fe_dd as dd
from fe_dd import Dt

pytestmark = pytest.mark.filterwarnings("ignore:The solution rings")

ORDERS = [
    (dd.Theta(1.0), 1),
    (dd.Theta(), 2),
    (dd.Theta(damping=2), 2),
    (dd.SBP(), 2),
    (dd.ETD(), 2),
    (dd.SBP(4, 3), 4),
    (dd.Schwarz(dd.Theta(), 2, tol=1e-11), 2),
    (dd.Schwarz(dd.SBP(2, 2), 2, tol=1e-11), 2),
]
CAVITY = {"convects": True, "closed": True}


class Flow:
    """Taylor-Hood elements on the unit square. A closed one leaves the pressure level open."""

    def __init__(self, velocity, pressure, convects=False, closed=False, viscosity=0.01):
        self.mesh = mesh = unstructured(2, 1 / 4)
        self.Z = Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        self.z, self.t = Function(Z), Constant(0.0)
        (u, p), (v, q), x = split(self.z), TestFunctions(Z), SpatialCoordinate(mesh)
        self.z.sub(1).rename("pressure")
        zero = Constant(0.0) * x[0]  # UFL differentiates only what lives on a mesh
        self.U = U = velocity(*x, self.t) + as_vector([zero, zero])
        self.P = P = pressure(*x, self.t) + zero

        def momentum(u, p):
            rate = Dt(u) + dot(grad(u), u) if convects else Dt(u)
            return dot(rate, v) + viscosity * inner(grad(u), grad(v)) - p * div(v)

        self.F = (momentum(u, p) - momentum(U, P) + div(u) * q) * dx(degree=5)
        self.bc = DirichletBC(Z.sub(0), U, (WEST, REST, EAST) if closed else (WEST, REST))
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        self.nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), constants]) if closed else None

    def stepper(self, method, dt):
        self.t.assign(0), self.z.sub(0).interpolate(self.U), self.z.sub(1).assign(7)
        problem = dd.Problem(self.F, self.z, self.t, self.bc, nullspace=self.nullspace)
        return dd.TimeStepper(problem, method, dd.Decomposition.from_tags(self.mesh), dt=dt)

    def error(self):
        gap = self.z.sub(1) - self.P
        # A plain number would need a kernel of its own in each call.
        return norm(gap - Constant(assemble(gap * dx) if self.nullspace else 0))

    def largest_error(self, method, dt, until=0.8):
        errors = []
        self.stepper(method, dt).run(until, callback=lambda t: errors.append(self.error()))
        return max(errors)


def swirl(x, y, t):
    return as_vector([y**2 + x, x**2 - y]) * sin(2 * t + 1) / 3


def slope(x, y, t):
    return (x + 2 * y) * cos(3 * t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "order", "kind"),
    [*((*one, {}) for one in ORDERS), *((*one, CAVITY) for one in ORDERS[1:-1:2] + ORDERS[4:7:2])],
    ids=str,
)
def test_the_pressure_has_the_full_order_at_every_step_from_a_wrong_start(method, order, kind):
    flow = Flow(swirl, slope, **kind)
    errors = [flow.largest_error(method, dt) for dt in (0.1, 0.05)]
    assert orders(errors)[0] > order - 0.3


@pytest.mark.parallel_sample(2)
@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", [dd.Theta(), dd.SBP(), ORDERS[-2][0]], ids=str)
def test_the_same_in_parallel(method):
    flow = Flow(swirl, slope, convects=True, closed=True)
    assert orders([flow.largest_error(method, dt, 0.4) for dt in (0.1, 0.05)])[0] > 1.7


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("method", [method for method, _ in ORDERS], ids=str)
def test_the_pressure_follows_a_kink_in_the_inflow_and_a_sudden_load(method):
    flow = Flow(
        lambda x, y, t: as_vector([min_value(t, 0.3), 0]),
        lambda x, y, t: conditional(t > 0.55, 9810, 0) * y,
    )
    # Without the inertia of the exact solution in the load, the pressure has to push the fluid.
    flow.F += dot(Dt(flow.U), TestFunctions(flow.Z)[0]) * dx
    stepper, (x, _) = flow.stepper(method, 0.1), SpatialCoordinate(flow.mesh)
    for until, push in ((0.2, 1), (0.5, 0), (0.7, 0), (0.8, 0)):
        stepper.run(until)
        assert errornorm(flow.P + push * (1 - x), flow.z.sub(1)) < 2e-3


@pytest.mark.parametrize("method", [dd.Theta(), dd.SBP()], ids=str)
def test_an_inflow_that_the_script_raises_in_every_step_needs_a_pressure_too(method):
    speed = Constant(0.0)
    flow = Flow(lambda x, y, t: as_vector([speed, 0]), lambda x, y, t: 0)
    flow.F = replace(flow.F, {speed: Constant(0.0)})
    stepper = flow.stepper(method, 0.1)
    for step in range(1, 7):
        speed.assign(0.1 * step)
        stepper.step()
    assert errornorm(1 - SpatialCoordinate(flow.mesh)[0], flow.z.sub(1)) < 1e-3


@pytest.mark.parametrize(
    "method",
    [
        dd.Schwarz(dd.ETD()),
        dd.DouglasKim(),
        dd.RationalKrylov(),
        dd.SequentialSplitting("reaction"),
        dd.IterativeSplitting(),
    ],
    ids=str,
)
def test_the_other_methods_refuse_index_2(method):
    with pytest.raises(dd.FeDDError, match="Theta"):
        Flow(swirl, slope).stepper(method, 0.1)


def test_the_interface_system_takes_stokes_flow_without_a_nullspace():
    flow = Flow(swirl, slope)
    assert orders([flow.largest_error(dd.InterfaceSystem(), dt) for dt in (0.1, 0.05)])[0] > 1.7
    with pytest.raises(dd.FeDDError, match="takes no nullspace"):
        Flow(swirl, slope, closed=True).stepper(dd.InterfaceSystem(), 0.1)


class Column:
    """Terzaghi's consolidation under a load that is put on at t = 1e4 s."""

    def __init__(self, mesh, switch):
        self.mesh = mesh
        Z = FunctionSpace(self.mesh, "CG", 2) * FunctionSpace(self.mesh, "CG", 1)
        self.z, self.t, self.load = Function(Z), Constant(0.0), Constant(0.0)
        (w, p), (v, q) = split(self.z), TestFunctions(Z)
        load = conditional(switch(self.t, 1e4), 1e4, 0) if switch else self.load
        F = ((1.2e7 * w.dx(0) - p) * v.dx(0) + Dt(w).dx(0) * q + 1e-10 * p.dx(0) * q.dx(0)) * dx
        bcs = [DirichletBC(Z.sub(0), 0, 1), DirichletBC(Z.sub(1), 0, 2)]
        self.problem = dd.Problem(F + load * v * ds(2), self.z, self.t, bcs)

    def solve(self, method, steps):
        self.z.assign(0), self.t.assign(0), self.load.assign(0)
        parts = dd.Decomposition.layers(self.mesh, 2)
        stepper = dd.TimeStepper(self.problem, method, parts, dt=1e4 / steps)
        stepper.run(1e4)
        self.load.assign(1e4)
        stepper.run(3e4)
        return self.z.sub(1).copy(deepcopy=True)


@pytest.mark.quick_sample(5)
@pytest.mark.parallel_sample(7)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("method", "order"), ORDERS, ids=str)
@pytest.mark.parametrize("switch", [None, gt, ge], ids=["script", ">", ">="])
def test_the_pore_pressure_has_the_full_order_after_a_sudden_load(method, order, switch):
    column = Column(IntervalMesh(20, 10.0), switch)
    reference = Column(column.mesh, None).solve(dd.SBP(8), 10)
    errors = [errornorm(reference, column.solve(method, n)) / norm(reference) for n in (8, 16)]
    assert errors[1] < 1e-10 or orders(errors)[0] > order - 0.3
    assert errors[1] < 0.02


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [dd.Theta(), dd.Schwarz(dd.Theta(), 1, tol=1e-11)], ids=str)
def test_a_potential_follows_a_change_of_its_boundary_value_at_once(method):
    """c' = phi, where phi is harmonic and equal to a constant on one side."""
    V = FunctionSpace(mesh := unstructured(2, 1 / 8), "CG", 1)
    z, wall = Function(V * V), Constant(1.0)
    (c, phi), (v, w) = split(z), TestFunctions(z.function_space())
    F = ((Dt(c) - phi) * v + dot(grad(phi), grad(w))) * dx
    problem = dd.Problem(F, z, Constant(0.0), DirichletBC(z.function_space().sub(1), wall, WEST))
    stepper = dd.TimeStepper(problem, method, dd.Decomposition.from_tags(mesh), dt=0.1)
    stepper.run(0.2)
    wall.assign(5)
    stepper.run(0.5)
    assert distance(z.sub(0), Function(V).assign(0.2 + 5 * 0.3)) < 1e-8


def cahn_hilliard():
    V = FunctionSpace(mesh := UnitSquareMesh(16, 16), "CG", 1)
    z, (x, y) = Function(V * V), SpatialCoordinate(mesh)
    (c, mu), (v, w) = split(z), TestFunctions(z.function_space())
    F = (Dt(c) * v + dot(grad(mu), grad(v)) + (mu - 200 * c * (1 - c) * (1 - 2 * c)) * w) * dx
    z.sub(0).interpolate(0.63 + 0.02 * cos(4 * pi * x) * cos(6 * pi * y))
    return dd.Problem(F - 1e-2 * dot(grad(c), grad(w)) * dx, z, Constant(0.0))


def test_etd_solves_cahn_hilliard_or_names_the_true_cause():
    exponential, implicit = cahn_hilliard(), cahn_hilliard()
    dd.TimeStepper(exponential, dd.ETD(), dt=1e-6).run(2e-5)
    dd.TimeStepper(implicit, dd.SBP(4, 3), dt=1e-6).run(2e-5)
    for ours, theirs in zip(exponential.fields, implicit.fields, strict=True):
        assert abs(ours.dat.data_ro - theirs.dat.data_ro).max() < 1e-3 * np.ptp(theirs.dat.data_ro)
    with pytest.raises(dd.StepError, match=r"the Jacobian.*changes too much"):
        dd.TimeStepper(cahn_hilliard(), dd.ETD(), dt=1e-4).step()
