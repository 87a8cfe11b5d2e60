"""Terms that are no integrals, such as a `Cofunction` or a point source."""

from collections.abc import Iterator
from typing import NamedTuple

import ufl
from ufl.classes import BaseForm, Expr, Form, FormSum, Interpolate, ZeroBaseForm


class Dual(NamedTuple):
    """One such term, times a weight that is the same everywhere but may depend on time."""

    weight: Expr
    form: BaseForm

    def replaced(self, mapping: dict[Expr, Expr]) -> "Dual":
        return Dual(ufl.replace(self.weight, mapping), ufl.replace(self.form, mapping))

    def negated(self) -> "Dual":
        return Dual(-self.weight, self.form)


def flattened(form: BaseForm) -> Iterator[Dual]:
    """Its summands, with the weights outside: `ufl.replace` does not reach those of a sum."""
    if isinstance(form, FormSum):
        for weight, summand in zip(form.weights(), form.components(), strict=True):
            yield from (Dual(weight * one.weight, one.form) for one in flattened(summand))
    elif isinstance(form, Interpolate) and isinstance(dual_of(form), FormSum):
        for weight, summand in flattened(dual_of(form)):
            yield Dual(weight, with_dual(form, summand))
    elif not isinstance(form, ZeroBaseForm):
        yield Dual(ufl.as_ufl(1), form)


def dual_of(interpolation: Interpolate) -> BaseForm:
    """What `interpolate(v, ...)` spreads, such as the rates of some wells."""
    return interpolation.argument_slots()[0]


def with_dual(interpolation: Interpolate, dual: BaseForm) -> Interpolate:
    return type(interpolation)(interpolation.ufl_operands[0], dual, **vars(interpolation.options))


def spreads_integrals(form: BaseForm) -> bool:
    return isinstance(form, Interpolate) and isinstance(dual_of(form), Form)
