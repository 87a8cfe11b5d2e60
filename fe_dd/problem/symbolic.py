"""Small operations on UFL expressions and forms."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.classes import Argument, Expr, Form, Grad, Integral, Terminal, Zero


def terminals(item: Expr | Form) -> set[Terminal]:
    return extract_type(item, Terminal)


def is_uniform(terminal: Terminal) -> bool:
    """Whether a coefficient is a `Constant` or its equivalent, a `Function` in the space R."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def has_derivatives(form: Form) -> bool:
    """Whether a test or trial function is differentiated, or compared across a facet."""
    if any(integral.integral_type().startswith("interior") for integral in form.integrals()):
        return True
    return any(extract_type(gradient, Argument) for gradient in extract_type(form, Grad))


def map_form(change: Callable[[Integral], Expr], form: Form) -> Form:
    """The form with a new integrand for each integral. Those that vanish are dropped."""
    changed = [(integral, change(integral)) for integral in form.integrals()]
    return Form([old.reconstruct(new) for old, new in changed if not isinstance(new, Zero)])


def weighted(weight: Expr, form: Form) -> Form:
    """Every integrand times a scalar field, which is averaged on interior facets."""

    def times_weight(integral: Integral) -> Expr:
        interior = integral.integral_type().startswith("interior_facet")
        return (ufl.avg(weight) if interior else weight) * integral.integrand()

    return map_form(times_weight, form)


def with_fixed_quadrature(form: Form) -> Form:
    """The form with the quadrature degree that Firedrake would estimate written into it.

    Its weighted or separated parts then add up to the whole, to round-off.
    """
    if fd.parameters["form_compiler"].get("quadrature_degree", "auto") != "auto":
        return form
    degrees = defaultdict(list)
    for integral in form.integrals():
        degrees[_rule_group(integral)].append(_estimated_degree(integral))

    def fixed(integral: Integral) -> Integral:
        degree = max(degrees[_rule_group(integral)])
        return integral.reconstruct(metadata={"quadrature_degree": degree, **integral.metadata()})

    return Form([fixed(integral) for integral in form.integrals()])


def _rule_group(integral: Integral) -> tuple[Any, ...]:
    return integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())


def _estimated_degree(integral: Integral) -> int:
    of_geometry = compute_integrand_scaling_factor(integral)[1]
    return int(np.max(np.add(estimate_total_polynomial_degree(integral.integrand()), of_geometry)))
