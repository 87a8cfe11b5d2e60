"""Splits a weak form into storage, operator and load."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import firedrake as fd
import ufl
from irksome.ufl.deriv import TimeDerivative, expand_time_derivatives
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Condition, Expr, Form, Grad, Interpolate, Product, ScalarValue, Sum

from fe_dd.errors import FeDDError
from fe_dd.problem.duals import Dual
from fe_dd.problem.residual import Residual
from fe_dd.problem.symbolic import (
    has_derivatives,
    interpolations_of,
    map_form,
    parts_of,
    steps_in,
    terminals,
    with_fixed_quadrature,
)


@dataclass(frozen=True)
class Terms:
    """A form read as `mass(u') + capacity(u') + stored(u)' + operator(u) + nonlinear(u) = load`.

    `Problem.clock` stands for `t`, and `Problem.state` for `u`. A term that is absent is an empty
    form.

    Attributes
    ----------
    capacity
        The factors on `Dt(u)` that depend on `u`.
    stored
        What stands inside a `Dt`, unless it is a fixed multiple of `u`.
    total_mass
        The whole factor on u', by the chain rule.
    jacobian
        That of `nonlinear`. An interpolation of u is taken for its operand here.
    is_conservative
        False if the chain rule has been applied to `stored`, which is then empty.
    dual_load, dual_nonlinear
        What `load` and `nonlinear` have beside their integrals.
    """

    mass: Form
    capacity: Form
    stored: Form
    total_mass: Form
    operator: Form
    load: Form
    nonlinear: Form
    jacobian: Form
    has_nonlinear_storage: bool
    is_conservative: bool
    dual_load: tuple[Dual, ...]
    dual_nonlinear: tuple[Dual, ...]

    @property
    def linearised(self) -> Form:
        return Form([*self.operator.integrals(), *self.jacobian.integrals()])

    @cached_property
    def is_semilinear(self) -> bool:
        """Whether the nonlinear terms are free of derivatives."""
        return not has_derivatives(self.jacobian)

    @property
    def is_pointwise(self) -> bool:
        """Whether all terms are."""
        return not has_derivatives(self.linearised)


def split(
    residual: Residual, u: fd.Function, t: Expr, own: dict[Expr, Expr], is_conservative: bool
) -> Terms:
    """The terms of a residual in u and t, with the replacements in `own`."""
    form, duals, _ = residual

    def final(part: Form) -> Form:
        return ufl.replace(with_fixed_quadrature(part), own)

    total_mass, rest = _by_chain_rule(form, u, t)
    mass, stored = total_mass, Form([])
    for integral in form.integrals():
        for rate in rates_of(integral, u):
            if _is_conserved(rate, Form([integral]), u, t):
                stored += undifferentiated(Form([integral]), rate, rate.ufl_operands[0])
    is_nonlinear = u in terminals(total_mass) or not is_linear(stored, u)
    if not is_conservative:
        stored = Form([])
    elif not stored.empty():
        mass, rest = _by_chain_rule(map_form(lambda i: _unconserved(i, u, t), form), u, t)
    mass, capacity = _partition(mass, lambda part: u not in terminals(part))
    linear, nonlinear = _partition(rest, lambda part: is_linear(part, u))
    nonlinear = with_fixed_quadrature(nonlinear)
    return Terms(
        mass=final(mass),
        capacity=final(capacity),
        stored=final(stored),
        total_mass=final(total_mass),
        operator=final(jacobian(linear, u)),
        load=final(-_without(linear, u)),
        nonlinear=final(nonlinear),
        jacobian=final(jacobian(nonlinear, u)),
        has_nonlinear_storage=is_nonlinear,
        is_conservative=is_conservative,
        dual_load=tuple(d.negated().replaced(own) for d in duals if u not in terminals(d.form)),
        dual_nonlinear=tuple(d.replaced(own) for d in duals if u in terminals(d.form)),
    )


def rates_of(item: Form | ufl.Integral, u: fd.Function) -> list[TimeDerivative]:
    """The time derivatives that have u inside."""
    return [rate for rate in parts_of(item, TimeDerivative) if u in terminals(rate)]


def undifferentiated(form: Form, rate: TimeDerivative, quantity: Expr) -> Form:
    """The terms of a form that have one of its time derivatives, with a quantity in its place."""
    space = fd.FunctionSpace(form.integrals()[0].ufl_domain(), "DG", 0)
    marker, one = ufl.Coefficient(space), ufl.Coefficient(space)
    others = {other: 0 * other for other in extract_type(form, TimeDerivative)}
    marked = expand_derivatives(ufl.replace(form, others | {rate: marker * quantity}))
    linear = _derivative(marked, marker, one)
    return map_form(lambda i: ufl.replace(i.integrand(), {one: 1}), linear)


def with_rates_expanded(item: Expr | Form, u: fd.Function, t: Expr) -> Expr | Form:
    """By the chain rule."""
    return _past_interpolations(
        partial(expand_time_derivatives, t=t, timedep_coeffs=(u,)), item, u, t
    )


def _derivative(item: Expr | Form, function: Expr, direction: Expr) -> Expr | Form:
    def taken(item: Expr | Form) -> Expr | Form:
        return expand_derivatives(ufl.derivative(item, function, direction))

    return _past_interpolations(taken, item, function)


def _past_interpolations(
    differentiate: Callable[[Expr | Form], Expr | Form], item: Expr | Form, *variables: Expr
) -> Expr | Form:
    """UFL and Irksome trip over those that do not have the variables, so coefficients stand in."""
    others = (one for one in parts_of(item, Interpolate) if terminals(one).isdisjoint(variables))
    stand_ins = {one: ufl.Coefficient(one.target_space) for one in others}
    if not stand_ins:
        return differentiate(item)
    result = differentiate(ufl.replace(item, stand_ins))
    return ufl.replace(result, {stand_in: one for one, stand_in in stand_ins.items()})


def summands(expression: Expr) -> Iterator[Expr]:
    """The terms of a sum, also behind the minus sign or other number in front of it."""
    if isinstance(expression, Sum):
        for operand in expression.ufl_operands:
            yield from summands(operand)
    elif isinstance(expression, Product) and isinstance(expression.ufl_operands[0], ScalarValue):
        number, rest = expression.ufl_operands
        yield from (number * term for term in summands(rest))
    else:
        yield expression


def jacobian(form: Form, function: fd.Function) -> Form:
    if function not in terminals(form):
        return Form([])
    while inside := interpolations_of(function, form):
        form = ufl.replace(form, {one: one.ufl_operands[0] for one in inside})
    trial = fd.TrialFunction(function.function_space())
    return _derivative(form, function, trial)


def _by_chain_rule(form: Form, u: fd.Function, t: Expr) -> tuple[Form, Form]:
    """The factor on u', and the terms without it."""
    if form.empty():
        return form, form
    form = with_rates_expanded(form, u, t)
    if any(rate.ufl_operands[0] != u for rate in extract_type(form, TimeDerivative)):
        raise FeDDError(
            "F has a second time derivative, and fe_dd solves problems of first order in "
            "time. Add w = Dt(u) as a second unknown, or use Irksome's Nystrom steppers."
        )
    rate = fd.Function(u.function_space())
    form = expand_derivatives(ufl.replace(form, {TimeDerivative(u): rate}))
    if not is_linear(form, rate):
        raise FeDDError("F must be linear in Dt(u): solve the equation for Dt(u) first.")
    return jacobian(form, rate), _without(form, rate)


def _is_conserved(rate: TimeDerivative, form: Form, u: fd.Function, t: Expr) -> bool:
    """Whether its term is the derivative of a stored quantity that is no fixed multiple of u."""
    (quantity,) = rate.ufl_operands
    if u not in terminals(quantity) or isinstance(quantity, fd.Function):
        return False
    slope = _derivative(quantity, u, fd.Function(u.function_space()))
    if terminals(slope).isdisjoint({u, t}) and not _switches_on(quantity, u):
        return False
    neutral = ufl.replace(quantity, {u: fd.Function(u.function_space()), t: fd.Constant(0.0)})
    return terminals(undifferentiated(form, rate, neutral)).isdisjoint({u, t})


def _unconserved(integral: ufl.Integral, u: fd.Function, t: Expr) -> Expr:
    conserved = (r for r in rates_of(integral, u) if _is_conserved(r, Form([integral]), u, t))
    return ufl.replace(integral.integrand(), {rate: 0 * rate for rate in conserved})


def _partition(form: Form, is_first: Callable[[Form], bool]) -> tuple[Form, Form]:
    first: list[ufl.Integral] = []
    second: list[ufl.Integral] = []
    for integral in form.integrals():
        if is_first(Form([integral])):
            first.append(integral)
            continue
        for part in map(integral.reconstruct, summands(integral.integrand())):
            (first if is_first(Form([part])) else second).append(part)
    return Form(first), Form(second)


def is_linear(form: Form, function: fd.Function) -> bool:
    if interpolations_of(function, form):  # its matrix is no integral, so it counts as nonlinear
        return False
    return function not in terminals(jacobian(form, function)) and not _switches_on(form, function)


def _without(form: Form, function: fd.Function) -> Form:
    zero = {function: ufl.zero(*function.ufl_shape)}
    # Derivatives of the zero have to go first: UFL cannot rebuild grad(0) without a mesh.
    zero |= {
        grad: ufl.zero(*grad.ufl_shape)
        for grad in extract_type(form, Grad)
        if function in terminals(grad)
    }
    return map_form(lambda integral: ufl.replace(integral.integrand(), zero), form)


def _switches_on(item: Expr | Form, function: fd.Function) -> bool:
    """A step in u is nonlinear although its derivative is zero."""
    tests = [*extract_type(item, Condition), *steps_in(item)]
    return any(function in terminals(test) for test in tests)
