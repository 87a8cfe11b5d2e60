"""Joins the public `Scheme`, which steps in place, and the `Integrator`, which maps states.

The stepper knows only integrators. `SchemeAdapter` makes one of a user's scheme. `BuiltInScheme`
goes the other way, for a user's method that calls `build` on a built-in one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fe_dd.control.breakpoints import Interval
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.control.times import StopTimes
from fe_dd.control.values import Value
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.monitor import Monitor
from fe_dd.methods.protocol import History, Method, Scheme, StepResult

_SHARED = "order", "nodes", "spaces", "is_trapezoidal", "lacks_multipliers", "widest_gap"


class BuiltIn(ABC):
    """The base of the methods that provide an `Integrator`. Each is a frozen dataclass.

    A subclass may set these class attributes to True.

    Attributes
    ----------
    is_unsplit, is_conservative
        See `Method`.
    has_adjoint
        Whether its steps list their operations for the tape, in `Step.tape`.
    is_adaptive
        Whether it is meant to choose its own steps. Its set-up then does not depend on `dt`, so the
        stepper need not look for a first one, and `compare` runs it under a tolerance.
    """

    @abstractmethod
    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        """Set the method up as `Method.build` does. `rtol` is None for fixed steps."""

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        """Return a scheme of fixed steps, for use inside your own method. See `Method.build`."""
        return BuiltInScheme(system, self.integrator(system, decomposition, dt, None), dt)


def integrator_of(
    method: Method,
    system: System,
    decomposition: Decomposition | None,
    dt: float,
    rtol: float | None,
) -> Integrator:
    """Set any method up for a system."""
    with system.phases("set-up"):
        if isinstance(method, BuiltIn) and type(method).build is BuiltIn.build:
            return method.integrator(system, decomposition, dt, rtol)
        return SchemeAdapter(method, system, decomposition, dt)


class SchemeMemory(Value):
    """The `history` of a scheme whose usual step length was dt."""

    history: History
    dt: float


class SchemeAdapter(Integrator):
    """Steps by a method's `Scheme`.

    The scheme is a cache. It is restored from the state's memory, unless its last step gave that.
    """

    def __init__(
        self, method: Method, system: System, decomposition: Decomposition | None, dt: float
    ) -> None:
        self._build = lambda dt: method.build(system, decomposition, dt)
        self._scheme, self._dt = self._build(dt), dt
        self._held: SchemeMemory | None = None
        vars(self).update({name: getattr(self._scheme, name) for name in _SHARED})
        self.widest_gap *= not self._scheme.follows_data

    @property
    def fields(self) -> Sequence[fd.Function]:  # type: ignore[override]
        return self._scheme.fields

    def step(self, state: State, interval: Interval, tolerance: ErrorNorm | None) -> Step:
        self._resume(state.memory, interval.usual_dt)
        self._held, u = None, state.u.copy()
        self._scheme.look_ahead(interval.stops.horizon)
        result = self._scheme.step(u, interval.t, interval.dt)
        stages, error = result if isinstance(result, StepResult) else StepResult()
        self._held = SchemeMemory(_copied(self._scheme.history()), self._dt)
        return Step(State(interval.end, u, self._held), error, stages=stages)

    def prepare(self, dt: float) -> None:
        if dt == self._dt:
            return
        try:
            if not self._scheme.change_dt(dt):
                self._scheme, self._held = self._build(dt), None
        except FeDDError:
            self._scheme.change_dt(self._dt)
            raise
        self._dt = dt

    def complete(self, state: State) -> PETSc.Vec:
        if type(self._scheme).complete is Scheme.complete:
            return state.u
        self._resume(state.memory, self._dt)
        self._scheme.complete(u := state.u.copy(), state.t)
        return u

    def _resume(self, memory: SchemeMemory | None, dt: float) -> None:
        """Give the scheme this memory, and this usual step length."""
        if memory and memory is not self._held and memory.dt == self._dt != dt:
            self._scheme.restore(_copied(memory.history))
            self._held = memory
        self.prepare(dt)
        if memory is None:
            self._scheme.reset()
        elif memory is not self._held and memory.dt == dt:
            self._scheme.restore(_copied(memory.history))
        elif memory is not self._held:
            self._scheme.carry_on(_copied(memory.history), dt / memory.dt)
        self._held = memory


class BuiltInScheme(Scheme):
    """A built-in method as a `Scheme`, which keeps the memory of its last step.

    It counts any change that the script makes to a coefficient as a jump.
    """

    def __init__(self, system: System, integrator: Integrator, dt: float) -> None:
        self.integrator, self._system, self._dt = integrator, system, dt
        self._monitor = Monitor(system)
        self._edits, self._stops = system.edits, StopTimes(end=math.inf)
        vars(self).update({name: getattr(integrator, name) for name in (*_SHARED, "fields")})
        self._history: History = {}

    def step(self, u: PETSc.Vec, t: float, dt: float) -> StepResult:
        is_edited, self._edits = self._edits != self._system.edits, self._system.edits
        interval = Interval(t, dt, t + dt, self._dt, is_edited, is_edited, stops=self._stops)
        step = self.integrator.step(state := self._state(u, t), interval, None)
        self._monitor.watch(state, interval, step)
        step.state.u.copy(u)
        self._history = {"memory": step.state.memory}
        return StepResult(step.stages, step.error)

    def reset(self) -> None:
        self._history = {}
        self._monitor.reset()

    def history(self) -> History:
        return self._history

    def restore(self, history: History) -> None:
        self._history = history

    def carry_on(self, history: History, growth: float) -> None:
        self._history = history

    def change_dt(self, dt: float) -> bool:
        self.integrator.prepare(dt)
        self._dt = dt
        return True

    def look_ahead(self, t_end: float) -> None:
        self._stops = StopTimes(end=t_end)

    def complete(self, u: PETSc.Vec, t: float) -> None:
        self.integrator.complete(self._state(u, t)).copy(u)

    def _state(self, u: PETSc.Vec, t: float) -> State:
        return replace(self.integrator.init(u.copy(), t), **self._history)


def _copied(value: Any) -> Any:
    """Return a deep copy of a history, whose vectors the scheme may go on to change."""
    if isinstance(value, dict):
        return {name: _copied(one) for name, one in value.items()}
    if isinstance(value, fd.Function):
        return value.copy(deepcopy=True)
    return value.copy() if isinstance(value, PETSc.Vec | list | np.ndarray) else value
