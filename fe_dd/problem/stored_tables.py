"""Finds the tables of stored quantities, which must keep their slope beyond their ends.

If such a table held its end value, the storage would stop changing with u.
"""

from functools import cache

import firedrake as fd
import numpy as np
from irksome.ufl.deriv import TimeDerivative
from ufl.classes import Condition, Division, Expr, Form, Product, VariableDerivative

from fe_dd._internals.expressions import with_operands
from fe_dd.problem.lookup import Lookup
from fe_dd.problem.symbolic import map_form, parts_of, substituted, terminals


def with_stored_tables_extrapolated(form: Form, u: fd.Function) -> Form:
    """Return the form in which the tables of u that make up a stored quantity are extrapolated."""
    if not any(u in terminals(table) for table in parts_of(form, Lookup)):
        return form

    @cache
    def sources(part: Expr) -> frozenset[Expr]:
        """Return the outermost tables of u in `part`, and u if it stands outside them."""
        if part is u or (isinstance(part, Lookup) and u in terminals(part)):
            return frozenset([part])
        operands = (one for one in part.ufl_operands if not isinstance(one, Condition))
        return frozenset().union(*map(sources, operands))

    def growth(part: Expr) -> float:
        """Return by what share of its size a factor changes. That of u itself has no limit."""
        values = [one.pieces.y for one in sources(part) if one is not u]
        shares = (abs(y[-1] - y[0]) / (abs(y).max() or 1) for y in values)
        return np.inf if u in sources(part) else max(shares, default=-1.0)

    @cache
    def extrapolated(part: Expr) -> Expr:
        if not sources(part) or part is u or isinstance(part, Condition):
            return part
        if isinstance(part, Lookup):
            # A fraction, such as that of the liquid, stays as it is if something else is stored.
            if 0 <= part.pieces.y.min() <= part.pieces.y.max() <= 1 and len(stored) > 1:
                return part
            return Lookup.of(part.pieces, extrapolated(part.argument), part.order, True)
        operands = list(part.ufl_operands)
        # In a product the factor that changes most is the quantity, and the others are properties.
        chosen = [max(operands, key=growth)] if isinstance(part, Product) else operands
        chosen = operands[:1] if isinstance(part, Division) else chosen
        return with_operands(part, [extrapolated(o) if o in chosen else o for o in operands])

    rates = parts_of(form, TimeDerivative)
    stored = frozenset().union(*map(sources, rates))
    # diff(H(u), u) * Dt(u) is the rate of H by the chain rule.
    for product in parts_of(form, Product) if parts_of(form, VariableDerivative) else ():
        for one, other in (product.ufl_operands, product.ufl_operands[::-1]):
            rates += parts_of(other, VariableDerivative) if parts_of(one, TimeDerivative) else []
    mapping = {rate: extrapolated(rate) for rate in rates}
    return map_form(lambda integral: substituted(integral.integrand(), mapping), form)
