"""The ways to write a form, against Firedrake's own solve."""

import re

import numpy as np
import pytest
from firedrake import *
from support import ALL_DIGITS, frames, point_data, unstructured
from written_forms import FORMS, STEP, WELL, written

import fe_dd as dd
from fe_dd import Dt

SPLIT = {
    "DouglasKim": dd.DouglasKim(),
    "ETD": dd.ETD(),
    "InterfaceSystem": dd.InterfaceSystem(),
    "IterativeSplitting": dd.IterativeSplitting(scheme=dd.Theta()),
    "LocalSteps": dd.LocalSteps(),
    "RationalKrylov": dd.RationalKrylov(),
    "Schwarz": dd.Schwarz(dd.Theta()),
    "SequentialSplitting": dd.SequentialSplitting("reaction", strang=True),
}
UNSPLIT_ONLY = "DouglasKim|InterfaceSystem|IterativeSplitting|LocalSteps|Schwarz"
# Which methods refuse a form, and why.
REFUSALS = {
    "well": ("InterfaceSystem", "point source"),
    "leaky well": (f"{UNSPLIT_ONLY}|RationalKrylov", "no integral"),
    "interpolated data": ("InterfaceSystem|LocalSteps|RationalKrylov", "interpolate|on time"),
    "interpolated u": (f"{UNSPLIT_ONLY}|RationalKrylov", "interpolat"),
    "symmetric tensor": ("RationalKrylov", "nonlinear"),
    "restricted space": ("RationalKrylov", "nonlinear"),
    "tank": (UNSPLIT_ONLY, "the space R"),
}
IN_PARALLEL = ["well", "leaky well", "restricted part", "reacting tank"]


@pytest.mark.quick_sample(11)
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.parallel(ranks), id=f"{name}-{ranks}")
        for ranks, names in ((1, FORMS), (2, IN_PARALLEL[:3]), (3, IN_PARALLEL[3:]))
        for name in names
    ],
)
def test_a_form_is_solved_as_firedrake_solves_it(name):
    case = written(name)
    found = case.solve(dd.Theta(1.0), dt=STEP, solver_parameters=ALL_DIGITS)
    assert found == pytest.approx(case.by_firedrake(), abs=1e-9)
    assert case.solve(None) == pytest.approx(case.solve(dd.SBP(4, 3), dt=STEP), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSALS)
def test_each_method_solves_it_or_gives_the_reason(name):
    case, (refusing, reason) = written(name), REFUSALS[name]
    converged = case.solve(dd.SBP(4, 3), dt=STEP)
    for label, method in SPLIT.items():
        options = {} if label == "LocalSteps" else {"dt": STEP}
        if re.fullmatch(refusing, label):
            with pytest.raises(dd.FeDDError, match=f"{label}.*({reason}).*(Theta|BDF)"):
                dd.TimeStepper(case.problem, method, case.parts, **options)
        else:
            assert case.solve(method, **options) == pytest.approx(converged, abs=5e-3), label


def test_a_vector_variable_keeps_its_components_node_by_node():
    case = written("variable of a vector")
    split = case.solve(dd.SequentialSplitting("reaction", strang=True), dt=STEP)
    assert split == pytest.approx(case.solve(dd.SBP(4, 3), dt=STEP), abs=1e-3)


@pytest.mark.parametrize("name", ["cofunction", "well", "interpolated coefficient"])
def test_a_change_reaches_into_every_kind_of_term(name):
    case = written(name)
    stepper = dd.TimeStepper(case.problem, dd.Theta(1.0), dt=STEP)
    stepper.step()
    case.k.assign(3.0)
    try:
        if name == "cofunction":
            case.source.assign(3 * case.source)
        case.reset(), stepper.run(10 * STEP)
        assert case.values(case.u) == pytest.approx(case.by_firedrake(), abs=1e-9)
    finally:
        written.cache_clear()


@pytest.mark.parallel([1, 2])
def test_a_short_pulse_at_a_well_is_not_missed():
    V = FunctionSpace(unstructured(2, 1 / 6), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    well = TestFunction(FunctionSpace(VertexOnlyMesh(V.mesh(), [WELL]), "DG", 0))
    rate = conditional(And(t > 5000, t < 5060), 2e-3, 0)
    F = (1e-4 * Dt(u) * v + 1e-8 * inner(grad(u), grad(v))) * dx + interpolate(v, rate * well * dx)
    stepper = dd.TimeStepper(dd.Problem(F, u, t))
    stepper.run(86400)
    assert 1e-4 * assemble(u * dx) == pytest.approx(-0.12, rel=1e-4)
    assert stepper.stats.method == "RationalKrylov()"


@pytest.mark.parallel([1, 2])
def test_an_unknown_in_r_alone_is_an_ordinary_differential_equation():
    R = FunctionSpace(UnitIntervalMesh(4), "R", 0)
    u, t = Function(R).assign(1.0), Constant(0.0)
    dd.TimeStepper(dd.Problem((Dt(u) + 2 * t * u**2) * TestFunction(R) * dx, u, t)).run(2)
    assert float(u) == pytest.approx(1 / 5, rel=1e-3)


def test_a_restricted_boundary_without_a_condition_keeps_its_value():
    V = RestrictedFunctionSpace(FunctionSpace(UnitIntervalMesh(8), "CG", 1), boundary_set=[1, 2])
    u, v, (x,) = Function(V).assign(3.0), TestFunction(V), SpatialCoordinate(V.mesh())
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx
    dd.TimeStepper(dd.Problem(F, u, Constant(0.0), DirichletBC(V, 1, 1))).run(9)
    assert errornorm(1 + 2 * x, u) < 1e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["tank", "symmetric tensor", "restricted space"])
def test_frames_probes_and_checkpoints_take_any_space(folder, name):
    case = written(name)
    case.reset()
    probes = dd.Probes(case.problem, folder / "u.csv", {"well": WELL})
    stepper = dd.TimeStepper(case.problem, dd.Theta(), dt=STEP)
    stepper.run(STEP, folder / "u.pvd", probes=probes, checkpoint=folder / "u.h5")
    expected, last = case.values(case.u), case.problem.fields[-1]
    values = PointEvaluator(case.mesh, [WELL]).evaluate(last).ravel()
    row = np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)[-1]
    assert row[-len(values) :] == pytest.approx(values)

    _, (_, grid) = frames(folder / "u.pvd")
    shown = point_data(grid, last.name(), on_cells=name == "tank")
    assert shown.max() == pytest.approx(case.values(last).max())
    if name == "restricted space":
        x, y, _ = np.transpose([grid.GetPoint(n) for n in range(len(shown))])
        assert shown[x == 0] == pytest.approx(np.sin(9 * STEP) * (1 + y[x == 0]))
    case.reset(), stepper.restart(folder / "u.h5")
    assert np.array_equal(case.values(case.u), expected)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, v, V: Dt(interpolate(u**2, V)) * v * dx, "Dt of an interpolation"),
        (lambda u, v, V: interpolate(Dt(u), V) * v * dx, "not inside interpolate"),
        (lambda u, v, V: interpolate(u * v, Cofunction(V.dual())), "cannot be differentiated"),
        (lambda u, v, V: interpolate(v, V) * dx, "interpolates its test function"),
        (lambda u, v, V: derivative(interpolate(u, V) ** 2 * dx, u, v), "as the derivative of"),
        (lambda u, v, V: sin(v) * dx, "cannot assemble a term of F. ArityMismatch"),
        (lambda u, v, V: v * dS, "cannot assemble a term of F.*restricted"),
        (lambda u, v, V: u * dx, "one test function|cannot"),
    ],
)
def test_what_firedrake_cannot_do_is_an_error_of_ours(term, message):
    V = FunctionSpace(UnitIntervalMesh(4), "DG", 1)
    u, v = Function(V), TestFunction(V)
    with pytest.raises(dd.FeDDError, match=message):
        problem = dd.Problem(Dt(u) * v * dx + term(u, v, V), u, Constant(0.0))
        dd.TimeStepper(problem, dd.Theta(), dt=1).step()


def test_a_lumping_method_refuses_extruded_fluxes():
    mesh = ExtrudedMesh(UnitSquareMesh(2, 2), 2)
    element = TensorProductElement(
        FiniteElement("RT", triangle, 1), FiniteElement("DG", interval, 0)
    )
    V = FunctionSpace(mesh, HDiv(element))
    problem = dd.Problem(inner(Dt(u := Function(V)), TestFunction(V)) * dx, u, Constant(0.0))
    with pytest.raises(dd.FeDDError, match="diagonal mass matrix"):
        dd.TimeStepper(problem, dd.DouglasKim(), dd.Decomposition.layers(mesh, 2), dt=1)


def test_an_interpolated_porosity_conserves_what_is_stored():
    V = FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1)
    u, v, phi = Function(V).assign(1.0), TestFunction(V), Constant(0.4)
    porosity = interpolate(phi * (1 + SpatialCoordinate(mesh)[0]), FunctionSpace(mesh, "DG", 0))
    stepper = dd.TimeStepper(
        dd.Problem(Dt(porosity * u) * v * dx, u, Constant(0.0)), dd.Theta(), dt=1
    )
    stepper.step(), phi.assign(0.1), stepper.step()
    assert u.dat.data_ro == pytest.approx(4)


def test_an_interpolation_from_a_mesh_that_moves_is_not_left_stale():
    V, other = FunctionSpace(UnitIntervalMesh(4), "CG", 1), IntervalMesh(3, 2)
    f = Function(FunctionSpace(other, "CG", 1)).interpolate(SpatialCoordinate(other)[0])
    F = (Dt(u := Function(V)) - interpolate(f, V)) * TestFunction(V) * dx(V.mesh())
    stepper = dd.TimeStepper(dd.Problem(F, u, Constant(0.0)))
    stepper.run(1)
    assert assemble(u * dx) == pytest.approx(0.5)
    other.coordinates.dat.data[:] -= 1
    with pytest.raises(dd.FeDDError, match="one has moved"):
        stepper.run(2)
