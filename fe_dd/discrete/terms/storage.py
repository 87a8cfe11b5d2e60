"""Follows the coefficients inside `Dt`, so that the stored quantity is conserved when they jump."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Condition

from fe_dd.control.times import between
from fe_dd.discrete.expressions.factor import Factor
from fe_dd.discrete.system import System
from fe_dd.problem import Problem

Coefficients = tuple[list[NDArray], ...]  # the values of each coefficient inside Dt


def switches_of(problem: Problem) -> list[tuple[Factor, fd.Constant]]:
    """Return each switch inside `Dt` as a function of time, with its flag."""
    clock, found = problem.clock, []
    for test, flag in problem.storage.flags.items():
        value = ufl.conditional(test, 1, 0) if isinstance(test, Condition) else test
        found.append((Factor(ufl.replace(value, {problem.t: clock}), clock), flag))
    return found


class StorageChanges:
    """Measures how changes to the coefficients inside `Dt` alter the stored quantity.

    A switch in time counts as a coefficient, through its flag in `Storage.flags`.
    """

    def __init__(self, system: System) -> None:
        problem, inputs = system.problem, system.assembler.inputs
        self._system = system
        self._switches = switches_of(problem)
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
        """Return the first time in (t, end] at which a switch has another value, or None."""
        if not self._switches or end <= t:
            return None
        times = between(self._system.signals.near(t, end - t).times, t, end)
        changes = [times[switch.on(times) != switch(t)][:1] for switch, _ in self._switches]
        return min(np.concatenate(changes).tolist(), default=None)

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
