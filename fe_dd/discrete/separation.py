"""Finds the structure sum_i g_i(t) f_i(x) in a UFL expression."""

from collections.abc import Callable, Iterable
from functools import reduce

import ufl
from ufl import classes as node
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from fe_dd.problem.symbolic import is_uniform

Products = dict[Expr, Expr]  # g_i -> f_i

ONE = node.IntValue(1)
_MOST_PRODUCTS = 16  # beyond this, compiling and storing them costs more than it saves
_LINEAR_IN_FIRST_OPERAND = (
    node.Indexed, node.IndexSum, node.ComponentTensor, node.Conj, node.Real, node.Restricted,
)  # fmt: skip


def separate(expression: Expr, *variables: Expr) -> Products:
    """Factors g_i of the variables alone, and f_i with `expression` = sum g_i f_i.

    Derivatives must have been expanded. What cannot be separated keeps variables in its f_i.
    """
    return _Separation(expression, set(variables)).of(expression)


def merged(pairs: Iterable[tuple[Expr, Expr]]) -> Products:
    products: Products = {}
    for g, f in pairs:
        products[g] = products[g] + f if g in products else f
    return products


class _Separation:
    def __init__(self, expression: Expr, variables: set[Expr]) -> None:
        self._timed = set(variables)
        self._spatial: set[Expr] = set()
        self._known: dict[Expr, Products] = {}
        for part in unique_post_traversal(expression):
            if self._timed.intersection(part.ufl_operands):
                self._timed.add(part)
            if self._spatial.intersection(part.ufl_operands) or (
                part not in variables and _varies_in_space(part)
            ):
                self._spatial.add(part)

    def of(self, part: Expr) -> Products:
        if part not in self._timed:
            return {ONE: part}
        if part not in self._known:
            products = self._split(part)
            fits = products and len(products) <= _MOST_PRODUCTS
            self._known[part] = products if products and fits else {ONE: part}
        return self._known[part]

    def _split(self, part: Expr) -> Products | None:
        operands = part.ufl_operands
        if isinstance(part, node.Product):
            return _product(self.of(operands[0]), self.of(operands[1]))
        if isinstance(part, node.Conj | node.Real | node.Variable):
            return self.of(operands[0])
        if part not in self._spatial and not part.ufl_shape and not part.ufl_free_indices:
            return {part: ONE}
        if isinstance(part, node.Sum):
            return merged(pair for operand in operands for pair in self.of(operand).items())
        if isinstance(part, _LINEAR_IN_FIRST_OPERAND):
            return self._mapped(operands[0], lambda f: type(part)(f, *operands[1:]))
        if isinstance(part, node.ListTensor):
            factors = dict.fromkeys(g for entry in operands for g in self.of(entry))
            return {
                g: node.ListTensor(*(self.of(entry).get(g, 0 * entry) for entry in operands))
                for g in factors
            }
        if isinstance(part, node.Division) and len(self.of(operands[1])) == 1:
            ((g, f),) = self.of(operands[1]).items()
            return merged((a / g, b / f) for a, b in self.of(operands[0]).items())
        if isinstance(part, node.Power) and _is_small_power(operands[1]):
            return reduce(_product, [self.of(operands[0])] * int(operands[1]))
        if isinstance(part, node.Conditional):
            return self._conditional(*operands)
        if isinstance(part, node.Sin | node.Cos):
            return self._wave(part)
        return None

    def _mapped(self, part: Expr, change: Callable[[Expr], Expr]) -> Products:
        return {g: change(f) for g, f in self.of(part).items()}

    def _conditional(self, test: Expr, yes: Expr, no: Expr) -> Products | None:
        branches = [(test, self.of(yes)), (ufl.Not(test), self.of(no))]
        pairs = [(when, g, f) for when, branch in branches for g, f in branch.items()]
        pairs = [pair for pair in pairs if not isinstance(pair[2], node.Zero)]
        if test not in self._timed:
            return merged((g, ufl.conditional(when, f, 0 * f)) for when, g, f in pairs)
        if test not in self._spatial:
            return merged((ufl.conditional(when, g, 0), f) for when, g, f in pairs)
        return None

    def _wave(self, wave: Expr) -> Products | None:
        """sin(a(x) + b(t)) and cos(a(x) + b(t)), by the addition theorems."""
        phase = dict(self.of(wave.ufl_operands[0]))
        a = phase.pop(ONE, None)
        if a is None or a in self._timed or any(map(_is_spatial, phase.values())):
            return None
        b = sum(g * f for g, f in phase.items())
        if isinstance(wave, node.Sin):
            return {ufl.cos(b): ufl.sin(a), ufl.sin(b): ufl.cos(a)}
        return {ufl.cos(b): ufl.cos(a), ufl.sin(b): -ufl.sin(a)}


def _is_small_power(exponent: Expr) -> bool:
    return isinstance(exponent, node.ScalarValue) and float(exponent) in (2, 3, 4)


def _product(left: Products, right: Products) -> Products:
    return merged((a * b, node.Product(left[a], right[b])) for a in left for b in right)


def _varies_in_space(part: Expr) -> bool:
    fields = node.FormArgument | node.GeometricQuantity
    return isinstance(part, fields) and not is_uniform(part)


def _is_spatial(expression: Expr) -> bool:
    return any(map(_varies_in_space, unique_post_traversal(expression)))
