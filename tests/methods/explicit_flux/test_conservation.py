"""Mass balance, exact solutions and independence of the ranks."""

import numpy as np
import pytest
from firedrake import *
from methods.explicit_flux.mixed import KINDS, Darcy, mesh_of, midpoint, subdomains
from support import by_position, distance

import fe_dd as dd


@pytest.mark.quick_sample(3)
@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_mass_is_conserved_over_a_thousand_steps(kind):
    model = Darcy(mesh_of(kind)).roughen(1000.0)
    mass, start = model.mass(), model.p.copy(deepcopy=True)
    model.stepper(dd.ExplicitFlux(), dt=2e-3).run(2.0)
    assert abs(model.mass() / mass - 1) < 1e-12
    assert distance(model.p, start) > 0.5


@pytest.mark.parametrize("time_order", [1, 2])
def test_round_off_does_not_add_up_at_large_steps(time_order):
    model = Darcy(UnitIntervalMesh(3000)).roughen(1.0)
    mass = model.mass()
    model.stepper(dd.ExplicitFlux(time_order=time_order), dt=2e-3).run(2.0)
    assert abs(model.mass() / mass - 1) < 1e-12


@pytest.mark.parallel_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["rectangles", "triangles"])
@pytest.mark.parametrize("solver", [None, {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-5}])
def test_each_cell_balances_the_flux_that_the_user_sees(kind, solver):
    model, dt = Darcy(mesh_of(kind)).roughen(), 2e-3
    model.f.assign(3)
    stepper = model.stepper(dd.ExplicitFlux(), dt=dt, solver_parameters=solver)
    stepper.run(3 * dt)
    before = model.p.dat.data_ro.copy()
    stepper.step()
    outflow = assemble(div(model.q) * TestFunction(model.c.function_space()) * midpoint)
    gain = model.c.dat.data_ro * (model.p.dat.data_ro - before) / dt - 3 * np.cos(12 * dt)
    assert abs(gain + outflow.dat.data_ro / model.volumes).max() < 1e-10
    assert distance(model.q, Function(model.q.function_space())) > 1e-2


@pytest.mark.parallel(3)
@pytest.mark.parametrize("kind", KINDS)
def test_ranks_do_not_change_the_answer(kind):
    shared, alone = (
        Darcy(mesh_of(kind, alone))
        .roughen()
        .solve(dd.ExplicitFlux(time_order=2), dt=1e-3, until=0.0205)
        for alone in (False, True)
    )
    assert abs(by_position(shared.sub(1)) - by_position(alone.sub(1))).max() < 1e-11


@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["rectangles", "triangles", "tetrahedra"])
@pytest.mark.parametrize("along_jump", [True, False])
def test_piecewise_linear_solution_is_kept_across_a_jump(kind, along_jump):
    model = Darcy(mesh := mesh_of(kind), closed=False)
    d = mesh.geometric_dimension
    left, right = np.diag([2.0, 1.0, 0.5][:d]), np.diag([0.002, 0.003, 0.001][:d])
    if kind != "rectangles":
        left[0, 1] = left[1, 0] = 0.7
        right[0, 1] = right[1, 0] = -0.001
    slope = np.array([1e-3, 0.5, -0.3][:d])
    kink = (left[0] - right[0]) @ slope / right[0, 0]

    def exact(x):
        return x @ slope + kink * np.maximum(x[:, 0] - 0.5, 0)

    model.resistivity.dat.data[:] = np.linalg.inv(
        np.where(model.is_left[:, None, None], left, right)
    )
    model.g.dat.data[:] = exact(mesh.coordinates.dat.data_ro)
    model.p.dat.data[:] = exact(model.centres)
    halves = dd.Decomposition.boxes(mesh, (2, 1, 1)[:d])
    end = model.solve(
        dd.ExplicitFlux(), halves if along_jump else subdomains(mesh), dt=1e-3, until=0.05
    )
    assert distance(end.sub(1), model.p) < 1e-11 * kink
