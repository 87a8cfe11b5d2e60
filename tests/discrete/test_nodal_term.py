import numpy as np
import pytest
from firedrake import *

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.discrete.terms import nodal_term
from fe_dd.discrete.terms.nonlinear import AssembledTerm, Sum
from fe_dd.linalg.probing import noise

LUMPED = dx(scheme="KMV", degree=1)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(nodal_term, "WORTH_A_KERNEL", 0)


def two_species(reaction, space=None):
    mesh = UnitSquareMesh(5, 4)
    V = space(mesh) if space else VectorFunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    jumping = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + SpatialCoordinate(mesh)[0])
    F = inner(Dt(u), v) * LUMPED + reaction(u, v, t, jumping)
    return discretise(dd.Problem(F, u, t))


def assert_is_as_assembled(system):
    ours, theirs = system.nonlinear, AssembledTerm(system.assembler, system.terms.nonlinear)
    u, vectors = noise(system.norm), (system.zeros(), system.zeros())
    for term, vector in zip((ours, theirs), vectors, strict=True):
        term.add_to(vector, -2.0, 0.7, u)
    assert (vectors[0] - vectors[1]).norm() < 1e-13 * vectors[1].norm()
    products = [term.jacobian(0.7, u) @ vectors[1] for term in (ours, theirs)]
    assert (products[0] - products[1]).norm() < 1e-13 * products[1].norm()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("space", [None, lambda mesh: (V := FunctionSpace(mesh, "CG", 1)) * V])
def test_a_lumped_reaction_is_what_firedrake_assembles(space):
    rate = Constant(3.0)

    def reaction(u, v, t, k):
        return (rate * k * u[0] ** 2 * u[1] * (v[0] - v[1]) + cos(t * u[1]) * v[1]) * LUMPED

    system = two_species(reaction, space)
    assert isinstance(system.nonlinear, nodal_term.NodalTerm)
    assert_is_as_assembled(system)
    rate.assign(5.0)
    system.assembler.inputs.refresh()
    assert_is_as_assembled(system)


def test_other_integrals_are_assembled_beside_it():
    system = two_species(lambda u, v, t, k: u[0] ** 2 * v[1] * LUMPED + u[1] ** 4 * v[1] * ds)
    assert isinstance(system.nonlinear, Sum)
    assert_is_as_assembled(system)


@pytest.mark.parametrize(
    "reaction",
    [
        # It is zero near the initial value, so a comparison there would not show the difference.
        lambda u, v, t, k: max_value(u[0] - 1.5, 0) ** 2 * v[0] * dx(scheme="KMV", degree=2),
        lambda u, v, t, k: exp(-k / u[0]) * v[0] * LUMPED,
    ],
    ids=["points between the nodes", "a jump inside a function of u"],
)
def test_what_is_not_nodal_is_assembled(reaction):
    system = two_species(reaction)
    assert isinstance(system.nonlinear, AssembledTerm)
    assert np.isfinite(system.nonlinear.jacobian(0.0, noise(system.norm)).norm())
