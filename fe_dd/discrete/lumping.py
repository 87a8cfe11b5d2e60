"""Diagonal mass matrices."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Form

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.sparse import diagonal_matrix, local_rows, row_numbers
from fe_dd.problem.symbolic import has_derivatives


def can_lump(form: Form) -> bool:
    return _lumps_well(form) and _keeps_components_apart(form)


def lumped_mass(system: System, method: str) -> Cached[PETSc.Mat]:
    """The row sums of the mass matrix, where those keep the order of the element."""
    form = system.problem.terms.mass
    if not can_lump(form) and not is_diagonal(system.mass.at(system.start)):
        raise FeDDError(
            f"{method} needs a diagonal mass matrix, and lumping this one would lose accuracy. "
            "It lumps plain Dt(u) terms on degree 1 elements, on quadrilaterals and hexahedra, "
            'and on KMV elements: use FunctionSpace(mesh, "KMV", p) for higher degree on '
            "triangles and tetrahedra. Theta takes any mass matrix."
        )
    trial = form.arguments()[1]
    sums = system.assembler.vector(
        ufl.replace(form, {trial: fd.Constant(np.ones(trial.ufl_shape))})
    )

    def checked() -> PETSc.Mat:
        diagonal = sums.at(float(system.problem.clock))
        if anywhere(system.comm, (diagonal.array_r[system.free] <= 0).any()):
            raise FeDDError(
                f"{method} needs a positive factor on Dt(u) everywhere, and F has a zero or "
                "negative one in places. Theta can solve equations without a time derivative."
            )
        return diagonal_matrix(diagonal)

    return Cached(system.assembler.inputs, [form], checked)


def is_diagonal(matrix: PETSc.Mat) -> bool:
    rows = local_rows(matrix)
    row = row_numbers(rows)
    off_diagonal = rows.indices != row + matrix.getOwnershipRange()[0]
    large = abs(rows.data) > 1e-12 * abs(matrix.getDiagonal().array_r)[row]
    return not anywhere(matrix.comm.tompi4py(), (off_diagonal & large).any())


def _lumps_well(mass: Form) -> bool:
    if has_derivatives(mass):
        return False
    return _nodes_make_a_rule(mass.arguments()[0].function_space().ufl_element())


def _keeps_components_apart(mass: Form) -> bool:
    """Row sums would turn Dt(u[1]) in the equation of u[0] into Dt(u[0])."""
    trial = mass.arguments()[1]
    size = trial.function_space().value_size
    if size == 1:
        return True
    count = 0
    for unit in np.eye(size).reshape(size, *trial.ufl_shape):
        with fd.assemble(ufl.replace(mass, {trial: fd.Constant(unit)})).dat.vec_ro as sums:
            count = count + (sums.array_r != 0)
    return not anywhere(trial.function_space().comm, np.any(count > 1))


def _nodes_make_a_rule(element: fd.FiniteElement) -> bool:
    """Whether the element's nodes are the points of a good enough quadrature rule."""
    if element.sub_elements and element.family() != "TensorProductElement":
        return all(map(_nodes_make_a_rule, element.sub_elements))
    if element.family() == "TensorProductElement":
        return all(map(_nodes_make_a_rule, element.factor_elements))
    if element.family() == "Kong-Mulder-Veldhuizen":
        return True
    if element.family() not in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ"):
        return False
    variant, degree = element.variant(), np.max(element.degree())
    if variant not in (None, "spectral", "equispaced"):
        return False
    if element.cell.cellname in ("triangle", "tetrahedron"):
        return bool(degree <= 1)
    return bool(degree <= 2 or variant != "equispaced")
