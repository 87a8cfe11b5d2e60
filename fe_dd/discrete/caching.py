"""Computes things again only when what they depend on has changed."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr, Form

from fe_dd.linalg.parallel import reduced
from fe_dd.problem import Problem
from fe_dd.problem.symbolic import terminals

T = TypeVar("T")


class Input:
    """A `Constant` or `Function` of the user's, with a copy of its last values.

    Values are compared because version counters miss writes through an array that the user kept,
    and count writes that change nothing.
    """

    def __init__(self, source: fd.Constant | fd.Function) -> None:
        self.source, self.version = source, 0
        self._seen = [array.copy() for array in self._arrays()]

    def _arrays(self) -> list[NDArray]:
        return [part.dat.data_ro for part in self.source.subfunctions]

    def has_changed(self) -> bool:
        return not all(map(np.array_equal, self._seen, self._arrays()))

    def accept(self) -> None:
        self._seen = [array.copy() for array in self._arrays()]
        self.version += 1


class Inputs:
    """Everything that the user may change between steps."""

    def __init__(self, problem: Problem) -> None:
        self.clock, self._problem = problem.clock, problem
        self._watched: dict[int, Input] = {}
        self.edits = 0

    def watch(self, items: Iterable[Expr | Form]) -> list[Input]:
        found = set().union(*map(terminals, items), {self._problem.mesh.coordinates})
        sources = [source for source in found if isinstance(source, fd.Constant | fd.Function)]
        # All ranks must list their inputs in one order, and a set has none.
        sources.sort(key=lambda source: (isinstance(source, fd.Constant), source.count()))
        return [self.of(source) for source in sources if source is not self.clock]

    def of(self, source: fd.Constant | fd.Function) -> Input:
        if id(source) not in self._watched:
            self._watched[id(source)] = Input(source)
        return self._watched[id(source)]

    def refresh(self) -> None:
        """Look for changes that the user has made. Collective."""
        ours = id(self._problem.state), id(self._problem.anchor)
        inputs = [one for key, one in self._watched.items() if key not in ours]
        changed = reduced(self._problem.mesh.comm, [int(one.has_changed()) for one in inputs])
        for index in np.flatnonzero(changed):
            inputs[index].accept()
        self.edits += bool(changed.any())


class Cached(Generic[T]):
    """A value computed from UFL, kept until the time or an input that appears in it changes."""

    def __init__(self, inputs: Inputs, items: list[Expr | Form], compute: Callable[[], T]) -> None:
        self._clock, self._inputs, self._compute = inputs.clock, inputs.watch(items), compute
        self.depends_on_time = any(inputs.clock in terminals(item) for item in items)
        self.version = 0
        self._stamp: tuple[int, float] | None = None
        self._value: T

    def at(self, t: float) -> T:
        edits = sum(one.version for one in self._inputs)
        t = t if self.depends_on_time else 0.0
        # The end of one step and the start of the next differ by round-off.
        if not (self._stamp and self._stamp[0] == edits and same_time(self._stamp[1], t)):
            self._clock.assign(t)
            self._value = self._compute()
            self._stamp = edits, t
            self.version += 1
        return self._value


class Derived(Cached[T]):
    """A value computed from other cached values."""

    def __init__(self, sources: list[Cached[Any]], compute: Callable[..., T]) -> None:
        self._sources, self._derive = sources, compute
        self.depends_on_time = any(source.depends_on_time for source in sources)
        self.version = 0
        self._versions: list[int] | None = None

    def at(self, t: float) -> T:
        values = [source.at(t) for source in self._sources]
        if self._versions != (versions := [source.version for source in self._sources]):
            self._value, self._versions = self._derive(*values), versions
            self.version += 1
        return self._value


def same_time(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=4e-15)
