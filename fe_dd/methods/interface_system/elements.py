"""Finite elements on each subdomain, joined by penalties."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import UFCInterval, UFCQuadrilateral
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature
from firedrake.petsc import PETSc
from ufl.classes import Expr, Form, Integral

from fe_dd._internals.measures import FacetsBetween
from fe_dd.decomposition import Decomposition
from fe_dd.methods.interface_system.broken import BrokenSpace
from fe_dd.methods.interface_system.integrands import cell_terms, from_inside
from fe_dd.methods.interface_system.penalties import penalty

Lifted = tuple[Form, list[PETSc.Mat]]
QUICK_TO_COMPILE = {"mode": "coffee"}  # Sum factorisation does not pay on a few points.


class Elements:
    """Rewrites the user's forms for the broken space."""

    def __init__(self, space: fd.FunctionSpace, parts: Decomposition, broken: BrokenSpace) -> None:
        self.parts, self.broken, self.mesh = parts, broken, parts.mesh
        self.degree = max(int(np.max(part.ufl_element().degree())) for part in space)

    def lifted(self, form: Form) -> Lifted:
        """Return the form with its penalties, on a space that Firedrake can assemble on.

        Also return the matrices whose product takes the broken space to that space.
        """
        return self.on_cellwise(form + self.penalties(form)), [self.broken.to_cellwise]

    def on_cellwise(self, form: Form) -> Form:
        """Return the form with its arguments in the space that is broken between all cells."""
        space = self.broken.cellwise
        return ufl.replace(form, {a: fd.Argument(space, a.number()) for a in form.arguments()})

    def penalties(self, form: Form) -> Form:
        """Return the interface terms for all cell terms of the form that have a derivative."""
        total = Form([])
        for term in cell_terms(form) if len(self.parts) > 1 else ():
            integrand = from_inside(penalty(term, self.parts, self.inverse_width), self.mesh)
            total += self.on_interfaces(integrand, self._facet_rule(term))
        return total

    @property
    def inverse_width(self) -> Expr:
        """1 / xi in the penalties.

        It exceeds the constant of the gradient's trace inequality, even if all facets of a cell are
        interfaces.
        """
        mesh, constant = self.mesh, 2 * (self.degree + 1) ** 2
        if mesh.ufl_cell().is_simplex or mesh.extruded:
            return constant * fd.FacetArea(mesh) / fd.CellVolume(mesh)
        across = ufl.dot(fd.FacetNormal(mesh), ufl.Jacobian(mesh))
        return constant / ufl.sqrt(ufl.dot(across, across))

    def on_interfaces(self, integrand: Expr, rule: dict[str, Any]) -> Form:
        """Return the integral over the interfaces, or over all interior facets if extruded."""
        rule = rule | QUICK_TO_COMPILE
        measures = [fd.dS_h, fd.dS_v] if self.mesh.extruded else [fd.dS(FacetsBetween.TAG)]
        return sum((integrand * dS(domain=self.mesh, metadata=rule) for dS in measures), Form([]))

    def _facet_rule(self, term: Integral) -> dict[str, Any]:
        """Return the quadrature rule for the penalties of a cell term.

        A Gauss-Lobatto rule in the cells sums by parts only if the facets have one too.
        """
        rule = term.metadata()
        degree = int(np.max(rule.get("quadrature_degree", 2 * self.degree)))
        is_lobatto = rule.get("quadrature_rule") == "KMV" and not self.mesh.ufl_cell().is_simplex
        if is_lobatto and degree >= self.degree:
            is_hexahedral = self.mesh.ufl_cell() == fd.hexahedron
            return rule | {"quadrature_rule": _lobatto_face(degree)} if is_hexahedral else rule
        return {"quadrature_degree": max(degree + 1, 2 * self.degree)}


def _lobatto_face(degree: int) -> TensorProductQuadratureRule:
    """Return a Gauss-Lobatto rule for the faces of hexahedra.

    Firedrake's own rule lacks the permutations for two cells that orient a shared face differently.
    """
    line, points = make_quadrature(UFCInterval(), degree, "KMV"), np.arange(degree + 1)
    line = QuadratureRule(
        line.point_set, line.weights, line.ref_el, (np.array([points, points[::-1]]),)
    )
    face = TensorProductQuadratureRule([line, line], UFCQuadrilateral().product)
    face.ufl_signature = repr(face)
    return face
