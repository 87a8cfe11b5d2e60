"""What a contact adds to the form, as expressions in the values on its two sides."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from irksome.ufl.deriv import TimeDerivative
from ufl.algorithms import expand_derivatives
from ufl.classes import Argument, Expr, FacetNormal, Form, Grad, Zero

from fe_dd.arguments import known_tag
from fe_dd.decomposition.cells import Cells
from fe_dd.errors import FeDDError
from fe_dd.firedrake_internals import with_operands
from fe_dd.linalg.parallel import anywhere
from fe_dd.mesh import tags_of
from fe_dd.problem.contact import Contact
from fe_dd.problem.symbolic import by_components, is_uniform, parts_of, terminals
from fe_dd.problem.terms import Terms

_PENALTY = 4  # times (degree + 1)^2, which is above the constant of the trace inequality


class Trace(NamedTuple):
    """A component of a function on one side, 0 or 1, or its derivative along an axis."""

    side: int
    component: int
    axis: int | None = None


class ContactLaw:
    """The integrand is the sum of `residuals[trace]` times that trace of the test function.

    A flux q from a into b adds q (v_a - v_b). A tied component gets Nitsche's terms. Its flux s is
    the factor on grad(v) in the form, and k is the slope of s . n along n, over the cell's height:

        -{s . n} [v] - {ds / d grad(u) grad(v) . n} [u] + C k_a k_b / (k_a + k_b) [u] [v]

    The mean { } weighs each side with the other's k, as Ern, Stephansen and Zunino do, so that no
    ratio of conductivities spoils it.

    Attributes
    ----------
    tags
        The ids of the two groups.
    unknowns
        The stand-in for each trace of u.
    data
        The stand-in for each expression in space alone, and the side that it is taken on.
    normal, heights
        The stand-ins for the normal out of a, and for the height of the cell on each side.
    fluxes
        For each component, what crosses from a into b.
    """

    def __init__(self, contact: Contact, terms: Terms, u: fd.Function, t: Expr, own: dict) -> None:
        self.contact, self._state, self._clock = contact, own[u], own[t]
        self.mesh = mesh = u.function_space().mesh().unique()
        self.tags = [known_tag(one, tags_of(mesh).cells, "cell") for one in (contact.a, contact.b)]
        # UFL would take any derivative of a constant element for zero.
        self._scalars = ufl.FunctionSpace(mesh, fd.FiniteElement("CG", mesh.ufl_cell(), 2))
        self._axes, count = range(mesh.geometric_dimension), u.function_space().value_size
        self.unknowns = {
            Trace(side, component, axis): self._stand_in()
            for side in (0, 1)
            for component in range(count)
            for axis in (None, *self._axes)
        }
        self.normal, self.heights = ([self._stand_in() for _ in n] for n in (self._axes, (0, 1)))
        self.data: dict[tuple[Expr, int], Expr] = {}
        self.residuals: dict[Trace, Expr] = {}
        widths = [part.value_size for part in u.function_space()]
        given = contact.fluxes(self._values(0), self._values(1), widths)
        tied = [component for component, flux in enumerate(given) if flux is None]
        self.fluxes = [self._of_user(Zero() if one is None else one, u, t) for one in given]
        if tied:
            degree = max(np.max(part.ufl_element().degree()) for part in u.function_space())
            self._tie(tied, terms, _PENALTY * (int(degree) + 1) ** 2)
        for component, flux in enumerate(self.fluxes):
            self._add(Trace(0, component), flux)
            self._add(Trace(1, component), -flux)

    @property
    def items(self) -> list[Expr]:
        """All the UFL that it is made of."""
        return [*self.residuals.values(), *(expression for expression, _ in self.data)]

    def slopes(self) -> dict[tuple[Trace, Trace], Expr]:
        """The derivative of each residual by each trace of u."""
        return {
            (test, trial): slope
            for test, residual in self.residuals.items()
            for trial, unknown in self.unknowns.items()
            if not isinstance(slope := _slope(residual, unknown), Zero)
        }

    def _stand_in(self) -> Expr:
        return ufl.Coefficient(self._scalars)

    def _values(self, side: int, gradient: bool = False) -> Expr:
        shape = self._state.ufl_shape + (len(self._axes),) * gradient
        entries = [
            s
            for k, s in self.unknowns.items()
            if k.side == side and (k.axis is not None) == gradient
        ]
        return _shaped(entries, shape)

    def _add(self, trace: Trace, term: Expr) -> None:
        if not isinstance(term, Zero):
            self.residuals[trace] = self.residuals.get(trace, 0) + term

    def _of_user(self, flux: Expr, u: fd.Function, t: Expr) -> Expr:
        derivatives = (terminals(one) for one in parts_of(flux, ufl.classes.Derivative))
        is_beyond = parts_of(flux, TimeDerivative | Argument) or u in terminals(flux)
        if is_beyond or any(not one.isdisjoint(self.unknowns.values()) for one in derivatives):
            raise FeDDError(
                f"The law of {self.contact} may depend on the values u_a and u_b that flux= is "
                "given, but not on their derivatives, or on u itself."
            )
        normal = {FacetNormal(self.mesh): ufl.as_vector(self.normal)}
        return self._on_side(ufl.replace(expand_derivatives(flux), {t: self._clock} | normal), 0)

    def _on_side(self, expression: Expr, side: int) -> Expr:
        """With a stand-in for each largest part that depends on the place alone."""
        varying = {self._clock, *self.unknowns.values(), *self.normal}

        def taken(part: Expr) -> Expr:
            inside = terminals(part)
            fields = ufl.classes.Coefficient | ufl.classes.GeometricQuantity
            if not any(isinstance(one, fields) and not is_uniform(one) for one in inside - varying):
                return part
            if inside & varying or isinstance(part, ufl.classes.Condition):
                return with_operands(part, list(map(taken, part.ufl_operands)))
            return self.data.setdefault((part, side), self._stand_in())

        return taken(by_components(expression))

    def _tie(self, tied: list[int], terms: Terms, penalty: int) -> None:
        u, sides = self._state, (0, 1)
        operator = ufl.replace(terms.operator, dict.fromkeys(terms.operator.arguments()[1:], u))
        form = Form(
            [*operator.integrals(), *terms.nonlinear.integrals(), *(-terms.load).integrals()]
        )
        for component in tied:
            normal = [self._normal_flux(form, component, side) for side in sides]
            slopes = [
                sum(n * _slope(normal[side], self.unknowns[Trace(side, component, axis)])
                    for axis, n in enumerate(self.normal)) / self.heights[side]
                for side in sides
            ]  # fmt: skip
            if all(isinstance(slope, Zero) for slope in slopes):
                self._require_at_rest(form, component)
                continue
            total = ufl.conditional(ufl.eq(total := slopes[0] + slopes[1], 0), 1, total)
            weights = slopes[1] / total, slopes[0] / total
            jump = self.unknowns[Trace(0, component)] - self.unknowns[Trace(1, component)]
            mean = weights[0] * normal[0] + weights[1] * normal[1]
            self.fluxes[component] = penalty * slopes[0] * weights[0] * jump - mean
            for trace, unknown in self.unknowns.items():
                if trace.axis is not None and trace.component in tied:
                    self._add(
                        trace, -weights[trace.side] * _slope(normal[trace.side], unknown) * jump
                    )

    def _normal_flux(self, form: Form, component: int, side: int) -> Expr:
        """s . n on one side, with n out of a."""
        u, total = self._state, Zero()
        entries = [
            n * int(one == component)
            for one in range(u.function_space().value_size)
            for n in self.normal
        ]
        along = _shaped(entries, (*u.ufl_shape, len(self.normal)))
        for integral in form.integrals_by_type("cell"):
            integrand = expand_derivatives(integral.integrand())
            (v,) = parts_of(integrand, Argument)
            if any(
                terminals(one) & {u, v} and one.ufl_operands[0] not in (u, v)
                for one in parts_of(integrand, Grad)
            ):
                raise FeDDError(
                    f"F has second derivatives or an interpolation of u, so {self.contact} cannot "
                    "be tied. Give it a conductance."
                )
            values = {Grad(u): self._values(side, True), u: self._values(side)}
            flux = _substituted(integrand, values | {Grad(v): along, v: ufl.zero(*v.ufl_shape)})
            if not isinstance(flux := by_components(flux), Zero):
                total += self._where(integral.subdomain_id(), self._on_side(flux, side), side)
        return total

    def _where(self, tags: Any, flux: Expr, side: int) -> Expr:
        """The flux in the cells of an integral, and zero in others."""
        if isinstance(tags, str):
            return flux
        cells = Cells(self.mesh)
        inside = np.any([cells.tagged(tag) for tag in np.ravel(tags).tolist()], axis=0)
        own = inside[cells.tagged(self.tags[side])]
        if not anywhere(cells.comm, own.any()):
            return Zero()
        if not anywhere(cells.comm, not own.all()):
            return flux
        return ufl.conditional(self._on_side(cells.cell_function(inside), side) > 0.5, flux, 0)

    def _require_at_rest(self, form: Form, component: int) -> None:
        """A field that does not move needs no tie. One that is only carried along has no k."""
        u = self._state
        for integral in form.integrals():
            gradients = parts_of(
                by_components(expand_derivatives(integral.integrand())), ufl.classes.Indexed
            )
            for entry in gradients:
                source, index = entry.ufl_operands
                is_ours = isinstance(source, Grad) and (
                    source.ufl_operands[0] is u or isinstance(source.ufl_operands[0], Argument)
                )
                flat = (
                    np.ravel_multi_index([int(i) for i in index][:-1], u.ufl_shape)
                    if is_ours and u.ufl_shape
                    else 0
                )
                if is_ours and flat == component:
                    raise FeDDError(
                        f"Component {component} of u does not diffuse, so {self.contact} cannot "
                        "tie it. Give its flux, such as an upwind one, or 0."
                    )


def _shaped(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    array = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        array[index] = entry
    return ufl.as_tensor(array.reshape(shape).tolist()) if shape else entries[0]


def _substituted(expression: Expr, mapping: dict[Expr, Expr]) -> Expr:
    """From the outside in, since UFL cannot rebuild the gradient of what stands for a function."""
    known = dict(mapping)

    def changed(part: Expr) -> Expr:
        if part not in known:
            operands = list(map(changed, part.ufl_operands))
            is_same = all(a is b for a, b in zip(operands, part.ufl_operands, strict=True))
            known[part] = part if is_same else with_operands(part, operands)
        return known[part]

    return changed(expression)


def _slope(expression: Expr, unknown: Expr) -> Expr:
    if unknown not in terminals(expression):
        return Zero()
    return by_components(expand_derivatives(ufl.diff(expression, unknown)))
