"""The mass matrix of a Douglas step whose storage is nonlinear or varies in time."""

from dataclasses import replace

from firedrake.petsc import PETSc
from ufl.classes import Form

from fe_dd.discrete.assembly.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.errors import NewtonError
from fe_dd.linalg.parallel import anywhere
from fe_dd.problem.residual import Residual
from fe_dd.solvers.stage import Stage, StageSolver


class LinearisedStorage(Cached[PETSc.Mat]):
    """The diagonal matrix K = H' + M + C at u0 + g, which the stages use as their mass matrix.

    The stages conserve K e, but not the storage itself. `invert` restores conservation: it finds
    the u1 that stores exactly K e more than u0 + g does.
    """

    def __init__(self, system: System) -> None:
        self._system, self.depends_on_time, self.version = system, False, 0
        options = system.options.defaults(ksp_type="gmres", pc_type="jacobi")
        self._solver = StageSolver(replace(system.summand(Residual(Form([]))), options=options))
        with system.problem.values() as u:
            self.linearise(u, system.start)

    def at(self, t: float) -> PETSc.Mat:
        return self._value

    def linearise(self, u: PETSc.Vec, t: float) -> bool:
        """Evaluate K at u, and return whether it is positive. In a saturated soil it is zero."""
        self._keep(self._system.total_mass(u, t), 0, t)
        is_positive = self._value.getDiagonal().array_r[self._system.free] > 0
        return not anywhere(self._system.comm, not is_positive.all())

    def invert(self, stage: Stage, guess: PETSc.Vec, change: PETSc.Vec) -> bool:
        """Turn `change` from g + e into u1 - u0, in place. Return whether such a u1 was found."""
        stage.add_storage(gain := self._value @ (change - guess), 1.0, guess)
        alone = Stage(self._solver.system, stage.start, stage.t, stage.dt, stage.theta, rhs=gain)
        try:
            self._solver.solve(alone, change)
        except NewtonError:
            return False
        return True
