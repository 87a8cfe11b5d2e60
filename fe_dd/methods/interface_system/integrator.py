"""Steps on the broken space, and gives the user one value at each node."""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.discrete.assembly.caching import Derived
from fe_dd.discrete.system import System
from fe_dd.methods.interface_system.broken import BrokenSpace

# Builds the system on the broken space and its integrator in time, for a step length.
Build = Callable[[float], tuple[System, Integrator]]


class BrokenIntegrator(Integrator):
    """Steps the copies of u, with their jumps. u is their mean, weighted by the diagonal of M.

    The memory is the copies as a `Function`, or None while they all equal u.
    """

    lacks_multipliers = True

    def __init__(self, system: System, broken: BrokenSpace, build: Build, dt: float) -> None:
        self._broken, self._build, self.spaces = broken, build, [broken.cellwise]
        self._geometry = system.assembler.inputs.of(system.problem.mesh.coordinates)
        self._set_up(dt)
        self.order, self.widest_gap = self._slabs.order, self._slabs.widest_gap

    def step(self, state: State, interval: Interval, tolerance: ErrorNorm | None) -> Step:
        if self._geometry.version != self._geometry_version:
            self._set_up(interval.usual_dt)
        copies = self._slabs.step(State(state.t, self._copies(state)), interval, tolerance).state.u
        u, weights = state.u.duplicate(), self._weights.at(interval.end)
        u.array[:] = np.bincount(self._broken.origin, weights * copies.array_r)
        return Step(State(interval.end, u, self._broken.function(copies)))

    def prepare(self, dt: float) -> None:
        self._slabs.prepare(dt)

    def complete(self, state: State) -> PETSc.Vec:
        system, copies = self._system, self._copies(state)
        system.stats.details["energy"] = copies.dot(system.mass.at(state.t) * copies)
        return state.u

    def _set_up(self, dt: float) -> None:
        """Build the system on the broken space for the present coordinates of the mesh."""
        self._system, self._slabs = self._build(dt)
        self._weights = Derived([self._system.mass], partial(_shares, self._broken.origin))
        self._geometry_version = self._geometry.version

    def _copies(self, state: State) -> PETSc.Vec:
        if state.memory is not None:
            return self._broken.copies_of(state.memory)
        return self._system.norm.vector(state.u.array_r[self._broken.origin])


def _shares(origin: NDArray, mass: PETSc.Mat) -> NDArray:
    """Return the share of each copy in the mass of its unknown."""
    masses = abs(mass.getDiagonal().array_r)
    masses[np.bincount(origin, masses)[origin] == 0] = 1  # Copies without mass count equally.
    return masses / np.bincount(origin, masses)[origin]
