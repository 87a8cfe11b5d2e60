"""What can make a stored quantity jump: a switch in time, or a coefficient that a script sets."""

import firedrake as fd
import ufl
from irksome.ufl.deriv import TimeDerivative
from ufl.classes import EQ, NE, Condition, Expr, Form

from fe_dd.problem.symbolic import (
    coefficients,
    is_of_time,
    parts_of,
    switches_in,
    terminals,
    with_fixed_quadrature,
)
from fe_dd.problem.terms import rates_of, summands, undifferentiated


class Storage:
    """The quantities that stand with u inside a `Dt`.

    The chain rule cannot see them jump. So each switch in them becomes a flag, which is a
    `Constant`, and the stepper moves u whenever a flag or a coefficient changes.

    Attributes
    ----------
    flags
        For each condition on the time, 1 while it holds and otherwise 0. For each table of
        steps in time, its value.
    coefficients
        The flags, and the user's `Constant`s and `Function`s in these quantities.
    """

    def __init__(self, F: Form, u: fd.Function, t: Expr) -> None:
        self._u, self._t = u, t
        tests = dict.fromkeys(test for rate in rates_of(F, u) for test in switches_in(rate, t))
        self.flags = {test: fd.Constant(0.0) for test in tests}
        # A value for one instant alone, as sign() has at zero, stores nothing.
        self._instants = {
            test: fd.Constant(float(isinstance(test, NE))) > 0.5
            for rate in rates_of(F, u)
            for test in parts_of(rate, EQ | NE)
            if t in terminals(test) and is_of_time(test) and not switches_in(test, t)
        }
        self._form = self.with_flags(F)
        quantities = [self._quantity(rate) for rate in rates_of(self._form, u)]
        self.coefficients = [one for one in coefficients(quantities) if one not in (u, t)]

    def with_flags(self, form: Form) -> Form:
        flags = self._instants | {
            switch: flag > 0.5 if isinstance(switch, Condition) else flag
            for switch, flag in self.flags.items()
        }
        if not flags:
            return form
        rates = {rate: ufl.replace(rate, flags) for rate in rates_of(form, self._u)}
        return ufl.replace(form, rates)

    def difference(self, others: dict[Expr, Expr]) -> Form:
        """What is stored with other values for `coefficients`, minus what is stored now."""
        total = Form([])
        for rate in rates_of(self._form, self._u):
            quantity = self._quantity(rate)
            if not terminals(quantity).isdisjoint(others):
                total += undifferentiated(
                    self._form, rate, ufl.replace(quantity, others) - quantity
                )
        return with_fixed_quadrature(total)

    def _quantity(self, rate: TimeDerivative) -> Expr:
        """A known function of time, as in Dt(u - g(t)), is a load and not storage."""
        terms = [(term, terminals(term)) for term in summands(rate.ufl_operands[0])]
        kept = [term for term, inside in terms if self._u in inside or self._t not in inside]
        return sum(kept[1:], kept[0])
