"""The implicit part of a step."""

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.methods.explicit_flux.condensed import CondensedImplicit
from fe_dd.methods.explicit_flux.layout import Layout
from fe_dd.solvers.newton import Newton, Solve


class SubdomainSteps:
    """Solves M (u - known) = shift (b - A u - N(u)) inside all subdomains at once."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._system = system = layout.system
        self._implicit = CondensedImplicit(layout, system.jacobian)
        self.transport = self._implicit
        if layout.form.transport is not system.jacobian:
            self.transport = CondensedImplicit(layout, layout.form.transport)
        self._work, self._given = system.zeros(), np.flatnonzero(layout.block_of < 0)
        self._newton = Newton(system, self._work) if system.nonlinear else None
        self._lacks_fluxes = False

    def prepare(self, shift: float, t: float) -> None:
        """Factor ahead of the first step."""
        if self._newton:
            self._system.stats.block_sizes = self.layout.scalar_blocks.sizes.tolist()
        else:
            self._implicit.solver(shift, t)

    def solve(
        self, u: PETSc.Vec, known: PETSc.Vec, shift: float, t: float, needs_fluxes: bool
    ) -> None:
        """u holds the fluxes on interfaces and boundaries. `known` may be u itself."""
        if self._newton:
            self._solve_nonlinear(self._newton, u, known.copy(), shift, t)
            return
        system, solver = self._system, self._implicit.condensed(shift, t)
        if solver.can_skip_fluxes and not needs_fluxes:
            solver.solve_scalars(known, shift, t, u)
            self._lacks_fluxes = True
            return
        system.mass.at(t).mult(known, self._work)
        system.load.add_to(self._work, [(shift, t)])
        solver.solve(self._work, u)
        self._lacks_fluxes = False

    def complete(self, u: PETSc.Vec, t: float) -> None:
        """The two-point fluxes inside the subdomains, if `solve` has left them out."""
        if not self._lacks_fluxes:
            return
        system, layout = self._system, self.layout
        inner = layout.form.is_flux & (layout.block_of >= 0)
        u.array[inner] = 0
        system.rate(u, t, self._work)
        diagonal = system.operator.at(t).getDiagonal().array_r
        np.divide(self._work.array_r, diagonal, out=u.array, where=inner)

    def _solve_nonlinear(
        self, newton: Newton, u: PETSc.Vec, known: PETSc.Vec, shift: float, t: float
    ) -> None:
        system, mass = self._system, self._system.mass.at(t)

        def residual(x: PETSc.Vec, out: PETSc.Vec) -> None:
            system.rate(x, t, out, -shift)
            self._work.waxpy(-1.0, known, x)
            mass.multAdd(self._work, out, out)
            out.array[self._given] = 0

        def factor(x: PETSc.Vec) -> Solve:
            assert system.nonlinear
            system.nonlinear.linearise(x)
            return self._implicit.solver(shift, t).solve

        newton.solve(residual, factor, u, 0.0, key=shift)
