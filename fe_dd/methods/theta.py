"""The theta method on the whole domain."""

from dataclasses import dataclass
from typing import ClassVar

from firedrake.petsc import PETSc

from fe_dd.arguments import real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.methods.protocol import History, Scheme
from fe_dd.solvers.choice import SolverChoice
from fe_dd.solvers.constraints import Constraints
from fe_dd.solvers.implicit import UnsplitImplicit
from fe_dd.solvers.newton import Newton, Solve


@dataclass(frozen=True)
class Theta:
    """The unsplit theta method: Crank-Nicolson for 1/2, backward Euler for 1.

        M (u1 - u0) = dt theta (b - A u)(t1) + dt (1 - theta) (b - A u)(t0)

    Parameters
    ----------
    theta
        From 1/2 to 1.
    damping
        The number of start steps that are taken as two backward Euler half steps. Two of them
        keep Crank-Nicolson from ringing after rough initial data.
    """

    theta: float = 0.5
    damping: int = 0

    is_unsplit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        real("theta", self.theta, 0.5, 1)
        whole("damping", self.damping, 0)

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        return _ThetaScheme(system, float(self.theta), self.damping, dt)


class UnsplitSteps:
    """Theta steps of any length on the whole domain."""

    def __init__(
        self, system: System, mass: Cached[PETSc.Mat], choice: SolverChoice | None = None
    ) -> None:
        self._system, self._mass = system, mass
        self._rhs, self._change = system.zeros(), system.zeros()
        self._newton = Newton(system, self._rhs) if system.nonlinear else None
        if self._newton:
            choice = self._newton.inner(choice or system.solver_choice)
        self._implicit = UnsplitImplicit(system, mass, system.jacobian, choice)
        self.blocks = self._implicit.blocks

    def prepare(self, dt: float, theta: float) -> None:
        """Factor ahead of the first step."""
        if not self._newton:
            start = self._system.start
            self._implicit.solver(theta * dt, start + dt, start + theta * dt)

    def step(self, u: PETSc.Vec, t: float, dt: float, theta: float) -> None:
        system, dofs = self._system, self._system.boundary.dofs
        values, size = system.boundary.values(t + dt), u.norm()
        if self._newton:
            self._change.set(0)
        self._change.array[dofs] = values - u.array_r[dofs]
        if self._newton:
            self._solve_nonlinear(self._newton, u, t, dt, theta)
        else:
            system.theta_rate(u, None, t, dt, theta, self._rhs)
            solver = self._implicit.solver(theta * dt, t + dt, t + theta * dt)
            solver.solve(self._rhs, self._change, size)
        u.axpy(1.0, self._change)
        u.array[dofs] = values

    def _solve_nonlinear(
        self, newton: Newton, u: PETSc.Vec, t: float, dt: float, theta: float
    ) -> None:
        system, known, mass = self._system, self._rhs, self._mass.at(t + theta * dt)
        known.set(0)
        if theta < 1:
            system.rate(u, t, known, (1 - theta) * dt)

        def residual(change: PETSc.Vec, out: PETSc.Vec) -> None:
            system.rate(u + change, t + dt, out, -theta * dt)
            out.axpy(-1.0, known)
            mass.multAdd(change, out, out)
            out.array[system.boundary.dofs] = 0

        def factor(change: PETSc.Vec) -> Solve:
            assert system.nonlinear
            system.nonlinear.linearise(u + change)
            return self._implicit.solver(theta * dt, t + dt, t + theta * dt).solve

        newton.solve(residual, factor, self._change, u.norm(), key=theta * dt)

    def damped_step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        """Two backward Euler half steps, which have the matrix of a Crank-Nicolson step."""
        self.step(u, t, dt / 2, 1.0)
        self.halfway = u.copy()
        self.step(u, t + dt / 2, dt / 2, 1.0)


class _ThetaScheme(Scheme):
    def __init__(self, system: System, theta: float, damping: int, dt: float) -> None:
        self._theta, self._damping, self._taken = theta, damping, 0
        self._unsplit = UnsplitSteps(system, system.mass)
        self._constraints = Constraints(system)
        if damping:
            self.nodes = (0.5, 1.0)
            self._unsplit.prepare(dt / 2, 1.0)
        self._unsplit.prepare(dt, theta)
        system.stats.block_sizes = self._unsplit.blocks.sizes.tolist()

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        self.node_values, before = [u], u.copy() if self._damping else u
        if self._taken < self._damping:
            self._unsplit.damped_step(u, t, dt)
            self.node_values = [self._unsplit.halfway, u]
        else:
            if self._theta < 1:
                self._constraints.restore(u, t)
            self._unsplit.step(u, t, dt, self._theta)
            if self._damping:
                self.node_values = [(before + u) / 2, u]
        self._taken += 1

    def reset(self) -> None:
        self._taken = 0
        self._constraints.reset()

    def history(self) -> History:
        return {"taken": min(self._taken, self._damping)}

    def restore(self, history: History) -> None:
        self.reset()
        self._taken = history["taken"]

    def carry_on(self, history: History, growth: float) -> None:
        self.restore(history)
