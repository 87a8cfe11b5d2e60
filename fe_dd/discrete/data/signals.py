"""Looks ahead in the data of a problem, so that no step passes over a switch or a pulse."""

from functools import cached_property, partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Expr

from fe_dd._internals.firedrake import boundary_value
from fe_dd.control.times import between
from fe_dd.discrete.assembly.caching import Inputs
from fe_dd.discrete.data.places import places
from fe_dd.discrete.expressions.nodal_program import Program, UnknownOperation
from fe_dd.linalg.roots import crossings, minima, uneven
from fe_dd.problem.signals import TimeDependence, arguments, comparisons, lookups, resting
from fe_dd.problem.symbolic import terminals

_SAMPLES = uneven(1024)  # where a scan samples its interval
# A minimum is compared with its neighbours at these distances, in steps.
_NEIGHBOURS = np.array([0, -1e-3, 1e-3, -0.13, 0.13, -1, 1])
_MINIMUM_DEPTH = 1.01  # a minimum is a pulse if a neighbour is larger by this factor
_NEW_WINDOW_STEPS, _MOST_WINDOW_STEPS = 64, 512


class Window(NamedTuple):
    """The result of scanning the data from `start` to `end`. Each array of times is sorted.

    Attributes
    ----------
    switches
        The times at which a condition changes.
    rows
        The times at which the argument of a table passes one of its rows.
    peaks
        The times at which a signal may have a pulse.
    visits
        The times at which data that move through space may pass one of the sampled places.
    times
        All those times, and samples in between.
    values
        The signals at `times`, in a row for each signal.
    """

    start: float
    end: float
    switches: NDArray
    rows: NDArray
    peaks: NDArray
    visits: NDArray
    times: NDArray
    values: NDArray


class Signals:
    """The signals of a problem: the functions of time alone in its form and boundary values.

    Every rank finds the same times, and a scan needs no communication.

    Parameters
    ----------
    loads
        If given, these expressions replace the form's load, and the parts of A and N that move
        through space are left out.

    Attributes
    ----------
    expressions
        The signals, in UFL.
    version
        A counter that grows when a signal or one of its coefficients changes.
    """

    def __init__(self, inputs: Inputs, loads: list[Expr] | None = None) -> None:
        self._inputs, self._clock, self._loads = inputs, inputs.clock, loads
        self._values: list[Expr] | None = None
        self._window: Window | None = None
        self._versions: list[int] | None = None
        self._edits, self.version = -1, 0
        self._refresh()

    def __bool__(self) -> bool:
        self._refresh()
        return bool(self.expressions or self._moving)

    @property
    def has_breaks(self) -> bool:
        """Whether a signal has a condition or a table, and so may have a jump or a kink."""
        self._refresh()
        return bool(self._tests or self._tables)

    def __call__(self, times: NDArray) -> NDArray:
        """Return the values at `times`, in a row for each signal."""
        return _rows(self._program, times)

    def near(self, start: float, end: float, most: float = _MOST_WINDOW_STEPS) -> Window:
        """Return a window around the step from `start` to `end`.

        The last window is reused if it covers the step and spans at most `most` such steps.
        """
        self._refresh()
        window, length = self._window, end - start
        covers = window and window.start < start - length / 2 and end + 3 * length < window.end
        if not (window and covers and window.end - window.start <= most * length):
            window = self._window = self.scan(start - length, start + _NEW_WINDOW_STEPS * length)
        return window

    def scan(self, start: float, end: float) -> Window:
        """Find the switches, table rows and pulses between two times."""
        self._refresh()
        times = start + (end - start) * _SAMPLES
        peaks, visits = (
            minima(lambda at, one=one: abs(_rows(one, at)), times)  # type: ignore[misc]
            for one in (self._arguments, self._moving_program)
        )
        # A condition that holds only briefly does so around an extremum of what it compares.
        times = _merged([times, peaks, minima(partial(_rows, self._compared), times)])
        switches = _merged([_crossings(test, np.array([0.5]), times) for test in self._tests])
        # A table's argument may jump back at a switch, as in a daily cycle, so sample both sides.
        times = _merged([times, switches, np.nextafter(switches, -np.inf)])
        rows = _merged([_crossings(argument, x, times) for argument, x in self._tables])
        times = _merged([times, rows, visits])
        return Window(start, end, switches, rows, peaks, visits, times, self(times))

    def are_brief(self, visits: NDArray, dt: float) -> NDArray:
        """Return, for each visit, whether it is a pulse that a step of length `dt` could miss.

        A visit is a minimum of the argument of a moving source. If the minimum is shallow over a
        step, it is slow variation or round-off.
        """
        if not len(visits):
            return np.zeros(0, bool)
        sizes = abs(_rows(self._moving_program, visits + dt * _NEIGHBOURS[:, None]))
        is_least = sizes[:, 0] <= sizes[:, 1:3].min(axis=1)
        return (is_least & (sizes[:, 1:].max(axis=1) > _MINIMUM_DEPTH * sizes[:, 0])).any(axis=0)

    def jumps(self, start: float, end: float, window: Window) -> NDArray:
        """Return the times in (start, end] at which a signal has a jump, and not only a kink."""
        times = _merged([between(one, start, end) for one in (window.switches, window.rows)])
        if not len(times):
            return times
        near = 1e-12 * (window.end - window.start) + 1e-15 * abs(times)
        # At a jump, the change over a tiny interval exceeds that over longer ones on either side.
        values = self(times + np.outer([-100, -1, 0, 100], near))
        earlier, before, after, later = values.swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            slopes = abs(later - after) + abs(before - earlier)
            return times[~(abs(after - before) <= slopes + 1e-12 * abs(after)).all(axis=0)]

    def _refresh(self) -> None:
        if self._edits == self._inputs.edits:
            return
        self._edits, problem = self._inputs.edits, self._inputs.problem
        values = [boundary_value(bc) for bc in problem.bcs]
        if self._values is None or list(map(id, values)) != list(map(id, self._values)):
            self._values, self._versions = values, None
            self._find([problem.on_clock(one) for one in values if problem.t in terminals(one)])
        if self._versions != (versions := [one.version for one in self._watched]):
            self._versions, self._window = versions, None
            self.version += 1

    def _find(self, values: list[Expr]) -> None:
        """Collect the signals of the form and the boundary `values`, and build their programs."""
        problem, clock = self._inputs.problem, self._clock
        terms = problem.terms
        items = [terms.operator, terms.nonlinear, terms.load]
        items += [item for dual in terms.dual_load for item in dual]
        if self._loads is not None:
            items = [*(resting(problem, one) for one in items[:2]), *self._loads]
        items += [terms.mass, terms.capacity, terms.stored]
        items += [item for dual in terms.dual_nonlinear for item in dual] + problem.contact_items
        items += [ufl.replace(one, {problem.t: clock}) for one in problem.storage.flags]
        found = TimeDependence([*items, *values], clock, lambda: self._places)
        signals, self._moving = (
            [one for one in kind if self._can_evaluate(one)]
            for kind in (found.signals, found.moving)
        )
        self.expressions, self._program = signals, Program(signals, [clock])
        self._watched = self._inputs.watch([*signals, *self._moving])
        self._arguments = Program(arguments(signals, clock), [clock])
        self._moving_program = Program(self._moving, [clock])
        tests = comparisons(signals, clock)
        self._tests = [Program([ufl.conditional(test, 1, 0)], [clock]) for test in tests]
        sides = [one.ufl_operands for one in tests]
        self._compared = Program([gap for a, b in sides for gap in (a - b, b - a)], [clock])
        self._tables = [
            (Program([one.argument], [clock]), one.pieces.x) for one in lookups(signals, clock)
        ]

    def _can_evaluate(self, expression: Expr) -> bool:
        try:
            Program([expression], [self._clock])
        except UnknownOperation:
            return False
        return True

    @cached_property
    def _places(self) -> list[fd.Constant]:
        return [fd.Constant(place) for place in places(self._inputs.problem)]


def _rows(program: Program, times: NDArray) -> NDArray:
    values = program(times)
    rows = np.empty((len(values), *times.shape))
    for row, value in zip(rows, values, strict=True):
        row[...] = value
    return rows


def _crossings(program: Program, levels: NDArray, times: NDArray) -> NDArray:
    return crossings(lambda at: _rows(program, at)[0], levels, times)


def _merged(times: list[NDArray]) -> NDArray:
    return np.unique(np.concatenate([np.zeros(0), *times]))
