"""Bounds scalar UFL expressions by interval arithmetic. An interval is a pair of arrays."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from ufl import classes as node
from ufl.classes import Expr

from fe_dd.discrete.expressions.nodal_program import Program
from fe_dd.problem.lookup import Lookup

Interval = tuple[Any, Any]  # lower and upper bounds; a condition is 0 if false and 1 if true
ANYTHING: Interval = -np.inf, np.inf


class IntervalProgram(Program):
    """A `Program` whose leaves and results are intervals.

    Any subexpression that is neither a number nor accepted by `is_bounded` must be a leaf.
    """

    def _reader(self, part: Expr) -> Callable[[], Any]:
        read = super()._reader(part)
        return lambda: (read(),) * 2

    def _operation(self, part: Expr) -> Callable[..., Any] | None:
        if isinstance(part, Lookup):
            return lambda a: _of_table(part, a)
        return _OPERATIONS.get(type(part))


def is_bounded(part: Expr) -> bool:
    """Return whether there is an interval rule for the outermost operation of `part`."""
    return type(part) in _OPERATIONS or isinstance(part, Lookup | node.Variable | node.Restricted)


def _hull(*values: NDArray) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _monotone(function: Callable[[NDArray], NDArray]) -> Callable[[Interval], Interval]:
    return lambda a: _hull(function(a[0]), function(a[1]))


def _rising(function: Callable[..., NDArray]) -> Callable[..., Interval]:
    """Return the interval extension of a function that increases in each argument."""
    return lambda *intervals: tuple(function(*ends) for ends in zip(*intervals, strict=True))


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _positive(a: Interval) -> Interval:
    return np.maximum(a[0], 0), np.maximum(a[1], 0)


def _product(a: Interval, b: Interval) -> Interval:
    if a is b:
        return _rising(np.square)(_magnitude(a))
    a, b = (b, a) if a[0] is a[1] else (a, b)
    return _hull(*(x * y for x in a for y in (b[:1] if b[0] is b[1] else b)))


def _inverse(a: Interval) -> Interval:
    has_zero = (a[0] <= 0) & (a[1] >= 0)
    low, high = np.divide(1, a[1]), np.divide(1, a[0])
    return np.where(has_zero & (a[0] < 0), -np.inf, low), np.where(has_zero, np.inf, high)


def _power(a: Interval, b: Interval) -> Interval:
    if b[0] is b[1] and not np.ndim(b[0]) and float(b[0]).is_integer():
        count = abs(int(b[0]))
        power = _rising(lambda x: x**count)(a if count % 2 else _magnitude(a))
        return power if b[0] >= 0 else _inverse(power)
    return _hull(*(x**y for x in _positive(a) for y in b))


def _wave(function: Callable[[NDArray], NDArray], crest: float, a: Interval) -> Interval:
    low, high = _monotone(function)(a)
    has_crest, has_trough = (
        np.floor((a[1] - phase) / (2 * np.pi)) != np.floor((a[0] - phase) / (2 * np.pi))
        for phase in (crest, crest + np.pi)
    )
    return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)


def _tangent(a: Interval) -> Interval:
    low, high = np.tan(a[0]), np.tan(a[1])
    has_pole = (a[1] - a[0] >= np.pi) | (high < low)
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def _less(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])


def _not(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def _differs(a: Interval, b: Interval) -> Interval:
    return _rising(np.maximum)(_less(a, b), _less(b, a))


def _angle(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(a, b) for a in y for b in x))
    is_cut = (x[0] <= 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(is_cut, -np.pi, low), np.where(is_cut, np.pi, high)


def _conditional(test: Interval, yes: Interval, no: Interval) -> Interval:
    low = np.minimum(np.where(test[1], yes[0], np.inf), np.where(test[0], np.inf, no[0]))
    return low, np.maximum(np.where(test[1], yes[1], -np.inf), np.where(test[0], -np.inf, no[1]))


def _of_table(table: Lookup, a: Interval) -> Interval:
    """Bound a table by its values at the ends of `a` and at the turning points in between."""
    x, (start, end) = table.pieces.turns(table.order), np.broadcast_arrays(*a)
    values = table.values(x)
    if (pieces := table.pieces).repeats:  # an interval may reach into the next two repetitions
        x = np.minimum(x, pieces.x[-1] - pieces.round_off)
        (before, start), (after, end) = pieces.wrapped(start), pieces.wrapped(end)
        passed = np.nan_to_num(after - before, nan=2).clip(0, 2).astype(int)
        values, (start, end) = np.tile(table.values(x), 3), np.nan_to_num([start, end])
    first, last = np.searchsorted(x, start), np.searchsorted(x, end, "right")
    last, values = last + len(x) * passed if pieces.repeats else last, np.append(values, 0)
    ranges = np.stack([first, last], axis=-1).ravel()
    ends = table.values(start), table.values(end)
    rows = (one.reduceat(values, ranges)[::2].reshape(first.shape) for one in _EXTREMES)
    return _hull(*ends, *(np.where(last > first, one, ends[0]) for one in rows))


_EXTREMES = np.minimum, np.maximum
_OPERATIONS: dict[type, Callable[..., Interval]] = {
    node.Sum: _rising(np.add), node.Product: _product, node.Power: _power, node.Abs: _magnitude,
    node.Division: lambda a, b: _product(a, _inverse(b)),
    node.Sqrt: lambda a: _rising(np.sqrt)(_positive(a)),
    node.Ln: lambda a: _rising(np.log)(_positive(a)),
    node.Exp: _rising(np.exp), node.Tanh: _rising(np.tanh), node.Sinh: _rising(np.sinh),
    node.Atan: _rising(np.arctan), node.Erf: _rising(special.erf),
    node.Cosh: lambda a: _rising(np.cosh)(_magnitude(a)),
    node.Cos: partial(_wave, np.cos, 0), node.Sin: partial(_wave, np.sin, np.pi / 2),
    node.Tan: _tangent, node.Atan2: _angle,
    node.Asin: _rising(lambda x: np.arcsin(np.clip(x, -1, 1))),
    node.Acos: _monotone(lambda x: np.arccos(np.clip(x, -1, 1))),
    node.MinValue: _rising(np.minimum), node.MaxValue: _rising(np.maximum),
    node.LT: _less, node.LE: lambda a, b: _not(_less(b, a)),
    node.GT: lambda a, b: _less(b, a), node.GE: lambda a, b: _not(_less(a, b)),
    node.EQ: lambda a, b: _not(_differs(a, b)), node.NE: _differs,
    node.AndCondition: _rising(np.minimum), node.OrCondition: _rising(np.maximum),
    node.NotCondition: _not, node.Conditional: _conditional,
    node.Conj: lambda a: a, node.Real: lambda a: a,
}  # fmt: skip
