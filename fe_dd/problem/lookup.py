"""Piecewise polynomials in UFL, at a cost that hardly depends on the number of pieces."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import gem
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Expr

from fe_dd._internals.compiled_functions import CompiledFunction, KernelData, gather

_LEADING_ZEROS = 8  # the data start with two zeros for each derivative from 0 to 3 (see Lookup)


class Frozen(KernelData):
    """A `Constant` that never changes, and is therefore not checked for changes."""


class RowNames(NamedTuple):
    """The name of a table and the numbers of its rows, for use in messages."""

    name: str
    numbers: NDArray


class Piecewise:
    """A piecewise polynomial, with one piece before the first breakpoint and one after each.

    Beyond the breakpoints it holds its end values, unless it is asked to extrapolate with the two
    outer pieces.

    A kernel receives all the data in one `Constant`. To find the piece for an argument, it looks up
    a first candidate in a table of equally wide buckets, and then bisects.

    Parameters
    ----------
    x
        The breakpoints, in increasing order.
    coefficients
        One row for each piece, in increasing powers of the distance from its breakpoint. The first
        piece uses the first breakpoint.
    rows
        The names to use in messages.
    repeats
        Whether it starts again at the last breakpoint, so that it has no ends.
    """

    def __init__(self, x: NDArray, coefficients: NDArray, rows: RowNames, repeats: bool) -> None:
        self.repeats = repeats
        self.x, self.rows, self.degree = x, rows, coefficients.shape[1] - 1
        self.y = coefficients[1:, 0]
        self._origins, self._coefficients = np.append(x[0], x), coefficients
        self.round_off = 1e-12 * (x[-1] - x[0]) + 1e-14 * abs(x).max()
        count, density = len(x), len(x) / (x[-1] - x[0])
        edges = np.arange(count + 1.0)
        # Each bucket is widened by 1%, so that round-off in a kernel cannot miss a piece.
        first, last = (np.searchsorted((x - x[0]) * density, edges + gap) for gap in (-0.01, 1.01))
        self._levels = int((last - first).max()).bit_length()
        padded = np.append(x, np.full(2**self._levels, np.finfo(float).max))
        numbers = np.array([x[0], density, x[-1], self.round_off])
        parts = [np.zeros(_LEADING_ZEROS), numbers, first, padded, self._origins, *coefficients.T]
        self._starts = np.cumsum([len(part) for part in parts]).tolist()
        self.data = Frozen(np.concatenate(parts))
        self.data.layout = (*self._starts, repeats)  # they give the count, levels and degree

    def wrapped(self, at: NDArray) -> tuple[NDArray, NDArray]:
        """Return the number of whole repetitions before an argument, and what is left of it."""
        if not self.repeats:
            return np.zeros(np.shape(at)), at
        with np.errstate(invalid="ignore"):
            count = np.floor((at - self.x[0]) / (period := self.x[-1] - self.x[0]))
            return count, np.clip(at - count * period, self.x[0], np.nextafter(self.x[-1], -np.inf))

    def __call__(self, at: NDArray, derivative: int = 0, extrapolates: bool = False) -> NDArray:
        at = self.wrapped(at)[1] if self.repeats else at
        inside = at if extrapolates else np.minimum(np.maximum(at, self.x[0]), self.x[-1])
        piece = np.searchsorted(self.x, inside, side="right")
        gap = inside - self._origins[piece]
        value = self._horner(lambda power: self._coefficients[piece, power], gap, derivative)
        # The slope lasts until the ends, also for a time that passes one by round-off.
        return value * ~(abs(at - inside) > self.round_off) if derivative else value

    def turns(self, derivative: int) -> NDArray:
        """Return sorted points between which the polynomial or a derivative is monotone."""
        if not derivative:
            return self.x
        c, points = self._coefficients[1:].T, [self.x, np.nextafter(self.x, -np.inf)]
        if self.degree == 3:
            points.append(self.x[c[3] != 0] - c[2, c[3] != 0] / (3 * c[3, c[3] != 0]))
        return np.unique(np.concatenate(points))

    def compiled(
        self, at: gem.Node, data: gem.Node, derivative: int, extrapolates: bool
    ) -> gem.Node:
        """Return the GEM expression that evaluates the polynomial or a derivative in a kernel.

        Positions in the data are floating-point numbers in this expression.
        """
        numbers, buckets, points, origins, *powers = self._starts

        def entry(start: int, position: Any = 0) -> gem.Node:
            return gather(data, gem.Literal(float(start)) + position)

        first, last = entry(numbers), entry(numbers + 2)
        if self.repeats:
            at = at - gem.MathFunction("floor", (at - first) / (last - first)) * (last - first)
        given = at
        if not extrapolates:  # the product with a leading zero keeps a NaN, which min and max drop
            at = gem.MinValue(gem.MaxValue(at, first), last) + at * entry(0)
        bucket = (at - first) * entry(numbers + 1)
        limits = gem.Literal(0.0), gem.Literal(float(len(self.x)))
        piece = entry(buckets, gem.MinValue(gem.MaxValue(bucket, limits[0]), limits[1]))
        for stride in (2**level for level in reversed(range(self._levels))):
            is_beyond = gem.Comparison(">=", at, entry(points + stride - 1, piece))
            piece += gem.Conditional(is_beyond, gem.Literal(float(stride)), gem.Literal(0.0))
        gap = at - entry(origins, piece)
        value = self._horner(lambda power: entry(powers[power], piece), gap, derivative)
        if extrapolates or not derivative:
            return value
        is_held = gem.Comparison(">", gem.MathFunction("abs", given - at), entry(numbers + 3))
        return gem.Conditional(is_held, gem.Literal(0.0), value)

    def _horner(self, coefficient: Callable[[int], Any], gap: Any, derivative: int) -> Any:
        """Evaluate a derivative by Horner's rule, at the distance `gap` from the breakpoint."""
        value = coefficient(self.degree) * float(math.perm(self.degree, derivative))
        for power in reversed(range(derivative, self.degree)):
            value = value * gap + coefficient(power) * float(math.perm(power, derivative))
        return value


class Lookup(CompiledFunction):
    """The UFL node that evaluates `Piecewise`, or one of its derivatives, at an argument.

    The operand is the argument plus an entry of the data that is zero. Adding this entry passes the
    data to the kernel. It also lets UFL distinguish different tables, derivatives and ends without
    a new node type for each.
    """

    __slots__ = ("extrapolates", "order", "pieces")

    def __init__(self, pieces: Piecewise, order: int, extrapolates: bool, operand: Expr) -> None:
        super().__init__(operand)
        self.pieces, self.order, self.extrapolates = pieces, order, extrapolates

    @classmethod
    def of(cls, pieces: Piecewise, argument: Expr, order: int, extrapolates: bool) -> Expr:
        """Return the derivative of the given order at `argument`, as a UFL expression."""
        if order > pieces.degree:
            return ufl.zero()
        return cls(pieces, order, extrapolates, argument + pieces.data[2 * order + extrapolates])

    @property
    def argument(self) -> Expr:
        return self.ufl_operands[0]

    @property
    def data(self) -> fd.Constant:
        return self.pieces.data

    def with_operand(self, operand: Expr) -> "Lookup":
        return Lookup(self.pieces, self.order, self.extrapolates, operand)

    def derivative(self) -> Expr:
        return Lookup.of(self.pieces, self.argument, self.order + 1, self.extrapolates)

    def values(self, at: NDArray) -> NDArray:
        return self.pieces(at, self.order, self.extrapolates)

    def evaluate(self, *where: Any) -> float:
        return float(self.values(self.ufl_operands[0].evaluate(*where)))

    def compiled(self, operand: gem.Node, data: gem.Node) -> gem.Node:
        return self.pieces.compiled(operand, data, self.order, self.extrapolates)
