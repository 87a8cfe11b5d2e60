"""Finds how far the tables of the time reach."""

from contextlib import suppress
from functools import reduce

import firedrake as fd
import numpy as np
import ufl

from fe_dd.discrete.data.signals import Signals
from fe_dd.discrete.expressions.features import Feature, Kind, Search, in_time
from fe_dd.discrete.expressions.nodal_program import Program, UnknownOperation
from fe_dd.errors import FeDDError
from fe_dd.problem.lookup import Piecewise


def last_time(signals: Signals, clock: fd.Constant, t: float, end: float) -> tuple[float, str]:
    """Return the last time up to which all tables of time have data, and a message on the table.

    If the tables cover the interval from `t` to `end`, return infinity and an empty message.
    """
    found = [(np.inf, "")]
    for table in signals.features if signals else ():
        for is_last in (False, True) if _has_ends(table) else ():
            pieces = table.owner.pieces
            with suppress(UnknownOperation):
                if _leaves(table, is_last, pieces.round_off, clock, t, end) <= end:
                    last = _leaves(table, is_last, 0.0, clock, t, end)
                    found.append((last, f"The time is outside {edge_of(pieces, is_last)}."))
    return min(found)


def _has_ends(table: Feature) -> bool:
    return table.kind is Kind.ROWS and not table.owner.pieces.repeats


def _leaves(
    table: Feature, is_last: bool, margin: float, clock: fd.Constant, t: float, end: float
) -> float:
    """Return the last time before a table is used beyond one of its ends, or infinity."""
    x, argument = table.owner.pieces.x, table.argument
    is_beyond = argument > x[-1] + margin if is_last else argument < x[0] - margin
    indicator = ufl.conditional(reduce(ufl.And, table.guards, is_beyond), 1, -1)
    if Program([indicator], [clock])(np.float64(t))[0] > 0:
        return t
    found = in_time(Search(Feature(Kind.JUMP, indicator, indicator), clock), t, end)
    return float(found.points.min(initial=np.inf))


def require_data(signals: Signals, clock: fd.Constant, t: float, end: float) -> None:
    """Raise a `FeDDError` unless all tables of time cover the interval from `t` to `end`."""
    last, cause = last_time(signals, clock, t, end)
    if cause:
        raise FeDDError(f"{cause} The run cannot go beyond t = {last:.12g}: extend the table.")


def edge_of(pieces: Piecewise, is_last: bool) -> str:
    """Describe the first or last row of a table, for a message."""
    rows, (verb, row) = pieces.rows, ("ends", -1) if is_last else ("begins", 0)
    return f"{rows.name}, which {verb} at {pieces.x[row]:.12g} in row {rows.numbers[row]}"
