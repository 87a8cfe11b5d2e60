import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from support import CHECKOUT, WEST, unstructured

import fe_dd as dd
from fe_dd import Decomposition

MESHES = {
    "interval": lambda: UnitIntervalMesh(12),
    "triangles": lambda: unstructured(2, 1 / 16),
    "tetrahedra": lambda: unstructured(3, 1 / 6),
    "extruded": lambda: ExtrudedMesh(UnitSquareMesh(4, 3, quadrilateral=True), 5),
    "extruded ring": lambda: ExtrudedMesh(UnitIntervalMesh(4), 8, periodic=True),
    "curved": lambda: dd.read_mesh(CHECKOUT / "meshes/annulus.msh")[0],
}


def grown(indicator, layers):
    """Add cell layers with Firedrake alone."""
    mesh = indicator.function_space().mesh()
    at_vertices, indicator = Function(FunctionSpace(mesh, "CG", 1)), indicator.copy(deepcopy=True)
    v, w = TestFunction(at_vertices.function_space()), TestFunction(indicator.function_space())
    for _ in range(layers):
        at_vertices.dat.data[:] = assemble(indicator * v * dx(degree=1)).dat.data_ro > 0
        indicator.dat.data[:] = assemble(at_vertices * w * dx(degree=1)).dat.data_ro > 0
    return indicator


def check_partition_of_unity(parts, overlap):
    weights = parts.partition_of_unity(overlap)
    values = np.array([weight.dat.data_ro_with_halos for weight in weights])
    assert len(weights) == len(parts)
    assert values.min(initial=0) >= 0
    assert np.allclose(values.sum(axis=0), 1, rtol=0, atol=1e-14)
    for weight, indicator in zip(weights, parts.partition_of_unity(0), strict=True):
        support = grown(indicator, overlap)
        w = TestFunction(support.function_space())
        is_positive = assemble(weight * w * dx(degree=1)).dat.data_ro > 1e-18
        assert np.array_equal(is_positive, support.dat.data_ro > 0)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", MESHES)
def test_weights_are_a_partition_of_unity_on_the_grown_subdomains(name):
    check_partition_of_unity(Decomposition.partition(MESHES[name](), 4), 2)


@pytest.mark.slow
@given(count=st.integers(1, 9), overlap=st.integers(0, 12))
def test_any_count_and_overlap(count, overlap):
    check_partition_of_unity(Decomposition.partition(unstructured(2, 1 / 16), count), overlap)


def test_the_ramp_is_linear():
    mesh = UnitIntervalMesh(20)
    (x,) = SpatialCoordinate(mesh)
    ramp = max_value(0, min_value(1, 0.5 + (x - 0.5) / 0.3))
    assert errornorm(ramp, Decomposition.layers(mesh, 2).partition_of_unity(3)[1]) < 1e-14


@pytest.mark.parallel([1, 3])
def test_submeshes_keep_their_tags_and_leave_the_parent_alone():
    mesh = unstructured(2, 1 / 16)
    left, right = map(Decomposition.from_tags(mesh).submesh, (0, 1))
    assert assemble(SpatialCoordinate(left)[0] * dx) == pytest.approx(1 / 8)
    assert assemble(SpatialCoordinate(right)[0] * dx) == pytest.approx(3 / 8)
    assert assemble(1 * ds(WEST, domain=left)) == pytest.approx(1)
    assert len(Decomposition.from_tags(mesh)) == 2


@pytest.mark.parallel([1, 2])
def test_the_submesh_of_a_curved_mesh_is_curved():
    mesh, tags = dd.read_mesh(CHECKOUT / "meshes/annulus.msh")
    ring = Decomposition.from_tags(mesh).submesh(0)
    expected = assemble(1 * dx(tags.cells["inner_ring"], domain=mesh))
    assert assemble(1 * dx(domain=ring)) == pytest.approx(expected, rel=1e-12)


def test_there_is_no_submesh_beyond_the_last():
    with pytest.raises(dd.FeDDError, match="numbered 0 to 1"):
        Decomposition.layers(UnitIntervalMesh(4), 2).submesh(2)
