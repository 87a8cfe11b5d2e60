"""Takes a summand out of the user's form."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from irksome.ufl.deriv import TimeDerivative
from ufl import classes as node
from ufl.algorithms import extract_type
from ufl.classes import Expr, Form, Integral

from fe_dd.errors import FeDDError
from fe_dd.problem import Problem
from fe_dd.problem.residual import Residual, is_form, residual_of
from fe_dd.problem.symbolic import has_derivatives, terminals

REACTION = "reaction"
_MOST_MONOMIALS = 64


@dataclass(frozen=True)
class _Monomial:
    number: float
    product: Expr
    factors: tuple[Expr, ...]

    def key(self, integral: Integral) -> Any:
        measure = (
            integral.ufl_domain(),
            integral.integral_type(),
            integral.subdomain_id(),
            repr(integral.metadata()),
        )
        return measure, frozenset(Counter(self.factors).items())


def check_part(part: object) -> None:
    if not is_form(part) and not (isinstance(part, str) and part == REACTION):
        raise FeDDError(f'part must be a summand of F, or "{REACTION}", not {part!r}.')


def rest_and_part(problem: Problem, part: Form | str) -> tuple[Residual, Residual]:
    """F - part, without terms that cancel, and the part."""
    whole = problem.residual
    if isinstance(part, str):
        part = _reaction(problem)
    try:
        taken = residual_of(part, problem.u, problem.t)
    except FeDDError:
        taken = Residual(Form([]))
    if taken.duals:
        raise FeDDError("part must be a sum of integrals. Leave its other terms to the rest.")
    if taken.integrals.empty():
        raise FeDDError("part must be a form with the test function of F.")
    if not problem.split(taken).total_mass.empty():
        raise FeDDError("part must not hold Dt(u): both parts of the splitting share that term.")
    if (rest := _without(whole.integrals, taken.integrals)) is not None:
        return whole._replace(integrals=rest), taken
    advice = "Build F as a sum of forms, F = rest + part, and pass that same part."
    if _without(whole.integrals, -taken.integrals) is not None:
        advice = "F has it with the opposite sign: pass -part."
    raise FeDDError(f"part is not a summand of F. {advice}")


def _reaction(problem: Problem) -> Form:
    """The terms on cells that have u, and no derivative of it or of the test function."""

    def is_rate(part: Expr) -> bool:
        """Such as k (1 - u), which stays whole: its two terms balance each other."""
        others = (node.Argument, node.Derivative)
        return problem.u in terminals(part) and not any(extract_type(part, kind) for kind in others)

    found = []
    for integral in problem.residual.integrals.integrals():
        is_on_cells = integral.integral_type() == "cell"
        for term in _monomials(integral.integrand(), is_rate) if is_on_cells else ():
            summand = integral.reconstruct(term.number * term.product)
            if problem.u in terminals(term.product) and not extract_type(summand, TimeDerivative):
                terms = problem.split(Residual(Form([summand])))
                found += [] if has_derivatives(terms.linearised) else [summand]
    if not found:
        raise FeDDError("F has no reaction term to split off. Theta solves it as it is.")
    return Form(found)


def _without(whole: Form, part: Form) -> Form | None:
    owed: Counter[Any] = Counter()
    for integral in part.integrals():
        for term in _monomials(integral.integrand()):
            owed[term.key(integral)] += term.number  # type: ignore[assignment]
    scale, rest = max(map(abs, owed.values())), []
    for integral in whole.integrals():
        terms, kept = _monomials(integral.integrand()), []
        for term in terms:
            if owed[key := term.key(integral)] * term.number > 1e-12 * term.number**2:
                taken = math.copysign(min(abs(owed[key]), abs(term.number)), term.number)
                owed[key] -= taken  # type: ignore[assignment]
                term = _Monomial(term.number - taken, term.product, term.factors)
            kept.append(term)
        if [term.number for term in kept] == [term.number for term in terms]:
            rest.append(integral)
        elif left := [term.number * term.product for term in kept if term.number]:
            rest.append(integral.reconstruct(sum(left)))
    return Form(rest) if max(map(abs, owed.values())) <= 1e-12 * scale else None


def _monomials(expression: Expr, is_whole: Callable[[Expr], bool] | None = None) -> list[_Monomial]:
    """The expression multiplied out, so that two ways to write a term compare equal."""
    operands, expand = expression.ufl_operands, partial(_monomials, is_whole=is_whole)
    if is_whole and is_whole(expression):
        return [_Monomial(1.0, expression, (expression,))]
    if isinstance(expression, node.ScalarValue) and type(expression) in _NUMBERS:
        return [_Monomial(float(expression), node.IntValue(1), ())]
    if isinstance(expression, node.Sum):
        return [term for operand in operands for term in expand(operand)]
    if isinstance(expression, node.Conj):
        return expand(operands[0])
    if isinstance(expression, node.Product | node.Inner | node.Dot):
        left, right = map(expand, operands)
        if len(left) * len(right) <= _MOST_MONOMIALS:
            return [_times(type(expression), a, b) for a in left for b in right]
    if isinstance(expression, node.ComponentTensor) and (scaled := _scaled_tensor(expression)):
        return scaled
    return [_Monomial(1.0, expression, (expression,))]


_NUMBERS = (node.IntValue, node.FloatValue)


def _times(kind: type, a: _Monomial, b: _Monomial) -> _Monomial:
    return _Monomial(a.number * b.number, kind(a.product, b.product), a.factors + b.factors)


def _scaled_tensor(tensor: Expr) -> list[_Monomial] | None:
    """A scalar times a tensor, which UFL writes with new indices each time."""
    body, indices = tensor.ufl_operands
    for scalar, entry in (body.ufl_operands, body.ufl_operands[::-1]) * isinstance(
        body, node.Product
    ):
        is_whole = isinstance(entry, node.Indexed) and entry.ufl_operands[1] == indices
        if is_whole and not scalar.ufl_free_indices:
            return [
                _Monomial(a.number * b.number, a.product * b.product, a.factors + b.factors)
                for a in _monomials(scalar)
                for b in _monomials(entry.ufl_operands[0])
            ]
    return None
