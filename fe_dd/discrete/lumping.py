"""Diagonal mass matrices."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Form

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import only_diagonal
from fe_dd.linalg.sparse import diagonal_matrix
from fe_dd.problem.symbolic import has_derivatives


def can_lump(form: Form) -> bool:
    return _lumps_well(form) and _keeps_components_apart(form)


def lumped(system: System, method: str) -> System:
    """The system with the row sums of its mass matrix, where those keep the element's order."""
    form = system.terms.mass
    if not can_lump(form) and only_diagonal(system.mass.at(system.start).mult, system.norm) is None:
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
        diagonal = sums.at(float(system.problem.clock)).array_r
        if anywhere(system.comm, (diagonal[system.free] <= 0).any()):
            raise FeDDError(
                f"{method} needs a positive factor on Dt(u) everywhere, and F has a zero or "
                "negative one in places. Theta can solve equations without a time derivative."
            )
        return diagonal_matrix(diagonal, system.comm)

    return replace(system, mass=Cached(system.assembler.inputs, [form], checked))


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
