"""Equations without a time derivative."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import has_diagonal_block
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.stage import Stage, StageSolver


def require_no_constraints(system: System, method: str) -> None:
    is_constraint = system.free & system.without_rate(system.start)
    if anywhere(system.comm, is_constraint.any()):
        raise FeDDError(
            f"{method} needs Dt(u) in every equation, on the whole mesh. "
            "Theta, ETD and SBP solve forms with equations that have none."
        )


class Constraints:
    """The free unknowns whose rows of M are zero, so that A u = b holds there at every instant.

    A scheme that averages two time levels would carry a violation along for ever.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._satisfied_at_edit: int | None = None
        self._mass_version = 0

    def reset(self) -> None:
        self._satisfied_at_edit = None

    def restore(self, u: PETSc.Vec, t: float) -> None:
        """Solve for these unknowns, unless the last step has left them right."""
        system = self._system
        if self._satisfied_at_edit == system.edits:
            return
        self._satisfied_at_edit = system.edits
        system.mass.at(t)
        if self._mass_version != system.mass.version:
            self._mass_version, self._member = (
                system.mass.version,
                system.free & system.without_rate(t),
            )
            part = replace(system, block_of=np.where(self._member, system.block_of, -1))
            self._solver = StageSolver(
                part, lambda *given: BlockSolver(part, part.blocks(), given[0], given[2])
            )
        if not anywhere(system.comm, self._member.any()):
            return
        u.array[system.boundary.dofs] = system.boundary.values(t)
        operator, change = system.operator.at(t), system.zeros()
        if system.nonlinear or not has_diagonal_block(operator, system.norm, self._member):
            self._solver.solve(Stage(self._solver.system, u, t, 1.0, end=t), change)
            u.axpy(1.0, change)
        else:
            u.array[self._member] = 0
            system.rate(u, t, change)
            np.divide(
                change.array_r, operator.getDiagonal().array_r, out=u.array, where=self._member
            )
