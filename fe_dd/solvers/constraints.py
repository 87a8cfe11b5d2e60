"""Equations without a time derivative."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.sparse import probe
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.elimination import is_diagonal_on
from fe_dd.solvers.newton import Newton, Solve


def require_no_constraints(system: System, method: str) -> None:
    is_constraint = system.free & without_rate(system.mass.at(system.start))
    if anywhere(system.comm, is_constraint.any()):
        raise FeDDError(
            f"{method} needs Dt(u) in every equation, on the whole mesh. "
            "Theta, ETD and SBP solve forms with equations that have none."
        )


def without_rate(mass: PETSc.Mat) -> NDArray:
    """The mask of the empty rows."""
    _, product = probe(mass)
    return product.array_r == 0


class Constraints:
    """The free unknowns whose rows of M are zero, so that A u = b holds there at every instant.

    A scheme that averages two time levels would carry a violation along for ever.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._satisfied_at_edit: int | None = None
        self._mass_version = 0
        self._solver: BlockSolver | None = None

    def reset(self) -> None:
        self._satisfied_at_edit = None

    def restore(self, u: PETSc.Vec, t: float) -> None:
        """Solve for these unknowns, unless the last step has left them right."""
        system = self._system
        if self._satisfied_at_edit == system.edits:
            return
        self._satisfied_at_edit = system.edits
        mass = system.mass.at(t)
        if self._mass_version != system.mass.version:
            self._mass_version, self._solver_version = system.mass.version, 0
            self._member = system.free & without_rate(mass)
        if not anywhere(system.comm, self._member.any()):
            return
        if system.nonlinear:
            self._restore_nonlinear(u, t)
            return
        operator, rhs = system.operator.at(t), system.zeros()
        if self._solver_version != system.operator.version:
            self._solver_version, self._solver = system.operator.version, None
            if not is_diagonal_on(operator, self._member):
                self._solver = BlockSolver(system, Blocks.single(u, self._member), operator)
        u.array[system.boundary.dofs] = system.boundary.values(t)
        if self._solver:
            system.load.add_to(rhs, [(1.0, t)])
            self._solver.solve(rhs, u)
        else:
            u.array[self._member] = 0
            system.rate(u, t, rhs)
            np.divide(rhs.array_r, operator.getDiagonal().array_r, out=u.array, where=self._member)

    def _restore_nonlinear(self, u: PETSc.Vec, t: float) -> None:
        system, blocks = self._system, Blocks.single(u, self._member)

        def residual(x: PETSc.Vec, out: PETSc.Vec) -> None:
            system.rate(x, t, out, -1.0)
            out.array[~self._member] = 0

        def factor(x: PETSc.Vec) -> Solve:
            assert system.nonlinear
            system.nonlinear.linearise(x)
            return BlockSolver(system, blocks, system.jacobian.at(t)).solve

        u.array[system.boundary.dofs] = system.boundary.values(t)
        Newton(system, u).solve(residual, factor, u, u.norm(), key=0.0)
