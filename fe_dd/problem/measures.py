"""Gives every part of a form the cells, the facets and the quadrature rule of the whole form."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from irksome.ufl.deriv import TimeDerivative
from ufl import classes as node
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.classes import Expr, Form, Integral

from fe_dd._internals.measures import tag_for
from fe_dd.linalg.parallel import anywhere
from fe_dd.problem.symbolic import is_uniform, parts_of, terminals

EVERYWHERE = "everywhere"
_NOT_POLYNOMIAL = (
    node.MathFunction | node.BesselFunction | node.Atan2 | node.Condition | node.Abs
    | node.MinValue | node.MaxValue | node.Division | node.Power
)  # fmt: skip


class Measures:
    """The measures of a form, to be applied to the parts into which it is split. Collective.

    Firedrake chooses one quadrature rule for the sum of the integrands on a measure. If the parts
    of h(x) (u - 293) had rules of their own, they would not cancel at u = 293.

    Firedrake also adds a plain `dx` to each tagged one, and so counts it twice in a cell that is in
    two groups. It applies one integral's `subdomain_data` to all the others too. Where either would
    happen, each integral gets a tag for exactly its own cells or facets.
    """

    def __init__(self, form: Form) -> None:
        self._geometry: dict[Hashable, Any] = {}
        self._degrees: dict[Hashable, Any] = {}
        self._rules: dict[Hashable, dict[str, Any]] = {}
        while rates := parts_of(form, TimeDerivative):
            form = ufl.replace(form, {rate: rate.ufl_operands[0] for rate in rates})
        for integral in expand_derivatives(form).integrals():
            degree, rule = self._estimate(integral), _rule_of_coefficients(integral)
            for key in _keys(integral):
                self._degrees[key] = np.maximum(self._degrees.get(key, 0), degree)
                self._rules[key] = self._rules.get(key) or rule
        by_kind = defaultdict(list)
        for integral in form.integrals():
            by_kind[integral.ufl_domain(), integral.integral_type()].append(integral)
        self._entangled = {kind for kind, alike in by_kind.items() if _are_entangled(alike)}

    def applied(self, part: Form) -> Form:
        """Return a part of the form, with its rules stored and its integrals kept apart.

        A polynomial keeps its own lower degree, which is cheaper and gives the same result.
        """
        return self.apart(Form([self._with_rule(one, may_lower=True) for one in part.integrals()]))

    def whole(self, form: Form) -> Form:
        """Return a form with exactly the rules that Firedrake gives the whole form."""
        return self.apart(Form([self._with_rule(one, may_lower=False) for one in form.integrals()]))

    def apart(self, form: Form) -> Form:
        """Return a form whose integrals cover only their own cells or facets, and each once."""

        def tagged(one: Integral) -> Integral:
            mesh, kind = one.ufl_domain(), one.integral_type()
            if (mesh, kind) not in self._entangled or one.subdomain_id() != EVERYWHERE:
                return one
            tag = tag_for(mesh, kind, one.subdomain_data())
            others = one.extra_domain_integral_type_map()
            return Integral(one.integrand(), kind, mesh, tag, one.metadata(), None, others)

        return Form(list(map(tagged, form.integrals())))

    def _with_rule(self, integral: Integral, may_lower: bool) -> Integral:
        given, defaults = integral.metadata(), fd.parameters["form_compiler"]
        if (defaults | given).get("quadrature_degree", "auto") != "auto":
            return integral
        keys = [key for key in _keys(integral, with_plain=True) if key in self._degrees]
        if rule := next(filter(None, map(self._rules.get, keys)), None):
            return integral.reconstruct(metadata=given | rule)
        degrees = [self._degrees[key] for key in keys] or [self._estimate(integral)]
        degree = np.max(np.broadcast_arrays(*degrees), axis=0)
        if may_lower and not given and _is_polynomial(integral):
            degree = np.minimum(degree, self._estimate(integral))
        degree = np.minimum(degree, (defaults | given).get("max_quadrature_degree", degree))
        exact = tuple(degree.tolist()) if degree.ndim else int(degree)
        return integral.reconstruct(metadata=given | {"quadrature_degree": exact})

    def _estimate(self, integral: Integral) -> Any:
        """Return Firedrake's estimate of the degree. On an extruded mesh it is a pair."""
        if (kind := (integral.ufl_domain(), integral.integral_type())) not in self._geometry:
            self._geometry[kind] = compute_integrand_scaling_factor(integral)[1]
        return np.add(estimate_total_polynomial_degree(integral.integrand()), self._geometry[kind])


def with_degree(integral: Integral, degree: int) -> Integral:
    """Return the integral with a rule of this degree, where its coefficients allow it."""
    rule = _rule_of_coefficients(integral)
    return integral.reconstruct(metadata=rule or {"quadrature_degree": degree})


def at_centres(form: Form) -> Form:
    """Return the cell integrals with a rule of one point, where their coefficients allow it."""
    return Form([with_degree(one, 1) for one in form.integrals_by_type("cell")])


def tags_in(integral: Integral) -> tuple[Any, ...]:
    """Return the tags of an integral, which are `(EVERYWHERE,)` for a plain measure."""
    tags = integral.subdomain_id()
    return tags if isinstance(tags, tuple) else (tags,)


def _keys(integral: Integral, with_plain: bool = False) -> list[Hashable]:
    """Return a key for each tag, which is equal for integrals that get one rule there."""
    kind = integral.ufl_domain(), integral.integral_type(), repr(integral.metadata())
    return [(*kind, tag) for tag in tags_in(integral) + (EVERYWHERE,) * with_plain]


def _rule_of_coefficients(integral: Integral) -> dict[str, Any]:
    """Return the rule of a `Function` that exists only at its quadrature points, if any."""
    for function in parts_of(integral, node.FormArgument):
        for element in (part.ufl_element() for part in function.ufl_function_space()):
            if element.family() in ("Quadrature", "Boundary Quadrature"):
                scheme = element.quadrature_scheme() or "default"
                return {"quadrature_degree": element.degree(), "quadrature_rule": scheme}
    return {}


def _are_entangled(integrals: list[Integral]) -> bool:
    """Return whether Firedrake would change what one of these integrals of one kind covers."""
    if any(one.subdomain_data() is not None for one in integrals):
        return True
    tags = dict.fromkeys(tag for one in integrals for tag in tags_in(one))
    if EVERYWHERE not in tags or len(tags) < 3:
        return False
    mesh, kind = integrals[0].ufl_domain(), integrals[0].integral_type()
    groups = [mesh.measure_set(kind, tag).indices for tag in tags if tag != EVERYWHERE]
    return anywhere(mesh.comm, (np.bincount(np.concatenate(groups)) > 1).any())


def _is_polynomial(integral: Integral) -> bool:
    """Return whether the integrand is a polynomial on each cell."""

    @cache
    def varies(part: Expr) -> bool:
        fields = (one for one in terminals(part) if not is_uniform(one))
        return not all(map(ufl.checks.is_cellwise_constant, fields))

    def is_harmless(part: Expr) -> bool:
        last = part.ufl_operands[-1]
        if isinstance(part, node.Power) and isinstance(last, node.IntValue) and int(last) > 0:
            return True
        return not varies(last if isinstance(part, node.Division) else part)

    is_affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
    return is_affine and all(map(is_harmless, parts_of(integral, _NOT_POLYNOMIAL)))
