"""Bounds the functions of time alone in a moving load, such as the position of a beam."""

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Condition, Expr
from ufl.corealg.traversal import unique_pre_traversal

from fe_dd.control.times import between, jump_width
from fe_dd.discrete.data.segments import fitted
from fe_dd.discrete.data.signals import Window
from fe_dd.discrete.expressions.intervals import ANYTHING, Interval, IntervalProgram, is_bounded
from fe_dd.discrete.expressions.nodal_program import Program
from fe_dd.methods.local_steps.tr_bdf2 import NODES
from fe_dd.problem.symbolic import terminals

PARTS = 8  # A step is cut into this many equal parts, each with bounds of its own.
_MOST_CUTS = 24  # further cuts of a step, at switches and at the rows of tables
_FIT_SAMPLES = 32  # for the polynomial that a function is compared with
_EDGES = np.linspace(0, 1, PARTS + 1)
_SAMPLES = np.append(np.linspace(0, 1, 2 * PARTS + 1), NODES)
# Each column has three positions in _SAMPLES: the start, middle and end of a part of the step. The
# last columns stand for the nodes of the step, and repeat the one sample at the node.
_TRIPLES = np.hstack([2 * np.arange(PARTS) + np.c_[:3], np.tile(np.arange(-3, 0), (3, 1))])
_SHARES = np.append(np.diff(_EDGES), 0 * NODES)


class Path:
    """The functions of time in a moving load.

    `samples` and `bounds` cut a step into parts. They return the fraction of the step that each
    part covers, and for each function an interval with a row for each part.
    """

    def __init__(self, signals: list[Expr], clock: Expr, rtol: float) -> None:
        signals = [ufl.conditional(s, 1, 0) if isinstance(s, Condition) else s for s in signals]
        self._program, self._rtol = Program(signals, [clock]), min(rtol, 1e-3)
        self._intervals = [
            IntervalProgram([one], [clock]) if _has_rules(one, clock) else None for one in signals
        ]

    def is_rough(self, t: float, dt: float, window: Window) -> bool:
        """Return whether any of the functions is far from a polynomial during the step."""

        def rows(times: NDArray) -> NDArray:
            return np.array([one + 0 * times for one in self._program(times)])

        _, misses, sizes = fitted(rows, np.r_[t], np.r_[dt], window, _FIT_SAMPLES)
        ranges = np.ptp(rows(t + dt * _EDGES[1:-1]), axis=1, keepdims=True)
        return not (misses <= self._rtol * ranges + 1e-13 * sizes * (1 + abs(t) / dt)).all()

    def samples(self, t: float, dt: float) -> tuple[NDArray, list[Interval]]:
        """Return bounds from samples, which serve for smooth functions.

        The parts are followed by the nodes of the step, each as a part of length zero.
        """
        return _SHARES, [
            (one[_TRIPLES, None].min(axis=0), one[_TRIPLES, None].max(axis=0))
            if np.ndim(one)
            else (one, one)
            for one in self._program(t + dt * _SAMPLES)
        ]

    def bounds(self, t: float, dt: float, window: Window) -> tuple[NDArray, list[Interval]]:
        """Return bounds by interval arithmetic, which hold for any functions."""
        # Cut at each jump, or else the bounds would cover all positions between its two sides.
        cuts = between(np.union1d(window.switches, window.rows), t, t + dt)
        edges = np.union1d(t + dt * _EDGES, cuts[:: 1 + len(cuts) // _MOST_CUTS])
        gaps = np.minimum(4 * jump_width(abs(t) + dt), np.diff(edges) / 2)
        times = (edges[:-1] + gaps)[:, None], (edges[1:] - gaps)[:, None]
        return np.diff(edges) / dt, [one(times)[0] if one else ANYTHING for one in self._intervals]


def _has_rules(signal: Expr, clock: Expr) -> bool:
    """Return whether interval arithmetic has a rule for each operation that depends on time."""
    parts = (one for one in unique_pre_traversal(signal) if one.ufl_operands)
    return all(is_bounded(one) for one in parts if clock in terminals(one))
