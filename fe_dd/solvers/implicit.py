"""The implicit solve that the methods share."""

import math

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.discrete.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.garbage import clear_queue
from fe_dd.linalg.parallel import anywhere
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.choice import SolverChoice
from fe_dd.solvers.constraints import without_rate
from fe_dd.solvers.elimination import Eliminated, is_diagonal_on

_WORTH_ELIMINATING = 5000  # unknowns in a block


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
        mass: Cached[PETSc.Mat] | None = None,
        operator: Cached[PETSc.Mat] | None = None,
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
        clear_queue(self._system.comm)


class UnsplitImplicit(Implicit):
    """On all free unknowns. The fluxes of a large mixed form are eliminated if that is cheap."""

    def __init__(
        self,
        system: System,
        mass: Cached[PETSc.Mat],
        operator: Cached[PETSc.Mat],
        choice: SolverChoice | None = None,
    ) -> None:
        super().__init__(system, mass, operator, blocks := system.blocks(), choice)
        self.blocks, self._fluxes = blocks, None
        # The user's options may well be meant for the whole matrix.
        is_open = not (choice or system.solver_choice).names_a_solver
        if is_open and blocks.sizes.max(initial=0) > _WORTH_ELIMINATING:
            fluxes = without_rate(mass.at(system.start))
            if anywhere(system.comm, (fluxes & system.free).any()):
                dofs = np.flatnonzero(system.free & ~fluxes)
                self._fluxes = fluxes
                self._scalars = Blocks(system.zeros(), dofs, system.block_of[dofs])

    def _factor(self, matrix: PETSc.Mat) -> BlockSolver:
        system, fluxes = self._system, self._fluxes
        if fluxes is None or not is_diagonal_on(matrix, fluxes):
            return super()._factor(matrix)
        return Eliminated(system, matrix, fluxes, system.free, self._scalars, self._choice)
