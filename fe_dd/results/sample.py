"""The solution at one time, with what a quantity may need to know about its change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.solvers.stage import Stage, StageSolver

_INSTANT = 1e-3  # of a step or a time scale, for the differences that give a rate


@dataclass
class Span:
    """A change of u from the time t on, whose mean rate stands for `Dt(u)`."""

    system: System
    t: float
    dt: float
    start: PETSc.Vec
    change: PETSc.Vec

    @classmethod
    def on(
        cls, system: System, u_at: Callable[[float], PETSc.Vec], t: float, start: float, end: float
    ) -> "Span":
        """Return a short span around t, with the slope of an interpolant from `start` to `end`."""
        dt = _INSTANT * max(t - start, _INSTANT * (end - start))
        dt = min(max(dt, 1e-12 * abs(t)), (end - start) / 4)
        side = -1.0 if t - 2 * dt >= start else 1.0
        u, near, far = (u_at(t + side * steps * dt) for steps in range(3))
        change = side * (2 * (near - u) - 0.5 * (far - u))
        return cls(system, t - dt / 2, dt, u - 0.5 * change, change)

    @classmethod
    def by_equations(cls, solver: StageSolver, u: PETSc.Vec, t: float, scale: float) -> "Span":
        """Return a backward Euler step that is far shorter than the time scale of the equations."""
        system, dt = solver.system, max(_INSTANT * scale, 1e-10 * abs(t))
        t, dofs = system.signals.inside(t, dt)[0], system.boundary.dofs
        (start := u.copy()).array[dofs] = first = system.boundary.values(t).copy()
        (change := system.zeros()).array[dofs] = system.boundary.values(t + dt) - first
        solver.solve(Stage(system, start, t, dt), change)
        return cls(system, t, dt, start, change)

    @cached_property
    def stored(self) -> NDArray:
        """How much more each equation stores at the end of the span."""
        stage = Stage(self.system, self.start, self.t, self.dt, 0.5)
        stage.add_storage(gains := self.system.zeros(), 1.0, self.change)
        return gains.array


@dataclass
class Instant:
    """The solution u at the time t. The span and the tallies are found only if they are needed."""

    system: System
    t: float
    u: PETSc.Vec
    find_span: Callable[[], Span]
    find_tallies: Callable[[], Mapping[Any, Any]] = dict

    @cached_property
    def span(self) -> Span:
        return self.find_span()

    @cached_property
    def tallies(self) -> Mapping[Any, Any]:
        return self.find_tallies()

    @property
    def storing(self) -> NDArray:
        """The rate at which each equation stores."""
        return self.span.stored / self.span.dt

    @cached_property
    def rates(self) -> NDArray:
        """The other terms of each equation, which add up to `storing` unless it is prescribed."""
        self.system.rate(self.u, self.t, rates := self.system.zeros())
        return rates.array
