"""Follows the coefficients inside `Dt`, so that the stored quantity is conserved when they jump."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Condition, Expr

from fe_dd.discrete.expressions.factor import Factor
from fe_dd.discrete.system import System


class Switch:
    """A condition on time alone, or a piecewise constant table of time."""

    def __init__(self, switch: Expr, clock: fd.Constant) -> None:
        is_test = isinstance(switch, Condition)
        self._value = Factor(ufl.conditional(switch, 1, 0) if is_test else switch, clock)

    def __call__(self, t: float) -> float:
        return self._value(t)

    def time(self, before: float, after: float) -> float:
        """Return the time, found by bisection, at which the value differs from that at `before`."""
        value, resolution = self(before), 1e-17 * (after - before)
        while before < (middle := (before + after) / 2) < after and after - before > resolution:
            before, after = (middle, after) if self(middle) == value else (before, middle)
        return after


Coefficients = tuple[list[NDArray], ...]  # the values of each coefficient inside Dt


class StorageChanges:
    """Measures how changes to the coefficients inside `Dt` alter the stored quantity.

    A switch in time counts as a coefficient, through its flag in `Storage.flags`.
    """

    def __init__(self, system: System) -> None:
        problem, inputs = system.problem, system.assembler.inputs
        self._system = system
        self._switches = [
            (Switch(ufl.replace(test, {problem.t: problem.clock}), problem.clock), flag)
            for test, flag in problem.storage.flags.items()
        ]
        self._copies = {inputs.of(one): copy_of(one) for one in problem.storage.coefficients}
        self.at(system.start)

    def at(self, t: float) -> Coefficients:
        """Set the flags for a step from t, and return the values of all the coefficients."""
        for switch, flag in self._switches:
            flag.assign(switch(t))
        if self._switches:
            self._system.assembler.inputs.refresh()
        return tuple(one.values for one in self._copies)

    def next_switch(self, t: float, end: float) -> float | None:
        """Return the first time in (t, end] at which a switch changes, or None.

        Only switches that still differ at `end` are found.
        """
        pending = [switch for switch, _ in self._switches if switch(end) != switch(t)]
        return min((switch.time(t, end) for switch in pending), default=None)

    def lost(self, u: PETSc.Vec, t: float, old: Coefficients) -> PETSc.Vec:
        """Return the stored quantity of u with the old coefficients minus that with the present."""
        for copy, arrays in zip(self._copies.values(), old, strict=True):
            for part, values in zip(copy.subfunctions, arrays, strict=True):
                part.dat.data[...] = values
        assembler = self._system.assembler
        with assembler.counted():
            assembler.write(u, self._state)
            assembler.inputs.clock.assign(t)
            return self._difference(self._system.zeros())

    @cached_property
    def _state(self) -> fd.Function:
        return fd.Function(self._system.assembler.space)

    @cached_property
    def _difference(self) -> Callable[[PETSc.Vec], PETSc.Vec]:
        problem = self._system.problem
        form = problem.lost_storage({one.source: copy for one, copy in self._copies.items()})
        form = ufl.replace(form, {problem.state: self._state})
        return self._system.assembler.vector_assembler(form)


def copy_of(coefficient: fd.Constant | fd.Function) -> fd.Constant | fd.Function:
    """Return an independent copy of a `Constant` or `Function`."""
    if isinstance(coefficient, fd.Function):
        return coefficient.copy(deepcopy=True)
    return fd.Constant(np.reshape(coefficient.values(), coefficient.ufl_shape).copy())
