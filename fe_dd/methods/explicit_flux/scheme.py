"""The step."""

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.methods.explicit_flux.average import Average
from fe_dd.methods.explicit_flux.correction import Correction
from fe_dd.methods.explicit_flux.divergence import DivergenceCheck
from fe_dd.methods.explicit_flux.interfaces import Interfaces
from fe_dd.methods.explicit_flux.levels import TimeLevels
from fe_dd.methods.explicit_flux.subdomain_steps import SubdomainSteps
from fe_dd.methods.protocol import History, Scheme
from fe_dd.operators.constraints import Constraints
from fe_dd.operators.solver_choice import SolverChoice
from fe_dd.parallel import anywhere

_START_SWEEPS = 8
_SUDDEN = 1.5  # an old flux is no guess after the resistance has changed by this factor
_MASS_SOLVER = {"ksp_type": "gmres", "ksp_rtol": 1e-14}


class ExplicitFluxScheme(Scheme):
    """With q the flux, p the scalar and Q the flux on the interfaces:

        Q1 = B(u0)                                          explicit, from the last level
        K^-1 q1 + grad p1 = g,   q1 . n = Q1                implicit, in each subdomain
        c (p1 - p0) / dt + div q1 + reaction(p1) = f

    Both sides of a facet see the same Q1, so no mass is lost. B is `Average` or `Correction`.
    `time_order=2` has the two-step backward difference, and averages 2 u0 - u_(-1).
    """

    def __init__(
        self, interfaces: Interfaces, steps: SubdomainSteps, time_order: int, dt: float
    ) -> None:
        self._interfaces, self._steps, self._usual_dt = interfaces, steps, dt
        self._system = system = steps.layout.system
        self._interface = steps.layout.interface
        self._levels = TimeLevels(system, time_order)
        self._divergence = DivergenceCheck(steps.layout)
        choice = SolverChoice(system.solver_choice.dimension, _MASS_SOLVER)
        self._flux_equations = Constraints(system.replaced(solver_choice=choice))
        self._resistance = np.zeros(len(self._interface))  # of the last step, or 0 at a start
        with system.problem.u.dat.vec_ro as u:
            interfaces.rule(u, system.start + dt)
        steps.prepare(dt, system.start + dt)

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        boundary, end = self._system.boundary, t + dt
        known, ahead, shift = self._levels.advance(u, dt)
        rule = self._interfaces.rule(ahead, end)
        if isinstance(rule, Average):
            flux = rule.flux(ahead, end)
            u.array[self._interface] = flux
            u.array[boundary.dofs] = boundary.values(end)
            self._steps.solve(u, known, shift, end, needs_fluxes=False)
            self._resistance[:] = 0
        else:
            sweeps = 1
            if self._must_start(rule):
                # The correction needs a flux to correct, and rough data give a poor one.
                sweeps, known = _START_SWEEPS, known.copy()
                self._flux_equations.reset()
                self._flux_equations.restore(u, end)
            for _ in range(sweeps):
                flux = rule.flux(u, end, dt / self._usual_dt)
                u.array[self._interface] = flux
                u.array[boundary.dofs] = boundary.values(end)
                self._steps.solve(u, known, shift, end, needs_fluxes=True)
        self._divergence.require(flux, u, end, dt)

    def complete(self, u: PETSc.Vec, t: float) -> None:
        self._steps.complete(u, t)

    def reset(self) -> None:
        self._levels.gap = 0.0
        self._resistance[:] = 0
        self._divergence.reset()

    def history(self) -> History:
        resistance = self._system.zeros()
        resistance.array[self._interface] = self._resistance
        return {"resistance": resistance, **self._levels.history()}

    def restore(self, history: History) -> None:
        self.reset()
        self._resistance[:] = history["resistance"].array_r[self._interface]
        self._levels.restore(history)

    def _must_start(self, rule: Correction) -> bool:
        ratio = self._resistance / rule.resistance
        self._resistance[:] = rule.resistance
        return anywhere(self._system.comm, ((ratio > _SUDDEN) | (ratio < 1 / _SUDDEN)).any())
