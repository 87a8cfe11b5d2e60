"""The theta method on the whole domain."""

from dataclasses import dataclass
from typing import ClassVar

from firedrake.petsc import PETSc

from fe_dd.arguments import real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.methods.protocol import History, Scheme, StepResult
from fe_dd.solvers.constraints import Constraints
from fe_dd.solvers.implicit import Unsplit
from fe_dd.solvers.stage import StageSolver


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


def damped_step(solver: StageSolver, u: PETSc.Vec, t: float, dt: float) -> PETSc.Vec:
    """Two backward Euler half steps, which have Crank-Nicolson's matrix. Returns u between them."""
    solver.step(u, t, dt / 2)
    halfway = u.copy()
    solver.step(u, t + dt / 2, dt / 2)
    return halfway


class _ThetaScheme(Scheme):
    def __init__(self, system: System, theta: float, damping: int, dt: float) -> None:
        self._theta, self._damping, self._taken = theta, damping, 0
        self._solver = StageSolver(system, unsplit := Unsplit(system))
        self._constraints = Constraints(system)
        if damping:
            self.nodes = (0.5, 1.0)
            self._solver.prepare(system.start, dt / 2)
        self._solver.prepare(system.start, dt, theta)
        system.stats.block_sizes = unsplit.blocks.sizes.tolist()

    def step(self, u: PETSc.Vec, t: float, dt: float) -> StepResult | None:
        self._taken += 1
        if self._taken <= self._damping:
            return StepResult([damped_step(self._solver, u, t, dt), u])
        if self._theta < 1:
            self._constraints.restore(u, t)
        halfway = u.copy() if self._damping else None
        self._solver.step(u, t, dt, self._theta)
        if halfway is None:
            return None
        halfway.axpby(0.5, 0.5, u)
        return StepResult([halfway, u])

    def change_dt(self, dt: float) -> bool:
        self._solver.linear.cache.expire()
        return True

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
