"""A checkpoint gives the same function on another number of ranks, or is refused by name."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from support import CHECKOUT

import fe_dd as dd
from fe_dd import Dt
from fe_dd.output.moments import fingerprint


@cache
def mesh_of(kind, is_alone):
    comm = COMM_SELF if is_alone else COMM_WORLD
    if kind == "interval":
        return UnitIntervalMesh(8, comm=comm)
    mesh = UnitSquareMesh(4, 3, quadrilateral=kind == "quadrilateral", comm=comm)
    return ExtrudedMesh(mesh, 2) if kind == "prism" else mesh


def element(family, degree, **options):
    return lambda mesh: FunctionSpace(mesh, family, degree, **options)


def enriched(mesh):
    cell = mesh.ufl_cell()
    return FunctionSpace(mesh, FiniteElement("CG", cell, 1) + FiniteElement("B", cell, 3))


SAME = {
    "modes": ("interval", element("DG", 1, variant="integral")),
    "trace": ("triangle", element("HDiv Trace", 1)),
    "modes on facets": ("triangle", element("HDiv Trace", 1, variant="integral")),
    "modes on quadrilaterals": ("quadrilateral", element("DQ", 1, variant="integral")),
    "Bernstein": ("triangle", element("Bernstein", 3)),
    "Hermite": ("triangle", element("Hermite", 3)),
    "Morley": ("triangle", element("Morley", 2)),
    "Crouzeix-Raviart": ("triangle", element("CR", 1)),
    "enriched": ("triangle", enriched),
    "RTCF": ("quadrilateral", element("RTCF", 2)),
    "serendipity": ("quadrilateral", element("S", 3)),
    "extruded": ("prism", element("CG", 2)),
    "extruded trace": ("prism", element("HDiv Trace", (0, 0))),
    "restricted": ("triangle", lambda m: RestrictedFunctionSpace(FunctionSpace(m, "CG", 2), [1])),
    "R": ("triangle", lambda mesh: FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)),
    "quadrature": ("triangle", element("Quadrature", 2)),
    "BDM": ("triangle", element("BDM", 2)),
    "DPC": ("quadrilateral", element("DPC", 1)),
    "Regge": ("triangle", element("Regge", 0)),
}
REFUSED = {
    "Discontinuous Lagrange": ("triangle", element("DG", 1, variant="integral")),
    "Lagrange.*integral": ("triangle", element("CG", 3, variant="integral")),
    "Nedelec": ("triangle", element("N1curl", 2)),
}


def job(name, is_alone):
    """u' = g for a linear g, so that u is t times the projection of g."""
    kind, space = (SAME | REFUSED)[name]
    V = space(mesh := mesh_of(kind, is_alone))
    u, x = Function(V), SpatialCoordinate(mesh)
    g = (1 + 2 * x[0] - 5 * x[len(x) - 1]) * Constant(np.ones(V.value_shape))
    F = inner(Dt(u) - g, TestFunction(V))
    if "HDiv Trace" not in repr(V.ufl_element()):
        F *= dx(degree=2) if name == "quadrature" else dx
    elif mesh.extruded:
        F = F * (ds_v + ds_t + ds_b) + avg(F) * (dS_v + dS_h)
    else:
        F = F * ds + avg(F) * dS
    return u, dd.TimeStepper(dd.Problem(F, u, Constant(0.0)), dd.Theta(1), dt=1)


@pytest.mark.parallel(2)
@pytest.mark.quick_sample(9)
@pytest.mark.parametrize("name", [*SAME, *REFUSED])
def test_an_element_restarts_on_other_ranks_or_is_refused(folder, name):
    prints = []
    for is_alone in (False, True):
        u, stepper = job(name, is_alone)
        stepper.run(1, checkpoint=None if is_alone else folder / "state.h5")
        expected = np.hstack([part.dat.data_ro.ravel() for part in u.subfunctions])
        prints.append(fingerprint(u)), u.zero()
        if is_alone and name in REFUSED:
            with pytest.raises(dd.FeDDError, match=f"{name}.* same number of ranks, which was 2"):
                stepper.restart(folder / "state.h5")
        else:
            stepper.restart(folder / "state.h5")
            found = np.hstack([part.dat.data_ro.ravel() for part in u.subfunctions])
            assert not COMM_WORLD.allreduce(int(abs(found - expected).max(initial=0) > 1e-7))
    assert prints[0] == pytest.approx(prints[1], rel=0, abs=1e-8 * prints[0].max())


@pytest.mark.parallel([1, 2])
def test_modes_in_an_earlier_format_need_the_same_ranks():
    V = element("DG", 1, variant="integral")(mesh := mesh_of("interval", False))
    problem = dd.Problem(Dt(u := Function(V)) * TestFunction(V) * dx, u, Constant(0.0))
    stepper, path = dd.TimeStepper(problem, dd.Theta(), dt=1), CHECKOUT / "tests/output"
    if COMM_WORLD.size == 1:
        stepper.restart(path / "format_3_modal.h5")
        assert errornorm(SpatialCoordinate(mesh)[0], u) < 1e-14
    else:
        with pytest.raises(dd.FeDDError, match=r"variant='integral'.* same number of ranks"):
            stepper.restart(path / "format_3_modal.h5")
