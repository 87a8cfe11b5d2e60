"""Finite differences on each subdomain, from the user's weak form.

The form is evaluated at the grid points, with the norm P as the quadrature rule and D as the
derivative. The term K grad u . grad v thus becomes D^T P K D, which is the wide stencil of Ålund
and Nordström together with their boundary penalties.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Condition, Expr, Form, Grad, Integral, ReferenceNormal, Zero

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.terms.coefficients import jet
from fe_dd.linalg.parallel import reduced
from fe_dd.methods.interface_system.broken import BrokenSpace
from fe_dd.methods.interface_system.elements import QUICK_TO_COMPILE, Elements, Lifted
from fe_dd.methods.interface_system.grid import TensorGrid
from fe_dd.methods.interface_system.integrands import (
    cell_terms,
    covered,
    derivatives_of_arguments,
    evaluated,
    from_inside,
    indicator,
    placed,
)
from fe_dd.problem.symbolic import is_uniform, terminals

_AT_VERTICES = {"quadrature_rule": "KMV", "quadrature_degree": 1, **QUICK_TO_COMPILE}


class FiniteDifferences(Elements):
    """Rewrites the user's forms as summation-by-parts finite differences on the broken space."""

    def __init__(
        self, space: fd.FunctionSpace, parts: Decomposition, broken: BrokenSpace, order: int
    ) -> None:
        super().__init__(space, parts, broken)
        self._grid = TensorGrid(space, parts, broken, order)
        self._face = ufl.dot(ReferenceNormal(self.mesh), self._grid.faces)
        self._length = ufl.sqrt(ufl.dot(self._face, self._face))

    def lifted(self, form: Form) -> Lifted:
        whole = form + self.penalties(form) + self._skew_symmetry(form)
        whole = Form([self._with_norm_quadrature(integral) for integral in whole.integrals()])
        if not derivatives_of_arguments(whole):
            return self.on_cellwise(whole), [self.broken.to_cellwise]
        replacement: dict[Expr, Expr] = {}
        for argument in whole.arguments():
            entries = list(fd.Argument(self._grid.jets, argument.number()))
            table = np.array(entries, dtype=object).reshape(*argument.ufl_shape, 3)
            value = ufl.as_tensor(table[..., 0].tolist()) if argument.ufl_shape else table[0]
            replacement |= jet(whole, argument, value, ufl.as_tensor(table[..., 1:].tolist()))
        return ufl.replace(whole, replacement), self._grid.lifts

    @property
    def inverse_width(self) -> Expr:
        """1 / xi in the penalties: the weight of the boundary norm over that of the volume norm."""
        return 2 * self._length / self._grid.volume

    def _with_norm_quadrature(self, integral: Integral) -> Integral:
        """Return the integral with the norm as its quadrature rule, and the grid's own normals."""
        mesh, integrand = self.mesh, integral.integrand()
        area = abs(ufl.JacobianDeterminant(mesh))
        if integral.integral_type() == "cell":
            integrand = from_inside(integrand, mesh) * self._grid.volume / area
        else:
            normal = ufl.dot(ReferenceNormal(mesh), ufl.JacobianInverse(mesh))
            weight = self._length / (area * ufl.sqrt(ufl.dot(normal, normal)))
            integrand = ufl.replace(integrand, {fd.FacetNormal(mesh): self._face / self._length})
            integrand *= weight if integral.integral_type() == "exterior_facet" else ufl.avg(weight)
        return integral.reconstruct(integrand, metadata=_AT_VERTICES)

    def _skew_symmetry(self, form: Form) -> Form:
        """Return the terms that put advection in skew-symmetric form.

        They are half of Gauss's theorem for a u v, so they are zero up to the truncation error. D
        has no product rule, but with these terms advection changes the energy only through the
        boundaries and div a, whatever the velocity and the metric terms.
        """
        total, n, labels = Form([]), fd.FacetNormal(self.mesh), self.parts.labels
        for term in cell_terms(form) if len(form.arguments()) == 2 else ():
            flux = _advective_flux(term)
            if isinstance(flux, Zero) or not _is_smooth(flux) or self._cuts_a_block(term):
                continue
            inside = indicator(term, self.parts.cells) / 2
            outflow = inside * ufl.dot(flux, n)
            total += outflow * fd.ds(self.mesh)
            total -= inside * expand_derivatives(ufl.div(flux)) * fd.dx(self.mesh)
            if len(self.parts) > 1:
                is_interface = ufl.conditional(ufl.ne(labels("+"), labels("-")), 1, 0)
                total += self.on_interfaces(is_interface * (outflow("+") + outflow("-")), {})
        return total

    def _cuts_a_block(self, term: Integral) -> bool:
        """Return whether the term covers only a part of some block."""
        parts = self.parts
        counts = np.bincount(parts.numbers[covered(term, parts.cells)], minlength=len(parts))
        counts = reduced(self.mesh.comm, counts)
        return bool(((counts > 0) & (counts < parts.sizes)).any())


def _advective_flux(term: Integral) -> Expr:
    """Return a u v for a term (a . grad u) v or u a . grad v."""
    v, u = Form([term]).arguments()
    flux = [ufl.zero(), ufl.zero()]
    for axis, unit in enumerate(map(ufl.as_vector, ([1, 0], [0, 1]))):
        for i in np.ndindex(u.ufl_shape):
            slope = None, placed(unit, i, u.ufl_shape)
            flux[axis] += u[i] * evaluated(term, (v, None), slope)
            flux[axis] += v[i] * evaluated(term, slope, (u, None))
    return ufl.as_vector(flux)


def _is_smooth(expression: Expr) -> bool:
    """Return whether the expression is continuous, so that its divergence has no facet terms."""

    def is_field(terminal: Expr) -> bool:
        geometric = isinstance(terminal, ufl.classes.GeometricQuantity)
        return geometric or (isinstance(terminal, fd.Function) and not is_uniform(terminal))

    def is_continuous(field: Expr) -> bool:
        if isinstance(field, fd.Function):
            return field.ufl_element() in ufl.H1
        return isinstance(field, ufl.SpatialCoordinate)

    rough = extract_type(expression, Condition) | extract_type(expression, Grad)
    has_jumps = any(is_field(terminal) for part in rough for terminal in terminals(part))
    return not has_jumps and all(map(is_continuous, filter(is_field, terminals(expression))))
