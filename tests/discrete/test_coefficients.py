import pytest
from firedrake import *

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.discrete.terms.coefficients import CellCoefficients


def test_forms_that_differ_only_in_their_number_of_species_get_kernels_of_their_own():
    mesh = UnitIntervalMesh(4)
    for count in (2, 3, 1):
        V = VectorFunctionSpace(mesh, "CG", 1, dim=count)
        u, v = Function(V), TestFunction(V)
        F = (4 * inner(Dt(u), v) + 3 * inner(grad(u), grad(v))) * dx
        last = CellCoefficients(discretise(dd.Problem(F, u, Constant(0.0))), 0.0, count - 1)
        assert last.capacity == pytest.approx(4)
        assert last.diffusivity == pytest.approx(0.75)
