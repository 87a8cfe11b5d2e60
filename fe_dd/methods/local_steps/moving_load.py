"""Bounds a load that moves through space, so that no step can pass over it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_indices
from ufl.classes import Expr, Form, Grad, Indexed

from fe_dd.discrete.intervals import ANYTHING, Interval, IntervalProgram, is_bounded
from fe_dd.discrete.signals import Window
from fe_dd.discrete.system import System
from fe_dd.linalg.sparse import fetch
from fe_dd.methods.local_steps.clusters import Clusters
from fe_dd.methods.local_steps.path import PARTS, Path
from fe_dd.problem.symbolic import is_uniform, parts_of, terminals

_KINK, _UNSEEN = 0.25, 0.5  # of the peak
Extremes = tuple[NDArray, NDArray]  # the least and the greatest value of each field


def can_be_bounded(form: Form, fields: int) -> bool:
    if form.empty():
        return True
    (test,) = form.arguments()
    has_gradient = any(test in terminals(one) for one in parts_of(form, Grad))
    return not has_gradient and np.prod(test.ufl_shape) == fields


class MovingLoad:
    """The factor on each test function, over a cluster of unknowns and a part of a step.

    Where it has u in it, that may take any value between the extremes of its field.
    """

    def __init__(self, system: System, form: Form, clusters: Clusters) -> None:
        (test,), self.system, self.clusters = form.arguments(), system, clusters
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
        fields = {one: _field_of(one, system.problem.state) for one in spatial}
        self._fields = {one: field for one, field in fields.items() if field is not None}
        others = [one for one in spatial if one not in self._fields]
        self.path = Path(list(timed), system)
        self._program = IntervalProgram(factors, [*timed, *self._fields, *others])
        self.ranges = [clusters.ranges(one) for one in others]

    def bounds(self, signals: list[Interval], u: Extremes, ranges: list[Interval]) -> list[Any]:
        """For each integral and field."""
        states = [(u[0][field], u[1][field]) for field in self._fields.values()]
        return self._program(*signals, *states, *ranges)


class View(NamedTuple):
    """Of a step, for each unknown.

    Attributes
    ----------
    total
        A bound on the integral of the load.
    is_fast
        Whether the load is far from smooth in time.
    """

    total: NDArray
    is_fast: NDArray


class Watch:
    """A `MovingLoad` at some global unknowns. The calls are collective."""

    def __init__(self, load: MovingLoad, dofs: NDArray, fields: NDArray) -> None:
        self._load, self._dofs, self._fields, self._edits = load, dofs, fields, -1

    def look(self, t: float, dt: float, u: Extremes, window: Window | None) -> View:
        """At a long step."""
        if window and self._load.path.is_rough(t, dt, window):
            shares, signals = self._load.path.bounds(t, dt, window)
            low, high = self._bounds(signals, u, len(shares))
            total = self._summed(np.maximum(-low, high) @ shares)
            return View(dt * total, total > 0)
        sizes, is_unseen = self._sampled(t, dt, u)
        with np.errstate(invalid="ignore"):
            is_smooth = abs(np.diff(sizes, 2, axis=0)).max(axis=0) <= _KINK * sizes.max(axis=0)
        return View(dt * self._summed(sizes.mean(axis=0)), self._summed(is_unseen | ~is_smooth) > 0)

    def missed(self, t: float, dt: float, u: Extremes) -> NDArray | float:
        """A bound on the integral of a peak between the nodes of a plain step."""
        sizes, is_unseen = self._sampled(t, dt, u)
        means = np.where(is_unseen, sizes.mean(axis=0), 0)
        return dt * self._summed(np.where(np.isfinite(means), means, 0)) if means.any() else 0.0

    def _sampled(self, t: float, dt: float, u: Extremes) -> tuple[NDArray, NDArray]:
        """The size in each part of the step, and whether the nodes miss the largest."""
        bounds = self._bounds(self._load.path.samples(t, dt), u, PARTS + 3)
        low, high = np.ascontiguousarray(np.moveaxis(bounds, -1, 1))
        with np.errstate(invalid="ignore"):
            sizes = np.maximum(-low[:PARTS], high[:PARTS])
            unseen = np.maximum(_beyond_nodes(high), _beyond_nodes(-low))
            return sizes, unseen > _UNSEEN * sizes.max(axis=0)

    def _bounds(self, signals: list[Interval], u: Extremes, columns: int) -> NDArray:
        """Low and high, by integral and field, by cluster and by column."""
        self._refresh()
        found = self._load.bounds(signals, u, self._ranges)
        bounds = np.empty((2, len(found), len(self._clusters[0]), columns))
        for row, interval in enumerate(found):
            bounds[0, row], bounds[1, row] = interval
        return bounds

    def _summed(self, values: NDArray) -> NDArray:
        """From the factors on the clusters to the rows of the load. NaN counts as infinite."""
        rows = np.where(np.isnan(values), np.inf, values).reshape(len(self._weights), -1)
        rows = rows.take(self._clusters[1], axis=1)
        products = np.multiply(self._weights, rows, np.zeros(rows.shape), where=self._weights > 0)
        return products.sum(axis=0)

    @cached_property
    def _clusters(self) -> tuple[NDArray, NDArray]:
        """Those of the unknowns, and the place of each unknown among their fields."""
        numbers = fetch(self._load.clusters.of_unknown, self._dofs, self._load.system.comm)
        is_used = np.bincount(numbers) > 0
        (clusters,), places = np.nonzero(is_used), np.cumsum(is_used)[numbers] - 1
        return clusters, self._fields.astype(np.intp) * len(clusters) + places

    def _refresh(self) -> None:
        load, comm = self._load, self._load.system.comm
        if self._edits == load.system.edits:
            return
        self._edits, clusters = load.system.edits, self._clusters[0]
        self._weights = np.array(
            [abs(fetch(one.at(0.0).array_r, self._dofs, comm)) for one in load.weights]
        )
        self._ranges: list[Any] = [
            tuple(np.hsplit(fetch(one.at(0.0), clusters, comm), 2)) if one else ANYTHING
            for one in load.ranges
        ]


def _beyond_nodes(values: NDArray) -> NDArray:
    return values[:PARTS].max(axis=0) - values[PARTS:].max(axis=0)


def _field_of(leaf: Expr, state: Expr) -> int | None:
    source, index = leaf.ufl_operands if isinstance(leaf, Indexed) else (leaf, ())
    if source is not state:
        return None
    return int(np.ravel_multi_index([int(i) for i in index], state.ufl_shape)) if index else 0


def _find_leaves(part: Expr, timed: dict[Expr, None], spatial: dict[Expr, None]) -> None:
    """The largest parts that are the same everywhere, and those in space that have no rule."""
    fields = ufl.classes.Coefficient | ufl.classes.GeometricQuantity
    if not any(isinstance(one, fields) and not is_uniform(one) for one in terminals(part)):
        timed[part] = None
    elif not is_bounded(part):
        spatial[part] = None
    else:
        for operand in part.ufl_operands[: 1 if isinstance(part, ufl.classes.Variable) else None]:
            _find_leaves(operand, timed, spatial)
