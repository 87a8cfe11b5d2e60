"""On the solved rows of any blocks, a local assembly is Firedrake's assembly of the whole mesh."""

import numpy as np
import pytest
from firedrake import *
from support import EAST, LEFT, lumped, unstructured

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.assembly.local_assembly import LocalAssembler
from fe_dd.discrete.system import discretise
from fe_dd.discrete.terms import nodal_term
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.probing import noise


def tagged(t):
    V = FunctionSpace(mesh := unstructured(2, 1 / 8), "CG", 2)
    u, v, k = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "DG", 0))
    k.interpolate(1 + SpatialCoordinate(mesh)[0])
    return u, k * u * inner(grad(u), grad(v)) * dx(LEFT) + t * u**4 * v * ds(EAST), k


def mixed(t):
    mesh, k = unstructured(2, 1 / 8), Constant(2.0)
    u = Function(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0))
    (a, b), (w, v) = split(u), TestFunctions(u.function_space())
    return u, k * b * dot(a, w) * dx + avg(a[0]) * jump(b) * jump(v) * dS, k


def extruded(t, periodic=False):
    mesh = ExtrudedMesh(UnitIntervalMesh(6), 4, periodic=periodic)
    u, k = Function(V := FunctionSpace(mesh, "CG", 1)), Constant(2.0)
    v = TestFunction(V)
    F = k * avg(u**2) * jump(grad(v))[1] * dS_h
    return u, F if periodic else F + u**2 * v * ds_t + u**3 * v * ds_v, k


def nodal(t):
    V = VectorFunctionSpace(mesh := unstructured(2, 1 / 8), "CG", 1)
    u, v, k = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "DG", 0)).assign(3)
    return u, k * u[0] * u[1] * (v[0] - t * v[1]) * lumped, k


CASES = [tagged, mixed, extruded, lambda t: extruded(t, periodic=True), nodal]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", CASES)
def test_a_term_and_its_jacobian_are_those_of_the_whole_mesh(monkeypatch, case):
    monkeypatch.setattr(nodal_term, "WORTH_A_KERNEL", 0)
    u, form, k = case(t := Constant(0.0))
    system = discretise(dd.Problem(inner(Dt(u), form.arguments()[0]) * dx + form, u, t))
    assert isinstance(system.nonlinear, nodal_term.NodalTerm) == (case is nodal)
    size, random = len(system.free), np.random.default_rng(COMM_WORLD.rank)
    state, whole = noise(system.norm), system.zeros()
    for count in (1, 2, 4):  # a block is shared by all ranks, by some, or by none
        blocks = Blocks(system.norm, np.tile(np.arange(size), count), np.arange(count).repeat(size))
        solved = random.random(len(blocks.dofs)) < 0.3
        term = system.nonlinear.on(LocalAssembler(system.kernels, blocks, solved))
        stacked, expected = blocks.zeros(), blocks.zeros()
        blocks.restrict(state, stacked)
        for _ in range(2):
            whole.set(0)
            system.nonlinear.add_to(whole, 1.0, 0.7, state)
            term.add_to(found := blocks.zeros(), 1.0, 0.7, stacked)
            slopes = (
                system.nonlinear.jacobian(0.7, state) @ state,
                term.jacobian(0.7, stacked) @ stacked,
            )
            for theirs, ours in [(whole, found), slopes]:
                blocks.restrict(theirs, expected)
                assert np.allclose(ours.array[solved], expected.array[solved], 1e-11, 1e-12)
            k.assign(1.5 * k)
            system.assembler.inputs.refresh()
