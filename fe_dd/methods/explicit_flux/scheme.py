"""One step of the explicit-flux decomposition."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.methods.explicit_flux.average import Average
from fe_dd.methods.explicit_flux.flux_memory import FluxMemory
from fe_dd.methods.explicit_flux.instability import InstabilityCheck
from fe_dd.methods.explicit_flux.interfaces import Interfaces
from fe_dd.methods.explicit_flux.levels import TimeLevels
from fe_dd.methods.explicit_flux.subdomain_steps import SubdomainSteps
from fe_dd.methods.protocol import History, Scheme


class ExplicitFluxScheme(Scheme):
    """With q the flux, p the scalar and Q the flux on the interfaces, a step is::

        Q1 = B(u0)                                          explicit, from the last level
        K^-1 q1 + grad p1 = g,   q1 . n = Q1                implicit, in each subdomain
        c (p1 - p0) / dt + div q1 + reaction(p1) = f

    Both sides of a facet see the same Q1, so no mass is lost. B is `Average` or `Correction`.
    With `time_order=2`, the time derivative is the two-step backward difference, and the average
    is taken of the extrapolated state 2 u0 - u_(-1).
    """

    def __init__(
        self, interfaces: Interfaces, steps: SubdomainSteps, time_order: int, dt: float
    ) -> None:
        self._interfaces, self._steps = interfaces, steps
        self._system = system = steps.layout.system
        self._levels, self.order = TimeLevels(system, time_order), time_order
        self._memory = FluxMemory(steps.layout, time_order)
        self._instability = InstabilityCheck(steps.layout)
        self.change_dt(dt)
        steps.prepare(dt, system.start + dt)

    def change_dt(self, dt: float) -> bool:
        self._steps.transport.cache.expire()
        self._interfaces.change_dt(dt)
        with self._system.problem.values() as u:
            self._interfaces.rule(u, self._system.start + dt)
        self._usual_dt, gap = dt, self._levels.gap
        self.reset()
        if self._system.options.rtol:
            # Keep the earlier time level, since a backward Euler start has only first order.
            self._levels.gap = gap
        return True

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        if self._system.jumps.within(t, dt) is not None:
            # Drop the earlier time level, which would carry half a step of the old data along.
            self._levels.gap = 0.0
        known, extrapolated, shift = self._levels.advance(u, dt)
        rule, memory, end = self._interfaces.rule(extrapolated, t + dt), self._memory, t + dt

        def solve_subdomains(flux: NDArray) -> None:
            u.array[self._steps.layout.interface] = flux
            u.array[self._system.boundary.dofs] = self._system.boundary.values(end)
            self._steps.solve(u, known, shift, end, needs_fluxes=not isinstance(rule, Average))
            self._instability.check(flux, u, end, dt)

        if isinstance(rule, Average):
            memory.forget()
            solve_subdomains(rule.flux(extrapolated, end))
        elif memory.must_start(rule):
            known = known.copy()
            memory.start(rule, u, end, solve_subdomains)
        else:
            solve_subdomains(memory.corrected(rule, u, end, dt / self._usual_dt))

    def complete(self, u: PETSc.Vec, t: float) -> None:
        self._steps.complete(u, t)

    def carried(self, error: NDArray, u: PETSc.Vec, t: float) -> NDArray:
        """Return the part of an error in u that later steps inherit.

        They inherit only the scalars. So an error in the flux lasts only as far as it follows from
        theirs, and the rest is the lag of the interface flux.
        """
        pair = u.copy(), u - self._system.norm.vector(error)
        for one in pair:
            self._memory.flux_equations.restore(one, t)
        return np.minimum(abs(error), abs(pair[0].array_r - pair[1].array_r))

    def reset(self) -> None:
        self._levels.gap = 0.0
        self._memory.forget()
        self._instability.reset()

    def history(self) -> History:
        return self._memory.history() | self._levels.history()

    def restore(self, history: History) -> None:
        self.reset()
        self._memory.restore(history)
        self._levels.restore(history)

    def carry_on(self, history: History, growth: float) -> None:
        """Take over the earlier time level, but not the flux memory, which depends on dt."""
        self._levels.restore(history)
