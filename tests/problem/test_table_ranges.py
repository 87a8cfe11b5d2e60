import warnings

import pytest
from firedrake import *
from firedrake.adjoint import Control, compute_derivative, continue_annotation, stop_annotating
from pyadjoint import set_working_tape
from rods import Lump
from support import lumped

import fe_dd as dd
from fe_dd import Dt

ONE = dd.Table([0, 1], [1, 1])


def reports(run):
    """The ends, "begins" or "ends", that a run reports, in order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    messages = [str(one.message) for one in caught if one.category is dd.FeDDWarning]
    return [message.split("which ")[1].split()[0] for message in messages]


def stepped(problem):
    return reports(lambda: dd.TimeStepper(problem, dd.Theta(1.0), dt=0.1).run(0.2))


@pytest.mark.parallel([1, 2])
def test_each_end_is_reported_once_although_the_solution_comes_back():
    lump = Lump(lambda u, t: ONE(u) * cos(t), start=0.5)
    assert reports(lambda: lump.run(4 * pi)) == ["ends", "begins"]
    assert lump.value == pytest.approx(0.5, abs=0.02)


def test_steps_beyond_an_event_and_rejected_steps_are_not_reported():
    lump = Lump(lambda u, t: ONE(u) * cos(t), start=0.5)
    stepper = lump.stepper(dd.Theta(1.0), dt=0.9)
    assert reports(lambda: stepper.run(9, until=lambda t: lump.value - 0.9)) == []
    assert lump.value == pytest.approx(0.9, abs=1e-3)


def well(u, v):
    P = FunctionSpace(VertexOnlyMesh(u.function_space().mesh(), [[0.9]]), "DG", 0)
    return interpolate(v, 1e-9 * ONE(interpolate(u, P)) * TestFunction(P) * dx(P.mesh()))


PLACES = {  # a term that uses the table only on the right, and that hardly changes u = x + shift
    "a boundary": lambda u, v, x: 1e-9 * ONE(u) * v * ds(2),
    "a branch": lambda u, v, x: 1e-9 * conditional(x < 0.5, 0, ONE(u)) * v * dx,
    "interior facets": lambda u, v, x: 1e-9 * (conditional(x > 0.6, ONE(u), 0) * v)("-") * dS,
    "a branch of u": lambda u, v, x: 1e-9 * conditional(u < 0, 0, ONE(u)) * v * dx,
    "a well": lambda u, v, x: well(u, v),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("place", PLACES)
def test_only_the_values_that_a_term_uses_count(place):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(V.mesh())
    problem, shift = dd.Problem(Dt(u) * v * lumped + PLACES[place](u, v, x), u, t), Constant(0.0)
    for value, expected in ((-0.4, []), (0.4, ["ends"])):
        shift.assign(value), u.interpolate(x + shift), t.assign(0)
        assert stepped(problem) == expected


@pytest.mark.parallel([1, 2])
def test_a_boundary_value_is_watched_on_its_boundary_and_after_a_change():
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(V.mesh())
    bc = DirichletBC(V.sub(1), ONE(5 * x + t), 1)
    stepper = dd.TimeStepper(dd.Problem(inner(Dt(u), v) * dx, u, t, bc), dd.Theta(1.0), dt=0.5)
    assert reports(lambda: stepper.run(1)) == []
    assert reports(stepper.step) == ["ends"]
    bc.set_value(ONE(x - 1))
    assert reports(stepper.step) == ["begins"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("of", ["u", "x"])
def test_a_contact_law_is_watched_at_the_contact(folder, of):
    if COMM_WORLD.rank == 0:
        (folder / "pair.inp").write_text(
            "*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n5,4,0\n6,4,1\n*Element,type=DC2D4,elset=left\n"
            "1,1,2,3,4\n*Element,type=DC2D4,elset=right\n2,2,5,6,3\n"
        )
    mesh, _ = dd.read_mesh(folder / "pair.inp", split=[("left", "right")])
    V, x, shift = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0], Constant(0.0)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    gap = dd.Contact(
        "left", "right", flux=lambda a, b: ONE(a if of == "u" else x + shift) * (a - b)
    )
    problem = dd.Problem(Dt(u) * v * dx, u, t, contacts=gap)
    for value, expected in ((-1.5, []), (0, ["ends"])):
        shift.assign(value), u.interpolate(x + shift), t.assign(0)
        assert stepped(problem) == expected


def test_a_region_that_was_inside_its_table_is_still_watched():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(V.mesh())
    problem = dd.Problem(Dt(u) * v * lumped + PLACES["a boundary"](u, v, x), u, t)
    stepper = dd.TimeStepper(problem, dd.Theta(1.0), dt=0.1)
    for value, expected in ((-0.4, []), (-0.3, []), (0.4, ["ends"]), (-2, ["begins"]), (3, [])):
        u.interpolate(x + Constant(value))
        assert reports(stepper.step) == expected


def test_a_gradient_sees_the_held_value():
    V, R = (FunctionSpace(mesh := UnitIntervalMesh(2), "CG", 1), FunctionSpace(mesh, "R", 0))
    with set_working_tape(), stop_annotating():
        continue_annotation()
        start, t = Function(R, val=3.0), Constant(0.0)
        u, v = Function(V).interpolate(start), TestFunction(V)
        problem = dd.Problem((Dt(u) - dd.Table([0, 1], [0, 5])(u)) * v * lumped, u, t)
        assert stepped(problem) == ["ends"]
        total = assemble(u * dx)
        slope = compute_derivative(total, Control(start), apply_riesz=True)
    assert (total, float(slope)) == pytest.approx((4, 1))
