"""What fe_dd assumes of the private parts of Firedrake, UFL, TSFC, PETSc and meshio."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import ufl
from firedrake import *
from firedrake.assemble import get_assembler

import fe_dd as dd
from fe_dd._internals import expressions, firedrake
from fe_dd._internals.element_kernels import Entities, element_kernels
from fe_dd._internals.measures import FacetsBetween, tag_for
from fe_dd._internals.petsc import csr_arrays


@pytest.fixture(scope="module")
def V():
    return FunctionSpace(UnitIntervalMesh(4), "CG", 1)


def output_of(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout


def test_the_value_of_a_condition(V):
    for value in (Function(V), Constant(1.0) * Function(V), ufl.as_ufl(2.0)):
        assert firedrake.boundary_value(DirichletBC(V, value, 1)) == value


def test_the_nodes_of_a_condition(V):
    bc = DirichletBC(V, 0, 1)
    assert not firedrake.may_have_own_nodes(bc)
    bc.nodes = np.array([2])
    assert firedrake.may_have_own_nodes(bc)
    assert np.array_equal(firedrake.nodes_of_tags(bc), DirichletBC(V, 0, 1).nodes)


def test_a_component_of_a_field(V):
    W = V * VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
    part = firedrake.constrained_part(DirichletBC(W.sub(1).sub(1), 0, 1), u := Function(W))
    dat, component = firedrake.viewed(part)
    assert (dat is u.sub(1).dat, component) == (True, 1)


@pytest.mark.parallel(2)
def test_relabelled_coordinates_are_read_only(V):
    marks = Function(FunctionSpace(V.mesh(), "DG", 0))
    coordinates = RelabeledMesh(V.mesh(), [marks], [1]).coordinates
    with pytest.raises(ValueError, match="must be writable"):
        coordinates.dat.data[0] += 0
        coordinates.dat.data_ro_with_halos.sum()
    assert firedrake.for_writing(coordinates).flags.writeable


def test_an_interpolation_follows_its_source(V):
    interpolated = firedrake.interpolation(u := Function(V), FunctionSpace(V.mesh(), "DG", 0))
    for value in (1.0, 2.0):
        u.assign(value)
        assert interpolated().dat.data_ro == pytest.approx(value)


def test_an_assembler_checks_its_tensor(V):
    other, form = Cofunction(FunctionSpace(V.mesh(), "DG", 1).dual()), TestFunction(V) * dx
    with pytest.raises(ValueError, match=r"argument|space"):
        get_assembler(form).assemble(tensor=other)
    firedrake.unchecked(get_assembler(form)).assemble(tensor=other)


def test_the_vectors_of_a_basis(V):
    given = VectorSpaceBasis([Function(V).assign(2.0)])
    bases = VectorSpaceBasis(constant=True, comm=V.comm), given
    assert [firedrake.basis_vectors(one, 5)[0].sum() for one in bases] == [5, 10]


def test_a_file_that_is_left_open_outlives_its_last_name(tmp_path):
    firedrake.leave_open(file := CheckpointFile(str(tmp_path / "a.h5"), "w"))
    reference = weakref.ref(file)
    del file
    gc.collect()
    reference().close()


def test_a_tag_for_some_cells(V):
    tag = tag_for(V.mesh(), "cell", op2.Subset(V.mesh().cell_set, [1]))
    assert assemble(TestFunction(V) * dx(tag)).dat.data_ro.sum() == pytest.approx(0.25)


def test_the_facets_between_labels(V):
    cells = FunctionSpace(V.mesh(), "DG", 0)
    (labels := Function(cells)).dat.data[:2] = 1
    form = jump(TrialFunction(cells)) * jump(TestFunction(cells)) * dS(FacetsBetween.TAG)
    matrix = FacetsBetween(labels).matrix(form)
    assert abs(matrix[:, :]).sum() == pytest.approx(4)
    assert matrix.getInfo()["nz_used"] < 10


def test_element_kernels(V):
    (kernel,) = element_kernels(TestFunction(V) * dx)
    cells = Entities(*kernel.domain)
    values = [data.data_ro[cells.nodes(nodes, slice(None))] for data, nodes in kernel.inputs]
    assert kernel(4, values) == pytest.approx(np.full((4, 2), 0.125))


def test_a_compiled_function(V):
    table = dd.Table(np.linspace(0, 1, 50), np.linspace(1, 3, 50))
    assert assemble(table(SpatialCoordinate(V.mesh())[0]) * dx) == pytest.approx(2)


def test_the_arrays_of_a_matrix(V):
    matrix = assemble(TrialFunction(V) * TestFunction(V) * dx).petscmat
    assert all(map(np.array_equal, csr_arrays(matrix), matrix.getValuesCSR()))


def test_an_expression_with_other_operands(V):
    u, w = Function(V), Function(V)
    assert expressions.with_operands(sin(u), [w]) == sin(w)


def test_ufl_takes_a_constant_in_erf_for_a_number():
    with pytest.raises((AttributeError, TypeError)):
        expressions._usual_erf(ufl.classes.Erf, Constant(1.0))
    assert isinstance(erf(Constant(1.0)), ufl.classes.Erf)


def test_irksome_leaves_its_class_out_of_ufls_set():
    code = "import irksome, firedrake, ufl.classes as c"
    missing = "print(set(c.Expr._ufl_all_classes_) - c.all_ufl_classes)"
    assert b"TimeDerivative" in output_of(f"{code}; {missing}")


def test_meshio_lacks_the_dimension_of_two_cells():
    code = "import meshio; print({'wedge15', 'pyramid13'} & {*meshio._mesh.topological_dimension})"
    assert output_of(code).strip() == b"set()"


def test_meshio_reads_on_at_the_end_of_a_file(tmp_path):
    (path := tmp_path / "a.off").write_text("OFF\n")
    module = firedrake.__file__.replace("firedrake.py", "meshio_child.py")
    with pytest.raises(subprocess.CalledProcessError) as failure:
        output_of(f"import runpy; runpy.run_path({module!r})['read']({str(path)!r}, 'off')")
    assert b"the file ends too early" in failure.value.stderr
