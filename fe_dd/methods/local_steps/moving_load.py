"""Bounds a load that moves through space, so that no step can pass over it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_indices
from ufl.classes import Condition, Expr, Form, Grad

from fe_dd.discrete.intervals import ANYTHING, Interval, IntervalProgram, is_bounded
from fe_dd.discrete.nodal_program import Program
from fe_dd.discrete.system import System
from fe_dd.linalg.sparse import fetch
from fe_dd.methods.local_steps.clusters import Clusters
from fe_dd.methods.local_steps.tr_bdf2 import NODES
from fe_dd.problem.symbolic import is_uniform, parts_of, terminals

_PARTS = 8  # of a step
_SAMPLES = np.append(np.linspace(0, 1, 2 * _PARTS + 1), NODES)
# The samples around each part of the step, and then those at its nodes.
_TRIPLES = np.hstack([2 * np.arange(_PARTS) + np.c_[:3], np.tile(np.arange(-3, 0), (3, 1))])
_KINK, _UNSEEN = 0.25, 0.5  # of the peak


def can_be_bounded(form: Form, fields: int) -> bool:
    if form.empty():
        return True
    (test,) = form.arguments()
    has_gradient = any(test in terminals(one) for one in parts_of(form, Grad))
    return not has_gradient and np.prod(test.ufl_shape) == fields


class MovingLoad:
    """The factor on each test function, over a cluster of unknowns and a part of a step.

    The stepper keeps functions of the time alone smooth within a step, so samples bound those.
    """

    def __init__(self, system: System, form: Form) -> None:
        (test,), self.system = form.arguments(), system
        units = np.eye(system.norm.count).reshape(-1, *test.ufl_shape).tolist()
        total = ufl.inner(
            ufl.as_tensor(np.ones(test.ufl_shape).tolist()) if test.ufl_shape else 1, test
        )
        self.weights, factors = [], []
        for one in form.integrals():
            weight = ufl.avg(total) if "interior" in one.integral_type() else total
            self.weights.append(
                system.assembler.vector(Form([one.reconstruct(weight, metadata={})]))
            )
            for unit in units:
                unit = ufl.as_tensor(unit) if test.ufl_shape else unit
                factors.append(expand_indices(ufl.replace(one.integrand(), {test: unit})))
        timed, spatial = dict[Expr, None](), dict[Expr, None]()
        for factor in factors:
            _find_leaves(factor, timed, spatial)
        signals = [
            ufl.conditional(one, 1, 0) if isinstance(one, Condition) else one for one in timed
        ]
        self._signals = Program(signals, [system.problem.clock])
        self._program = IntervalProgram(factors, [*timed, *spatial])
        self.clusters = Clusters(system)
        self.ranges = [self.clusters.ranges(one) for one in spatial]

    def bounds(self, ranges: list[Interval], t: float, dt: float) -> list[Interval]:
        """For each integral and field. Columns are the parts of the step, and then its nodes."""
        signals = [
            (one[_TRIPLES].min(axis=0), one[_TRIPLES].max(axis=0)) if np.ndim(one) else (one, one)
            for one in self._signals(t + dt * _SAMPLES)
        ]
        return self._program(*signals, *ranges)


class View(NamedTuple):
    """Of a step, for each unknown.

    Attributes
    ----------
    total, missed
        Bounds on the integral of the load, and on that of a peak between the step's nodes.
    is_fast
        Whether the load is far from smooth in time.
    """

    total: NDArray
    missed: NDArray
    is_fast: NDArray


class Watch:
    """A `MovingLoad` at some global unknowns."""

    def __init__(self, load: MovingLoad, dofs: NDArray, fields: NDArray) -> None:
        self._load, self._dofs, self._edits = load, dofs, -1
        clusters = fetch(load.clusters.of_unknown, dofs, load.system.comm)
        self._clusters, places = np.unique(clusters, return_inverse=True)
        self._places = fields.astype(np.intp) * len(self._clusters) + places

    def look(self, t: float, dt: float) -> View:
        """Collective."""
        self._refresh()
        shape = len(self._weights), self._load.system.norm.count, len(self._clusters)
        low, high = np.empty((2, shape[0] * shape[1], shape[2], _PARTS + 3))
        for row, bounds in enumerate(self._load.bounds(self._ranges, t, dt)):
            low[row], high[row] = bounds
        with np.errstate(invalid="ignore"):
            sizes = np.maximum(-low, high)[..., :_PARTS]
            peaks, means = sizes.max(axis=2), sizes.mean(axis=2)
            unseen = np.maximum(*(_beyond_nodes(one) for one in (high, -low)))
            is_unseen = unseen > _UNSEEN * peaks
            is_smooth = abs(np.diff(sizes, 2)).max(axis=2) <= _KINK * peaks
        is_known = np.isfinite(peaks)

        def summed(values: NDArray) -> NDArray:
            rows = values.reshape(shape[0], shape[1] * shape[2]).take(self._places, axis=1)
            with np.errstate(invalid="ignore"):
                return dt * np.where(self._weights > 0, self._weights * rows, 0).sum(axis=0)

        total, missed = np.where(is_known, means, np.inf), np.where(is_known & is_unseen, means, 0)
        return View(summed(total), summed(missed), summed(is_unseen | ~is_smooth) > 0)

    def _refresh(self) -> None:
        load, comm = self._load, self._load.system.comm
        if self._edits == load.system.edits:
            return
        self._edits = load.system.edits
        self._weights = np.array(
            [abs(fetch(one.at(0.0).array_r, self._dofs, comm)) for one in load.weights]
        )
        self._ranges: list[Any] = [
            tuple(np.hsplit(fetch(one.at(0.0), self._clusters, comm), 2)) if one else ANYTHING
            for one in load.ranges
        ]


def _beyond_nodes(values: NDArray) -> NDArray:
    return values[..., :_PARTS].max(axis=2) - values[..., _PARTS:].max(axis=2)


def _find_leaves(part: Expr, timed: dict[Expr, None], spatial: dict[Expr, None]) -> None:
    """The largest parts that are the same everywhere, and those in space that have no rule."""
    varies: Callable[[Expr], bool] = lambda one: (  # noqa: E731
        isinstance(one, fd.Function | ufl.classes.GeometricQuantity) and not is_uniform(one)
    )
    if not any(map(varies, terminals(part))):
        timed[part] = None
    elif not is_bounded(part):
        spatial[part] = None
    else:
        for operand in part.ufl_operands[: 1 if isinstance(part, ufl.classes.Variable) else None]:
            _find_leaves(operand, timed, spatial)
