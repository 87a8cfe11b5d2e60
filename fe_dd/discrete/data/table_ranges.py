"""Finds how far the tables of the time reach."""

import firedrake as fd
import numpy as np
import ufl

from fe_dd.discrete.data.signals import Signals
from fe_dd.discrete.expressions.nodal_program import Program
from fe_dd.errors import FeDDError
from fe_dd.problem.lookup import Piecewise
from fe_dd.problem.signals import lookups

# A signal uses a table if it changes when these values are put in the table's place.
_SUBSTITUTES = np.nan, -1e100, 1e100


def last_time(signals: Signals, clock: fd.Constant, t: float, end: float) -> tuple[float, str]:
    """Return the last time up to which all tables of time have data, and a message on the table.

    If the tables cover the interval from `t` to `end`, return infinity and an empty message.
    """
    found, times = [(np.inf, "")], None
    for signal in signals.expressions if signals else ():
        for lookup in lookups([signal], clock):
            times = signals.scan(t, end).times if times is None else times
            x, (arguments,) = lookup.pieces.x, Program([lookup.argument], [clock])(times)
            margin = lookup.pieces.round_off
            # The table does not count at times when a conditional takes the other branch.
            others = [ufl.replace(signal, {lookup: fd.Constant(one)}) for one in _SUBSTITUTES]
            unknown, low, high = Program(others, [clock])(times)
            is_used = np.isnan(unknown) | (low != high)
            is_outside = (arguments < x[0] - margin) | (arguments > x[-1] + margin)
            for index in np.flatnonzero(is_outside & is_used)[:1]:
                edge = edge_of(lookup.pieces, is_last=arguments[index] > x[0])
                found.append((times[max(index - 1, 0)], f"The time is outside {edge}."))
    return min(found)


def require_data(signals: Signals, clock: fd.Constant, t: float, end: float) -> None:
    """Raise a `FeDDError` unless all tables of time cover the interval from `t` to `end`."""
    last, cause = last_time(signals, clock, t, end)
    if cause:
        raise FeDDError(f"{cause} The run cannot go beyond t = {last:.12g}: extend the table.")


def edge_of(pieces: Piecewise, is_last: bool) -> str:
    """Describe the first or last row of a table, for a message."""
    rows, (verb, row) = pieces.rows, ("ends", -1) if is_last else ("begins", 0)
    return f"{rows.name}, which {verb} at {pieces.x[row]:.12g} in row {rows.numbers[row]}"
