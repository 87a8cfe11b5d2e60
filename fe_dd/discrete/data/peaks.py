"""Finds what a step has passed over at single nodes: a peak or a pole of a term.

At each node the step is a line from its start to its end, along which t and u change. A peak is
hidden if some part of the term leaves the range that its values and slopes at the two ends suggest.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl import classes as node
from ufl.classes import Expr, Form

from fe_dd.discrete.assembly.assembler import Assembler
from fe_dd.discrete.data.places import Places, Region, field_of, has_place, nodes_for
from fe_dd.discrete.expressions.features import (
    Kind,
    Search,
    dependent,
    features,
    guarded,
    leaves_of,
    scalar,
)
from fe_dd.discrete.expressions.intervals import Interval, IntervalProgram
from fe_dd.discrete.expressions.nodal_program import Program, UnknownOperation
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.parallel import anywhere
from fe_dd.problem import Terms

# The ends of a line, just clear of any jump there, and points beside them for the slopes.
_ENDS = np.array([1e-9, 1e-3, 1 - 1e-3, 1 - 1e-9])
_LOWEST = 1e-3  # a lower peak, relative to the values at the ends, may be round-off
# Nearer to its zero than this share of a line, a quotient such as x / (exp(x) - 1) is round-off.
_NEAREST = 1e-6
# Some methods see a capacity only inside a step, so a peak of it that is nearer to an end than this
# share of the step must be resolved too.
_BEYOND = 0.25


class Passed(NamedTuple):
    """For each node or unknown, the share of the step up to a hidden peak or pole, or else 1."""

    shares: NDArray
    is_pole: NDArray


class Line(NamedTuple):
    """The times and the values of u at the start and at the end of a step."""

    times: tuple[float, float]
    states: tuple[PETSc.Vec, PETSc.Vec] | tuple[None, None] = (None, None)


class NodeWatch:
    """Watches some features of one expression, at the nodes of one space. Collective."""

    def __init__(self, whole: Expr, searches: list[Search], places: Places) -> None:
        self._whole, self.searches, self.places = whole, searches, places
        self._clock = searches[0].leaves[0]

    def of(self, kinds: tuple[Kind, ...]) -> list[Search]:
        return [one for one in self.searches if not kinds or one.kind in kinds]

    def passed(self, line: Line, kinds: tuple[Kind, ...] = (), most: int = 0) -> Passed | None:
        """Return what the line passes over, or None if nothing on any rank comes near a feature.

        Only the features of the given `kinds` count, and only about `most` nodes, if those are set.
        """
        ends = _Ends(self.places, self._clock, line)
        searches = self.of(kinds)
        is_open = np.zeros(self.places.space.dof_dset.size, bool)
        some = slice(None, None, 1 + len(is_open) // most**2 if most else 1)
        for one in searches:
            is_open[some] |= one.is_open(ends.whole(one.leaves, some))[0]
        if not anywhere(self.places.space.comm, is_open.any()):
            return None
        (nodes,) = np.nonzero(is_open & self.places.is_used)
        nodes = nodes[:: 1 + len(nodes) // most] if most else nodes
        leaves, values, bounds = self._programs

        def parts(shares: NDArray, at: NDArray) -> NDArray:
            found = values(*(low for low, _ in ends.box(leaves, shares, shares, at)))
            return np.array(np.broadcast_arrays(*found, shares + 0 * at)[:-1])

        first, second, third, last = parts(_ENDS[:, None], nodes).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            room = (abs(second - first) + abs(last - third)) / _ENDS[1]
            # A steep slope at the foot of a peak does not show the peak to the method.
            room = np.minimum(room, abs(first) + abs(last))
            room += _LOWEST * np.maximum(abs(first), abs(last))
            low, high = np.minimum(first, last) - room, np.maximum(first, last) + room
        is_clear = np.ones(len(nodes), bool)
        for row, (a, b) in enumerate(bounds(*ends.box(leaves, _ENDS[0], _ENDS[-1], nodes))):
            is_clear &= (a >= low[row]) & (b <= high[row])
        nodes, low, high = nodes[~is_clear], low[:, ~is_clear], high[:, ~is_clear]
        passed = Passed(np.ones(len(is_open)), np.zeros(len(is_open), bool))
        tops = []
        for one in searches if len(nodes) else ():
            finest = _NEAREST if one.kind is Kind.POLE else 1e-12
            with suppress(UnknownOperation):
                found = one.along(partial(ends.box, one.leaves), _ENDS[[0, -1]], nodes, finest)
                columns, inside = nodes.searchsorted(found.places), parts(*found[:2])
                with np.errstate(all="ignore"):
                    excess = np.maximum(inside - high[:, columns], low[:, columns] - inside)
                tops.append((excess, found.points, found.places))
                if one.kind is Kind.POLE:
                    shares = _summits(*tops.pop(), len(is_open))
                    passed.is_pole[found.broken] |= shares[found.broken] < 1
                    np.minimum(passed.shares, shares, out=passed.shares)
        if tops:  # Together, the two switches of a square pulse give its middle.
            excess, points, places = map(np.hstack, zip(*tops, strict=True))
            shares = _summits(excess, points, places, len(is_open))
            np.minimum(passed.shares, shares, out=passed.shares)
        return passed

    @cached_property
    def _programs(self) -> tuple[list[Expr], Program, IntervalProgram]:
        """The leaves, the values and the bounds of the parts in which a peak may show.

        A sum may mask the peak of an operand. A product does not, but it may remove its pole.
        """
        whole = self._whole
        above = dependent([whole], (one.feature.owner for one in self.searches))
        parts = [whole]
        for part, _ in guarded([whole], above.__contains__):
            is_factor = isinstance(part, node.Product | node.Division | node.Power | node.Condition)
            parts += [part] * (not is_factor) + [*part.ufl_operands] * isinstance(part, node.Sum)
        parts = [one for one in dict.fromkeys(parts) if one in above]
        leaves = [self._clock, *leaves_of([whole])]
        return leaves, Program(parts, leaves), IntervalProgram(parts, leaves)


class _Ends(dict[Expr, tuple]):
    """The values of each leaf at the two ends of a line."""

    def __init__(self, places: Places, clock: Expr, line: Line) -> None:
        super().__init__({clock: tuple(map(np.float64, line.times))})
        self._places, self._states = places, line.states

    def __missing__(self, leaf: Expr) -> tuple:
        is_field = field_of(leaf) is not None
        if is_field and self._states[0] is not None:
            ends = tuple(self._places.values(leaf, u) for u in self._states)
        elif has_place(leaf) and not is_field:
            ends = (self._places.values(leaf),) * 2
        else:  # Any number will do for a factor such as the test function.
            ends = (np.array(1 + len(self) ** 0.5 % 1),) * 2
        return self.setdefault(leaf, ends)

    def whole(self, leaves: list[Expr], some: slice) -> list[Interval]:
        hulls = [_hull(*self[one]) for one in leaves]
        return [(a[some], b[some]) if a.ndim and some.step > 1 else (a, b) for a, b in hulls]

    def box(self, leaves: list[Expr], low: NDArray, high: NDArray, at: NDArray) -> list[Interval]:
        """Return the intervals of the leaves between two shares of the line, at some nodes."""
        found = []
        for first, last in map(self.__getitem__, leaves):
            a, b = (one[at] if one.ndim else one for one in (first, last))
            found.append((a, a) if first is last else _hull(a + low * (b - a), a + high * (b - a)))
        return found


def _hull(a: NDArray, b: NDArray) -> Interval:
    return (a, a) if a is b else (np.minimum(a, b), np.maximum(a, b))


def _summits(excess: NDArray, points: NDArray, places: NDArray, size: int) -> NDArray:
    """Return, for each place, the mean of the points at which a part has most of its excess."""
    tops, excess = np.zeros((size, len(excess))), np.where(excess > 0, excess, 0).T
    np.maximum.at(tops, places, excess)
    is_top = ((excess > 0) & (excess >= tops[places] / 2)).any(axis=1)
    sums, counts = (np.bincount(places[is_top], one, size) for one in (points[is_top], None))
    return np.divide(sums, counts, np.ones(size), where=counts > 0)


def watches(
    assembler: Assembler, whole: Expr, region: Region, wanted: Callable[[Search], bool]
) -> list[NodeWatch]:
    """Return the watches for the `wanted` features of a scalar expression in components.

    Raise `UnknownOperation` if one of them cannot be enclosed.
    """
    problem, groups = assembler.problem, defaultdict(list)
    for feature in features([whole], (problem.clock, problem.state)):
        leaves = leaves_of([feature.argument])
        if leaves and all(map(has_place, leaves)) and wanted(one := Search(feature, problem.clock)):
            groups[nodes_for(leaves, region)].append(one)
    return [
        NodeWatch(whole, some, Places(assembler, space, region)) for space, some in groups.items()
    ]


def by_measure(forms: list[Form], variable: Expr) -> list[tuple[Expr, Region]]:
    """Return the sum of the integrands on each measure, if it has a feature of the variable."""
    groups = defaultdict(list)
    for one in (one for form in forms for one in form.integrals()):
        found = features([one.integrand()], [variable])
        if any(leaves_of([scalar(feature.argument)]) for feature in found):
            groups[one.ufl_domain(), one.integral_type(), str(one.subdomain_id())].append(one)
    return [(scalar(sum(one.integrand() for one in some)), some[0]) for some in groups.values()]


class Peaks:
    """The peaks and poles of the terms in u. The stored quantity H rises, so it has only poles."""

    def __init__(self, assembler: Assembler, terms: Terms) -> None:
        self._assembler, self._terms = assembler, terms

    def has(self, kinds: tuple[Kind, ...]) -> bool:
        """Return whether there are features of these kinds, or of any kind if none is named."""
        return any(watch.of(kinds) for watch in self._watches)

    def passed(self, line: Line, kinds: tuple[Kind, ...] = ()) -> Passed | None:
        """Return what a line passes over, for each unknown, or None if nothing. Collective."""
        norm, total = self._assembler.norm, None
        for watch in self._watches:
            is_wide = watch in self._of_capacity and kinds != (Kind.POLE,)
            if not (found := _widely(watch, line) if is_wide else watch.passed(line, kinds)):
                continue
            size = len(norm.fields)
            total = total or Passed(np.ones(size), np.zeros(size, bool))
            for leaf in dict.fromkeys(leaf for one in watch.searches for leaf in one.leaves):
                if (field := field_of(leaf)) is None:
                    continue
                shares, is_pole, member = *found, norm.members[field]
                if not watch.places.holds(leaf):
                    shares = norm.comm.allreduce(shares.min(initial=1), min)
                    is_pole = np.array(anywhere(norm.comm, is_pole.any()))
                total.shares[member] = np.minimum(total.shares[member], shares)
                total.is_pole[member] |= is_pole
        return total if total and anywhere(norm.comm, (total.shares < 1).any()) else None

    def may_pass(self, line: Line, norm: Norm, kinds: tuple[Kind, ...]) -> bool:
        """Return False if a line in any layout, such as a patch's, is sure to pass over nothing."""
        is_open = False
        for watch in self._watches:
            for one in watch.of(kinds):
                (_, leaf, *others), times = one.leaves, line.times
                if others or not watch.places.holds(leaf):
                    return True
                ends = (u.array_r[norm.members[field_of(leaf) or 0]] for u in line.states)  # type: ignore[union-attr]
                is_open |= bool(one.is_open([_hull(*np.array(times)), _hull(*ends)])[0].any())
        return anywhere(norm.comm, is_open)

    @cached_property
    def _watches(self) -> list[NodeWatch]:
        terms = self._terms
        poles = self._of([terms.stored], {Kind.POLE}) + self._of([terms.capacity], {Kind.POLE})
        return [*self._of([terms.nonlinear], {*Kind}), *poles, *self._of_capacity]

    @cached_property
    def _of_capacity(self) -> list[NodeWatch]:
        return self._of([self._terms.capacity], {*Kind} - {Kind.POLE})

    def _of(self, forms: list[Form], kinds: set[Kind]) -> list[NodeWatch]:
        assembler, found = self._assembler, []

        def is_of_u(one: Search) -> bool:
            return one.kind in kinds and any(field_of(leaf) is not None for leaf in one.leaves)

        for whole, region in by_measure(forms, assembler.problem.state):
            with suppress(UnknownOperation):
                IntervalProgram([whole], [assembler.problem.clock, *leaves_of([whole])])
                found += watches(assembler, whole, region, is_of_u)
        return found


def _widely(watch: NodeWatch, line: Line) -> Passed | None:
    """Return what a line passes over or ends close to, with shares that keep clear of it."""
    start, end = line.states
    assert start is not None and end is not None
    beyond = _BEYOND * (end - start)
    if found := watch.passed(Line(line.times, (start - beyond, end + beyond))):
        shares = ((1 + 2 * _BEYOND) * found.shares - _BEYOND).clip(_BEYOND) / (1 + 2 * _BEYOND)
        return found._replace(shares=np.where(found.shares < 1, shares, 1))
    return None
