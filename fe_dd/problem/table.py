"""Measured data, for use in a form."""

import os
from datetime import datetime
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator
from ufl.classes import Expr

from fe_dd.arguments import one_of
from fe_dd.errors import FeDDError
from fe_dd.problem.lookup import Lookup, Pieces, Rows
from fe_dd.problem.table_file import read_columns


class Table:
    """Values y at rising points x. `table(t)` and `table(u)` go into a form or a boundary value.

    On numbers and arrays it gives numbers. A run does not go beyond a table in time. Any other
    argument that leaves it gets the slope of the nearest end, and a warning.

    Parameters
    ----------
    kind
        `"linear"`, `"previous"` for values that hold until the next point, or `"pchip"` for
        Fritsch and Carlson's cubics, which have a continuous slope and never overshoot.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, kind: str = "linear") -> None:
        self._set_up(_numbers("x", x), _numbers("y", y), kind, None)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        x: str | int = 0,
        y: str | int = 1,
        kind: str = "linear",
        *,
        origin: datetime | str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Two columns of a CSV file, by their names or by their numbers from 0.

        Parameters
        ----------
        origin
            Dates become the seconds since this one, or by default since the first.
        dayfirst, decimal
            For a file that leaves open whether 01/02 is in February, or which of `"."` and `","`
            is its decimal mark.
        """
        one_of("dayfirst", dayfirst, (None, True, False))
        one_of("decimal", decimal, (None, ".", ","))
        table = cls.__new__(cls)
        points, values, rows = read_columns(path, x, y, origin, dayfirst, decimal)
        table._set_up(points, values, kind, rows)
        return table

    def __call__(self, argument: Any) -> Any:
        if not isinstance(argument, Expr):
            return self._pieces(np.asarray(argument, float))[()]
        if argument.ufl_shape or argument.ufl_free_indices:
            raise FeDDError("A Table takes a scalar: give it one component, such as u[0].")
        return Lookup.of(self._pieces, argument)

    def _set_up(self, x: NDArray, y: NDArray, kind: str, rows: Rows | None) -> None:
        one_of("kind", kind, ("linear", "previous", "pchip"))
        rows = rows or Rows("the table", np.arange(len(x)))
        _check(x, y, rows)
        x.flags.writeable = y.flags.writeable = False
        self.x, self.y, self.kind = x, y, kind
        self._pieces = Pieces(x, _coefficients(x, y, kind), rows)


def _numbers(name: str, values: Any) -> NDArray:
    given = np.asarray(values) if np.iterable(values) else np.zeros(())
    if given.dtype.kind in "mM":
        raise FeDDError(f"{name} of a Table must be numbers. Turn dates into seconds first.")
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise FeDDError(f"{name} of a Table must be numbers: {error}.") from None
    if numbers.ndim != 1:
        raise FeDDError(f"{name} of a Table must be one list of numbers.")
    return numbers


def _check(x: NDArray, y: NDArray, rows: Rows) -> None:
    if len(x) != len(y) or len(x) < 2:
        raise FeDDError(
            f"A Table needs as many x as y, and at least two, but {rows.name} has {len(x)} and "
            f"{len(y)}."
        )
    for row in np.flatnonzero(~np.isfinite(x + 0 * y))[:1]:
        raise FeDDError(
            f"There is a gap in row {rows.numbers[row]} of {rows.name}: a value is NaN or "
            "infinite. Fill it in, or leave the row out."
        )
    for row in np.flatnonzero(np.diff(x) <= 0)[:1] + 1:
        advice = 'Remove one, or use kind="previous" for steps.' if x[row] == x[row - 1] else ""
        raise FeDDError(
            f"The rows of {rows.name} are not sorted: x must rise, but row {rows.numbers[row]} has "
            f"{x[row]:.12g} after {x[row - 1]:.12g}. {advice or 'Sort them.'}"
        )


def _coefficients(x: NDArray, y: NDArray, kind: str) -> NDArray:
    values, slopes = np.append(y[0], y), np.diff(y) / np.diff(x)
    if kind == "previous":
        return values[:, None]
    linear = np.column_stack([values, np.pad(slopes, 1, "edge")])
    if kind == "linear":
        return linear
    cubic = np.pad(linear, ((0, 0), (0, 2)))
    cubic[1:-1] = PchipInterpolator(x, y).c[::-1].T
    return cubic
