"""The factored matrix of a Douglas step."""

from firedrake.petsc import PETSc
from ufl.classes import Form

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.solvers.implicit import Implicit


class Stages:
    """M + theta dt A, approximated by (M + theta dt A_1) M^-1 ... M^-1 (M + theta dt A_m)."""

    def __init__(
        self, system: System, mass: Cached[PETSc.Mat], forms: list[Form], theta: float, dt: float
    ) -> None:
        self.system, self.mass, self.theta = system, mass, theta
        self._stages = [Implicit(system, mass, system.assembler.matrix(form)) for form in forms]
        self._rhs, self._mass_version = system.zeros(), 0
        for stage in self._stages:
            stage.solver(theta * dt, system.start + dt, system.start + theta * dt)

    @property
    def block_sizes(self) -> list[list[int]]:
        """The unknowns in each block of each stage that has any."""
        return [stage.blocks.sizes.tolist() for stage in self._stages if len(stage.blocks.sizes)]

    def mass_diagonal(self, t: float, dt: float) -> PETSc.Vec:
        mass = self.mass.at(t + self.theta * dt)
        if self._mass_version != self.mass.version:
            self._mass_version, self._diagonal = self.mass.version, mass.getDiagonal()
        return self._diagonal

    def correct(
        self, change: PETSc.Vec, guess: PETSc.Vec | None, t: float, dt: float, size: float = 0.0
    ) -> None:
        """Turn g + e_0 into g + e_m, in place. `size` is the norm of u."""
        mass, shift = self.mass_diagonal(t, dt), self.theta * dt
        if guess is not None:
            change.axpy(-1.0, guess)
        for stage in self._stages:
            self._rhs.pointwiseMult(mass, change)
            stage.solver(shift, t + dt, t + shift).solve(self._rhs, change, size)
        if guess is not None:
            change.axpy(1.0, guess)
