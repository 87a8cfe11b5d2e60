"""The implicit solve that the methods share."""

import math

from firedrake.petsc import PETSc

from fe_dd.operators.block_solver import BlockSolver
from fe_dd.operators.blocks import Blocks
from fe_dd.operators.solver_choice import SolverChoice
from fe_dd.operators.system import System
from fe_dd.operators.tracking import Tracked


class Implicit:
    """Factorisations of M + shift A on blocks, kept while M and A stay the same.

    Parameters
    ----------
    mass, operator
        By default the system's own, on all its free unknowns.
    blocks
        For a given operator, the default is its connected components.
    """

    _SHIFTS_KEPT = 2  # the usual step, and a damped or shortened one

    def __init__(
        self,
        system: System,
        mass: Tracked[PETSc.Mat] | None = None,
        operator: Tracked[PETSc.Mat] | None = None,
        blocks: Blocks | None = None,
        choice: SolverChoice | None = None,
    ) -> None:
        self._system, self._choice = system, choice
        self._mass, self._operator = mass or system.mass, operator or system.operator
        self._given_blocks = blocks or (None if operator else system.blocks())
        self._versions = (0, 0)
        self._solvers: list[tuple[float, BlockSolver]] = []
        self._earlier: BlockSolver | None = None
        self.blocks: Blocks

    def solver(self, shift: float, t: float, t_mass: float | None = None) -> BlockSolver:
        """The solver with A at time t, and M at `t_mass` if that is another time."""
        mass, operator = self._mass.at(t if t_mass is None else t_mass), self._operator.at(t)
        if self._versions != (versions := (self._mass.version, self._operator.version)):
            self._earlier = next((s for known, s in self._solvers if known == shift), None)
            self.release()
            self.blocks = self._given_blocks or Blocks.uncoupled(operator, self._system.free)
            self._versions = versions
        for index, (known, solver) in enumerate(self._solvers):
            if math.isclose(known, shift, rel_tol=1e-12):
                self._solvers.insert(0, self._solvers.pop(index))
                return solver
        del self._solvers[self._SHIFTS_KEPT - 1 :]
        matrix = operator.copy()
        matrix.scale(shift)
        matrix.axpy(1.0, mass, structure=PETSc.Mat.Structure.DIFFERENT)
        solver = self._factor(matrix)
        matrix.destroy()
        self._earlier = None
        self._solvers.insert(0, (shift, solver))
        return solver

    def _factor(self, matrix: PETSc.Mat) -> BlockSolver:
        return BlockSolver(self._system, self.blocks, matrix, self._choice, self._earlier)

    def release(self) -> None:
        """Free the factors."""
        self._solvers.clear()
        # In parallel, PETSc only queues what Python drops.
        PETSc.garbage_cleanup(self._system.comm)
