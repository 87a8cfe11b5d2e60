"""No derivative is silently wrong."""

import pytest
from adjoint.fitting import Plate, direction, dx2
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt

pytestmark = pytest.mark.filterwarnings("ignore:dt = ")


class Own:
    def build(self, system, decomposition, dt):
        return dd.Theta().build(system, decomposition, dt)


OTHERS = [
    *(dd.SBP(), dd.ETD(), dd.RationalKrylov(), dd.LocalSteps(), dd.DouglasKim(), dd.DouglasGunn()),
    *(dd.ExplicitFlux(), dd.InterfaceSystem(), dd.Schwarz(dd.SBP()), Own()),
    *(dd.Schwarz(dd.Theta(), iterations=2), dd.Schwarz(dd.Theta(), substeps={1: 2})),
]


@pytest.mark.parallel([1, 2])
def test_other_methods_name_one_that_works():
    plate = Plate()
    part, parts = plate.u * TestFunction(plate.V) * dx2, dd.Decomposition.layers(plate.mesh, 2)
    for method in [*OTHERS, dd.SequentialSplitting(part), dd.IterativeSplitting(part)]:
        with pytest.raises(dd.FeDDError, match=r"has no adjoint.*Theta"):
            dd.TimeStepper(plate.problem, method, parts, dt=100)
    with stop_annotating():
        stepper = dd.TimeStepper(plate.problem, dd.SBP(), dt=100)
    for call in (stepper.step, lambda: stepper.run(200)):
        with pytest.raises(dd.FeDDError, match=r"SBP\(\) has no adjoint"):
            call()
    assert (annotate_tape(), float(plate.t)) == (True, 0)
    with stop_annotating():
        stepper.run(200)


def test_an_end_that_depends_on_u():
    plate = Plate()
    with pytest.raises(dd.FeDDError, match="until cannot be used"):
        dd.TimeStepper(plate.problem).run(2000, until=lambda t: t - 100)


def test_hessians_and_tangents():
    plate = Plate()
    J, k = plate.run(dd.TimeStepper(plate.problem, dd.Theta(1), dt=1000)), plate.controls["power"]
    reduced = ReducedFunctional(J, Control(k))
    reduced.derivative()
    for call in (reduced.hessian, reduced.tlm):
        with pytest.raises(dd.FeDDError, match="no Hessians"):
            call(direction(k))


def rod():
    V = FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V, name="u").assign(1), TestFunction(V), Constant(0.0)
    F = (Dt(u) + u) * v * dx
    return mesh, u, v, t, F


def derivative_after(F, u, t, control, callback=None):
    dd.TimeStepper(dd.Problem(F, u, t), dd.Theta(1), dt=0.1).run(0.3, callback=callback)
    return ReducedFunctional(assemble(u**2 * dx), control).derivative()


@pytest.mark.parallel([1, 2])
def test_the_shape():
    mesh, u, _, t, F = rod()
    mesh.coordinates.assign(
        mesh.coordinates + (shift := Function(mesh.coordinates.function_space()))
    )
    with pytest.raises(dd.FeDDError, match="shape of the mesh"):
        derivative_after(F, u, t, Control(shift))


def test_constants_the_time_and_assembled_matrices():
    _, u, v, t, F = rod()
    rate, k = Constant(2.0), Function(u.function_space()).assign(2)
    matrix = assemble(k * TrialFunction(u.function_space()) * v * dx, annotate=False)
    for term, control, cause in [
        (rate * u * v * dx, rate, "A Constant cannot"),
        (action(matrix, u), k, "assembled matrix"),
        (t * v * dx, t, "The time t"),
    ]:
        t.assign(0.0)
        with pytest.raises(dd.FeDDError, match=cause):
            derivative_after(F + term, u, t, Control(control))


def test_the_time_of_a_switch():
    mesh, u, v, t, F = rod()
    end = Function(FunctionSpace(mesh, "R", 0), val=0.15, name="end")
    with pytest.raises(dd.FeDDError, match="'end' decides when something switches"):
        derivative_after(F + conditional(t < end, 1, 0) * v * dx, u, t, Control(end))


@pytest.mark.parallel([1, 2])
def test_a_change_that_the_tape_has_not_seen():
    _, u, _, t, F = rod()

    def clip(_):
        u.dat.data[:] = u.dat.data_ro.clip(max=0.8)

    with pytest.raises(dd.FeDDError, match="'u' depends on a control, and was then changed"):
        derivative_after(F, u, t, Control(u), clip)
