"""Reads the coefficients of a form's cell terms as UFL expressions."""

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import extract_type
from ufl.classes import Argument, Condition, Expr, Form, Grad, Integral

from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.terms.coefficients import jet
from fe_dd.problem.measures import EVERYWHERE

Jet = tuple[Expr | None, Expr | None]  # a value and a gradient, where None is zero
_NUDGE = 1e-6  # the fraction of the way to the cell's centre by which a point is moved


def derivatives_of_arguments(item: Expr | Form) -> list[Grad]:
    """Return all gradients of a test or trial function."""
    return [gradient for gradient in extract_type(item, Grad) if extract_type(gradient, Argument)]


def cell_terms(form: Form) -> list[Integral]:
    """Return the cell integrals that differentiate an argument, one for each tag and rule."""
    groups: dict[Any, list[Integral]] = defaultdict(list)
    for integral in form.integrals_by_type("cell"):
        if derivatives_of_arguments(integral.integrand()):
            groups[integral.subdomain_id(), repr(integral.metadata())].append(integral)
    return [group[0].reconstruct(sum(i.integrand() for i in group)) for group in groups.values()]


def covered(integral: Integral, cells: Cells) -> NDArray:
    """Return the mask of the cells that an integral covers."""
    tags = integral.subdomain_id()
    if tags == EVERYWHERE:
        return np.ones(len(cells), dtype=bool)
    return np.any([cells.tagged(int(tag)) for tag in np.atleast_1d(tags)], axis=0)


def indicator(integral: Integral, cells: Cells) -> Expr:
    """Return an expression that is 1 on the cells that an integral covers, and 0 elsewhere."""
    if integral.subdomain_id() == EVERYWHERE:
        return ufl.as_ufl(1)
    return cells.cell_function(covered(integral, cells))


def evaluated(integral: Integral, *jets: Jet) -> Expr:
    """Return the integrand with a value and a gradient put in for each of its arguments."""
    form = Form([integral])
    replacement: dict[Expr, Expr] = {}
    for argument, (value, gradient) in zip(form.arguments(), jets, strict=True):
        value = ufl.zero(*argument.ufl_shape) if value is None else value
        gradient = ufl.zero(*ufl.grad(argument).ufl_shape) if gradient is None else gradient
        replacement |= jet(form, argument, value, gradient)
    return ufl.replace(integral.integrand(), replacement)


def placed(entry: Expr, index: tuple[int, ...], shape: tuple[int, ...]) -> Expr:
    """Return the tensor that has `entry` at an index of its leading axes, and zeros elsewhere."""
    if not shape:
        return ufl.as_ufl(entry)
    inner = placed(entry, index[1:], shape[1:])
    return ufl.as_tensor([inner if i == index[0] else 0 * inner for i in range(shape[0])])


def from_inside(integrand: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return the integrand with its conditions in x evaluated slightly inside each cell.

    A coefficient that switches exactly on the edge of a cell then takes that cell's own value.
    """
    x = fd.SpatialCoordinate(mesh)
    tests = [
        test for test in extract_type(integrand, Condition) if x in extract_type(test, type(x))
    ]
    if not tests:
        return integrand
    centre = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    nudged = {x: x + _NUDGE * (centre - x)}
    return ufl.replace(integrand, {test: ufl.replace(test, nudged) for test in tests})
