import numpy as np
import pytest
from firedrake import *
from methods.interface_system.cases import Transport, coupled_system, dense, three_blocks
from support import by_position, distance, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.methods.interface_system.broken import BrokenSpace


@pytest.mark.parametrize("interface", ["direct", "gmres"])
@pytest.mark.parametrize("space_order", [None, 4])
def test_slab_equals_a_direct_solve_of_the_whole_coupled_system(space_order, interface):
    case, time, dt = Transport(three_blocks(8)), dd.SBP().operator, 0.2
    stepper = case.stepper(dd.InterfaceSystem(dd.SBP(), space_order, interface), dt=dt)
    broken, system = coupled_system(case, space_order)
    mass, operator = dense(system.mass.at(0.0)), dense(system.operator.at(0.0))
    penalty, loads = np.eye(3)[0] / time.weights[0], [system.zeros() for _ in range(3)]
    for node, load in zip(time.nodes, loads, strict=True):
        system.load.add_to(load, [(dt, node * dt)])
    whole = np.kron(time.derivative.toarray() + np.diag(penalty), mass)
    whole += dt * np.kron(np.eye(3), operator)
    rhs = np.kron(penalty, mass @ case.u.dat.data_ro[broken.origin])
    last = np.linalg.solve(whole, rhs + np.concatenate([b.array_r for b in loads]))[-len(mass) :]
    weights = mass.diagonal()
    merged = np.bincount(broken.origin, weights * last) / np.bincount(broken.origin, weights)

    stepper.step()
    assert abs(case.u.dat.data_ro - merged).max() < 1e-10
    assert stepper.stats.details["energy"] == pytest.approx(last @ mass @ last, abs=1e-10)
    # One unknown for each point of the three spokes, and two where they meet.
    assert stepper.stats.details["interface"] == 3 * 8 + 2
    assert (stepper.stats.iterations > 0) == (interface == "gmres")


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    ("space_order", "interface", "boxes"),
    [(4, "direct", None), (None, "gmres", (3, 2)), (None, "direct", (2, 1))],
)
def test_same_answer_on_any_number_of_ranks(space_order, interface, boxes):
    answers = []
    for mesh in (three_blocks(8), three_blocks(8, alone=True)):
        parts = boxes and dd.Decomposition.boxes(mesh, boxes)
        method = dd.InterfaceSystem(dd.SBP(), space_order, interface)
        answers.append(by_position(Transport(mesh).solve(method, parts, dt=0.1, until=0.25)))
    assert abs(answers[0] - answers[1]).max() < 1e-10


@pytest.mark.parallel([1, 3])
def test_discontinuous_elements_give_the_unsplit_answer():
    mesh = unstructured(2, 0.3)
    V, n, x = FunctionSpace(mesh, "DG", 1), FacetNormal(mesh), SpatialCoordinate(mesh)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    outflow = max_value(n[0], 0)
    F = (Dt(u) * v - u * v.dx(0)) * dx + jump(outflow * u) * jump(v) * dS + outflow * u * v * ds
    answers, parts = [], dd.Decomposition.partition(mesh, 4)
    for method in (dd.SBP(), dd.InterfaceSystem()):
        u.interpolate(x[0] * x[1]), t.assign(0.0)
        dd.TimeStepper(dd.Problem(F, u, t), method, parts, dt=0.1).run(0.3)
        answers.append(u.copy(deepcopy=True))
    assert distance(*answers) < 1e-12


def test_factors_are_kept_and_changes_between_steps_take_effect():
    mesh = Mesh(three_blocks(8).coordinates.copy(deepcopy=True))
    case, method = Transport(mesh), dd.InterfaceSystem(space_order=2)
    stepper = case.stepper(method, dt=0.1)
    stepper.run(0.3)
    assert stepper.stats.factorisations == 4  # blocks and interface, for each of two eigenvalues
    for change in (lambda: case.eps.assign(0.5), lambda: mesh.coordinates.__imul__(0.5)):
        change()
        expected = case.solve(method, dt=0.1, until=0.2)
        case.t.assign(0.0), case.u.interpolate(case.exact)
        stepper.run(0.2)
        assert distance(case.u, expected) < 1e-12


@pytest.mark.parallel([1, 2])
def test_checkpoint_carries_the_jumps(folder):
    case, method = Transport(three_blocks(8)), dd.InterfaceSystem()
    stepper = case.stepper(method, dt=0.1)
    stepper.run(0.1, checkpoint=folder / "state.h5")
    stepper.run(0.2)
    expected = case.u.copy(deepcopy=True)
    resumed = case.stepper(method, dt=0.1)
    resumed.restart(folder / "state.h5")
    resumed.run(0.2)
    assert distance(case.u, expected) < 1e-13

    case.solve(method, dt=0.1, until=0.1)
    dd.TimeStepper(case.problem, method, dd.Decomposition.from_tags(case.mesh), dt=0.1).step()
    assert distance(case.u, expected) > 1e-6  # u alone does not hold them


@pytest.mark.parallel([1, 2])
def test_broken_mixed_space_on_hexahedra_holds_the_same_function():
    mesh = UnitCubeMesh(2, 2, 2, hexahedral=True)
    W = FunctionSpace(mesh, "CG", 2) * VectorFunctionSpace(mesh, "CG", 1)
    broken = BrokenSpace(W, dd.Decomposition.boxes(mesh, (2, 2, 1)))
    whole, cellwise, x = Function(W), Function(broken.cellwise), SpatialCoordinate(mesh)
    for function in (whole, cellwise):
        function.sub(0).interpolate(x[0] + x[1] ** 2 + 3 * x[2] * x[0])
        function.sub(1).interpolate(x)
    copies = broken.zeros()
    with whole.dat.vec_ro as values:
        copies.array[:] = values.array_r[broken.origin]
    assert copies.size == 4 * (3 * 3 * 5 + 3 * 2 * 2 * 3)
    assert distance(broken.function(copies), cellwise) < 1e-13


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("interface", ["direct", "gmres"])
def test_nan_in_the_data_stops_the_run(interface):
    case = Transport(three_blocks(8))
    stepper = case.stepper(dd.InterfaceSystem(interface=interface), dt=0.1)
    case.amplitude.assign(np.nan)
    with pytest.raises(dd.StepError, match="NaN"):
        stepper.step()


def test_a_restart_averages_the_copies_alike_if_the_mass_has_changed(folder):
    V = FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)
    F = ((1 + 50 * t * x**4) * Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    problem, parts = dd.Problem(F, u.interpolate(x**3), t), dd.Decomposition.layers(mesh, 2)
    stepper = dd.TimeStepper(problem, dd.InterfaceSystem(), parts, dt=0.1)
    stepper.run(0.1, checkpoint=folder / "state.h5")
    stepper.run(0.2)
    expected = u.copy(deepcopy=True)
    resumed = dd.TimeStepper(problem, dd.InterfaceSystem(), parts, dt=0.1)
    resumed.restart(folder / "state.h5")
    resumed.run(0.2)
    assert distance(u, expected) < 1e-12
