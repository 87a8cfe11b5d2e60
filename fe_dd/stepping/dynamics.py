"""Answers the controller's questions about the equations of a system."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.integrator import State
from fe_dd.discrete.system import System
from fe_dd.methods.rates import decay_rate, time_scale
from fe_dd.output.moments import basis_moments, bounds


class SystemDynamics:
    """The `Dynamics` of a system on the whole mesh."""

    def __init__(self, system: System) -> None:
        self._system = system

    def time_scale(self, state: State) -> float:
        return time_scale(self._system, state.u, state.t)

    def gains(self, state: State, dt: float) -> NDArray:
        return self._system.scaling(state.t, dt).gains

    def decay(self, before: PETSc.Vec, u: PETSc.Vec, interval: Interval, spreads: NDArray) -> float:
        return interval.dt * decay_rate(self._system, before, u, interval.t + interval.dt, spreads)

    def boundary_change(self, u: PETSc.Vec, t: float) -> NDArray:
        boundary, gaps = self._system.boundary, np.zeros(u.local_size)
        gaps[boundary.dofs] = boundary.values(t) - u.array_r[boundary.dofs]
        return gaps

    def rate_sizes(self, u: PETSc.Vec, t: float) -> NDArray:
        system, norm = self._system, self._system.norm
        system.rate(u, t, rate := system.zeros())
        # A Dirichlet unknown gets zero, or NaN if its value is not finite.
        sizes = np.where(system.free, abs(rate.array_r), 0 * self.boundary_change(u, t))
        usual = norm(np.nan_to_num(sizes, posinf=0))
        return np.nan_to_num(sizes / np.where(usual > 0, usual, 1)[norm.fields], nan=np.inf)

    def place(self, sizes: NDArray) -> str:
        system, mine = self._system, (-1.0, 0, list[float]())
        low, high = bounds(system.problem.space)
        centres = basis_moments(system.problem.space)[:, : len(low)] * max(high - low) + low
        if len(sizes):
            index = sizes.argmax()
            mine = sizes[index], system.norm.fields[index], centres[index].tolist()
        _, field, point = max(system.comm.allgather(mine))
        return f"{system.problem.field_names[field]} near ({', '.join(f'{x:.4g}' for x in point)})"
