import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from firedrake import *
from irksome import MeshConstant
from support import CHECKOUT, EAST, LEFT, RIGHT, WEST, distance, unstructured

import fe_dd as dd
from fe_dd import Dt


def unknowns(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return V, Function(V), TestFunction(V), Constant(0.0)


@pytest.mark.slow
@pytest.mark.parallel_sample(2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_every_kind_of_term_matches_a_hand_written_firedrake_loop(theta):
    mesh = unstructured(2, 1 / 8)
    V, u, v, t = unknowns(mesh)
    x, y = SpatialCoordinate(mesh)
    K = as_matrix([[2 + x, 0.5], [0.5, 1 + y]])
    capacity = conditional(x < 0.5, 3, 1)

    def steady(w, t):
        return (
            inner(K * grad(w), grad(v)) * dx
            + 9 * inner(grad(w), grad(v)) * dx(RIGHT)
            + (dot(as_vector([y, -x]), grad(w)) + x * w) * v * dx
            + 4 * (w - exp(-t)) * v * ds(EAST)
            - t * y * v * ds(3)
            - cos(t) * x * v * dx(LEFT)
        )

    bc = DirichletBC(V, sin(t) * (1 + y), WEST)
    problem = dd.Problem(capacity * Dt(u) * v * dx + steady(u, t), u, t, bc)
    dd.TimeStepper(problem, dd.Theta(theta, damping=0), dt=0.1).run(0.3)

    new, old = Function(V), Function(V)
    F = capacity * (new - old) / 0.1 * v * dx
    F += Constant(theta) * steady(new, t) + Constant(1 - theta) * steady(old, t - 0.1)
    for step in (1, 2, 3):
        t.assign(0.1 * step)
        solve(F == 0, new, bc, solver_parameters={"snes_type": "ksponly"})
        old.assign(new)
    assert distance(u, new) < 1e-12


def test_irksomes_mesh_constants_serve_as_time_and_parameters():
    mesh = UnitIntervalMesh(4)
    _, u, v, _ = unknowns(mesh)
    t, rate = MeshConstant(mesh).Constant(1.0), MeshConstant(mesh).Constant(2.0)
    stepper = dd.TimeStepper(
        dd.Problem(Dt(u - rate * t**2) * v * dx, u, t), dd.Theta(damping=0), dt=0.25
    )
    stepper.run(2.0)
    assert float(t) == 2.0
    assert np.allclose(u.dat.data_ro, 2 * (4 - 1))


def test_a_step_in_u_counts_as_nonlinear():
    _, u, v, t = unknowns(UnitIntervalMesh(4))
    thermostat = dd.Problem((Dt(u) - conditional(u < 1, 1, 0)) * v * dx, u, t)
    assert not thermostat.terms.nonlinear.empty()


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v, w: u * v * dx, "no Dt"),
        (lambda u, v, w: Dt(Function(u.function_space())) * v * dx + u * v * dx, "no Dt"),
        (lambda u, v, w: (Dt(u) - Dt(Function(u, name="g"))) * v * dx, "'g', a Function other"),
        (lambda u, v, w: Dt(u) * v * dx + avg(v) * dS(WEST), r"'west'.*boundary. Use ds\(1\)"),
        (lambda u, v, w: Dt(u, 2) * v * dx, "second time derivative"),
        (lambda u, v, w: Dt(Dt(u) + u) * v * dx, "second time derivative"),
        (lambda u, v, w: Dt(u) ** 2 * v * dx, "linear in Dt"),
        (lambda u, v, w: Dt(u) * v * dx == 0, "without `== 0`"),
        (lambda u, v, w: Dt(u) * v * dx(9), r"no cell tag 9.*1 \('left'\), 2 \('right'\)"),
        (lambda u, v, w: Dt(u) * v * dx + v * ds((1, 9)), r"no facet tag 9.*'west'.*'east'"),
    ],
)
def test_forms_that_are_refused(form, message):
    V, u, v, t = unknowns(unstructured(2, 1 / 8))
    with pytest.raises(dd.FeDDError, match=message):
        dd.Problem(form(u, v, TrialFunction(V)), u, t)


def test_other_arguments_that_are_refused():
    V, u, v, t = unknowns(unstructured(2, 1 / 8))
    F = Dt(u) * v * dx
    with pytest.raises(dd.FeDDError, match="t must be a scalar Constant"):
        dd.Problem(F, u, 0.0)
    with pytest.raises(dd.FeDDError, match="no facet tag 9"):
        dd.Problem(F, u, t, [DirichletBC(V, 0, 9)])
    with pytest.raises(dd.FeDDError, match="another function space"):
        dd.Problem(F, u, t, [DirichletBC(FunctionSpace(V.mesh(), "CG", 2), 0, 1)])
    with pytest.raises(dd.FeDDError, match="DirichletBC depends on u"):
        dd.TimeStepper(dd.Problem(F, u, t, DirichletBC(V, u, 1)), dd.Theta(), dt=1)


@pytest.mark.slow
def test_a_late_import_gives_advice():
    script = "from firedrake import *; assemble(1 * dx(UnitIntervalMesh(2))); import fe_dd"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=CHECKOUT, env=os.environ
    )
    assert "Move `import fe_dd` to the top" in result.stderr.splitlines()[-1]


@pytest.mark.slow
def test_irksome_may_be_imported_before_firedrake():
    script = """
import irksome
from firedrake import *
import fe_dd as dd
V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
u, v, t = Function(V), TestFunction(V), Constant(0.0)
problem = dd.Problem((irksome.Dt(u) - cos(t)) * v * dx, u, t)
dd.TimeStepper(problem, dd.RationalKrylov(), dt=1).step()
print(u.dat.data_ro.max())
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=CHECKOUT, env=os.environ)
    assert float(output) == pytest.approx(np.sin(1))


def test_a_steep_switch_in_time_may_overflow_on_the_way():
    _, u, v, t = unknowns(UnitIntervalMesh(4))
    F = (Dt(u) - 1 / (1 + exp(-100 * (t - 10)))) * v * dx
    dd.TimeStepper(dd.Problem(F, u, t), dd.Theta(), dt=0.5).run(12)
    assert u.dat.data_ro == pytest.approx(2)


def test_slips_that_firedrake_lets_pass_are_named():
    V, u, v, t = unknowns(UnitIntervalMesh(4))
    with pytest.raises(dd.FeDDError, match="cannot be on 'top'"):
        dd.Problem(Dt(u) * v * dx, u, t, DirichletBC(V, 0, "top"))


def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr("firedrake.utils.complex_mode", True)
    with pytest.raises(dd.FeDDError, match="built with complex"):
        runpy.run_path(str(CHECKOUT / "fe_dd/problem/time_derivative.py"))
