"""The implicit equation that the methods share, and its solver."""

from dataclasses import replace
from functools import partial

from firedrake.petsc import PETSc

from fe_dd.discrete.system import System
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.sparse import combination
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.implicit import Factorise, Shifted, Unsplit
from fe_dd.solvers.newton import Linearisation, Newton


class Stage:
    """An equation for the change from u0 at time t0 to u1 at t1 = t0 + dt:

        M (u1 - u0) - shift R(u1, t1) = (dt - shift) R(u0, t0),    shift = theta dt

    Parameters
    ----------
    end
        t1, if it is not t0 + dt.
    """

    def __init__(
        self,
        system: System,
        start: PETSc.Vec,
        t: float,
        dt: float,
        theta: float = 1.0,
        end: float | None = None,
    ) -> None:
        self.system, self.start, self.t, self.dt, self.theta = system, start, t, dt, theta
        self.shift, self.end = theta * dt, t + dt if end is None else end
        self.middle = t + theta * dt if end is None else t + theta * (end - t)
        # With a constant A, one product serves for both times.
        self._is_merged = theta == 1 or not system.operator.depends_on_time
        self._known: PETSc.Vec | None = None

    def remember_known_terms(self) -> None:
        """For a stage whose defect is needed more than once."""
        self._add_known(known := self.system.zeros())
        self._known = known

    def defect(self, change: PETSc.Vec | None, out: PETSc.Vec) -> None:
        """The right side minus the left. `None` stands for no change."""
        self.rates(change, out)
        if change is not None:
            self.system.mass.at(self.middle).mult(change, self.system.scratch)
            out.axpy(-1.0, self.system.scratch)

    def rates(self, change: PETSc.Vec | None, out: PETSc.Vec) -> None:
        """The terms of the defect that come from R."""
        system, share = self.system, self.theta if self._is_merged else 1.0
        system.operator.at(self.end).mult(self._moved(change, share), out)
        out.scale(-self.shift / share)
        if self._known is None:
            self._add_known(out)
        else:
            out.axpy(1.0, self._known)
        if system.nonlinear:
            system.nonlinear.add_to(out, -self.shift, self._moved(change, 1.0), self.end)

    def jacobian(self, change: PETSc.Vec) -> PETSc.Mat:
        """Of the left side. A new matrix."""
        system = self.system
        terms = [(self.shift, system.operator.at(self.end)), (1.0, system.mass.at(self.middle))]
        if system.nonlinear:
            terms.append((self.shift, system.nonlinear.jacobian(self.start + change, self.end)))
        return combination(*terms)

    def _add_known(self, out: PETSc.Vec) -> None:
        system, explicit = self.system, self.dt - self.shift
        if not self._is_merged:
            out.axpy(-explicit, system.operator.at(self.t) @ self.start)
        system.load.add_to(out, [(explicit, self.t), (self.shift, self.end)])
        if system.nonlinear and explicit:
            system.nonlinear.add_to(out, -explicit, self.start, self.t)

    def _moved(self, change: PETSc.Vec | None, share: float) -> PETSc.Vec:
        if change is None:
            return self.start
        self.system.scratch.waxpy(share, change, self.start)
        return self.system.scratch


class StageSolver:
    """Solves the stages of one system. It owns their factors, and Newton's method.

    Parameters
    ----------
    factorise
        By default all free unknowns are solved for at once.
    """

    def __init__(self, system: System, factorise: Factorise | None = None) -> None:
        self.system, self._factorise = system, factorise or Unsplit(system)
        self.linear = Shifted(system, self._factorise)
        self._newton = Newton(system, system.norm, system.free) if system.nonlinear else None
        self._rhs, self._change, self._jacobians = system.zeros(), system.zeros(), 0

    def prepare(self, t: float, dt: float, theta: float = 1.0) -> None:
        """Factor ahead of the first step."""
        if not self._newton:
            self.linear.solver(theta * dt, t + dt, t + theta * dt)

    def step(self, u: PETSc.Vec, t: float, dt: float, theta: float = 1.0) -> None:
        """Move u by one step of the theta method."""
        dofs, values = self.system.boundary.dofs, self.system.boundary.values(t + dt)
        if self._newton:
            self._change.set(0)
        self._change.array[dofs] = values - u.array_r[dofs]
        self.solve(Stage(self.system, u, t, dt, theta), self._change)
        u.axpy(1.0, self._change)
        u.array[dofs] = values

    def solve(self, stage: Stage, change: PETSc.Vec) -> None:
        """Find u1 - u0. `change` brings that of the prescribed unknowns, and a first guess."""
        sizes = self.system.norm(stage.start)
        if self._newton:
            stage.remember_known_terms()
            linearise = partial(self._linearise, stage)
            self._newton.solve(stage.defect, linearise, change, sizes, stage.shift)
        else:
            stage.defect(None, self._rhs)
            solver = self.linear.solver(stage.shift, stage.end, stage.middle)
            solver.solve(self._rhs, change, sizes)

    def solve_transpose(self, stage: Stage, change: PETSc.Vec, rhs: PETSc.Vec) -> PETSc.Vec:
        """With the transposed Jacobian at a solution. It is zero on the prescribed unknowns."""
        matrix, x = stage.jacobian(change).transpose(), self.system.zeros()
        self._factorise(matrix, None, self.system.options).solve(rhs, x)
        return x

    def _linearise(self, stage: Stage, change: PETSc.Vec, _: bool) -> Linearisation:
        assert self._newton
        system, matrix = self.system, stage.jacobian(change)
        options = replace(system.options, tolerance=self._newton.inner_tolerance)

        def build(earlier: BlockSolver | None) -> BlockSolver:
            return self._factorise(matrix, earlier, options)

        self._jacobians += 1
        solver = self.linear.cache.get(stage.shift, self._jacobians, build)
        scaling = Scaling.of(matrix, system.norm, system.free)
        return Linearisation(solver.solve, scaling, (matrix.mult, matrix.multTranspose))
