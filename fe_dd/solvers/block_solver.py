"""Solves all blocks of a stage at once."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.parallel import reduced, shared_errors
from fe_dd.solvers.choice import SolverChoice
from fe_dd.solvers.factors import Factors


class BlockSolver:
    """The blocks of one matrix, factored.

    A solve that fails returns NaN, which reaches all ranks with the next norm. So a solve needs
    no communication beyond its own blocks.

    Parameters
    ----------
    earlier
        A solver whose factors serve again for the blocks that have not changed.
    """

    def __init__(
        self,
        system: System,
        blocks: Blocks,
        matrix: PETSc.Mat,
        choice: SolverChoice | None = None,
        earlier: "BlockSolver | None" = None,
    ) -> None:
        self._system, self._blocks = system, blocks
        self.rhs, self.solution = blocks.zeros(), blocks.zeros()
        self._group_rhs, self._group_solution = (
            PETSc.Vec().createWithArray(vector.array, (vector.local_size, None), comm=blocks.group)
            for vector in (self.rhs, self.solution)
        )
        with system.phases("factorisation"):
            inner, self._minus_outer = blocks.cut(matrix)
            self._minus_outer.scale(-1)
            old = earlier._factors if earlier else None
            with shared_errors(system.comm):
                self._factors: Factors = Factors(blocks, inner, choice or system.solver_choice, old)
        renewed, iterating = reduced(system.comm, [self._factors.renewed, self.iterates]).tolist()
        given = (choice or system.solver_choice).parameters
        self.tolerance = float(given.get("ksp_rtol", 1e-12))
        if iterating:
            system.tolerances["the Krylov solver"] = self.tolerance
        system.stats.factorisations += renewed > 0 or not earlier
        system.stats.factored_unknowns += renewed

    @property
    def iterates(self) -> bool:
        """Whether this rank's solves are exact only up to a tolerance."""
        return self._factors.iterates

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec, size: float = 0.0) -> None:
        """Overwrite x in blocks that do not overlap. Outside them, x holds their boundary data.

        If x is a change to a state, the norm of that as `size` tells how exact it has to be.
        """
        with self._system.phases("solve"):
            self._blocks.restrict(rhs, self.rhs)
            self._minus_outer.multAdd(x, self.rhs, self.rhs)
            self.solve_stacked(size)
            self._blocks.put_back(self.solution, x)

    def _mixes_scales(self) -> bool:
        """Whether one tolerance would not do for all fields in the blocks."""
        return self._system.scales.are_unequal or self._system.scales.has_others

    def solve_many(self, rhs: NDArray) -> NDArray:
        """As `solve_stacked`, for each row of an array."""
        solutions = self._factors.solve_many(rhs)
        if len(rhs) and (failure := self._factors.failure()):
            self._system.failures.append(failure)
            solutions[:] = np.nan
        return solutions

    def solve_stacked(self, size: float = 0.0) -> None:
        """Solve the block-diagonal system from `rhs` into `solution`."""
        if self._mixes_scales():
            size = 0.0
            self._factors.prefer_exact()
        # The two views of an array each cache their own norms.
        self._group_rhs.stateIncrease()
        iterations = self._factors.solve(self._group_rhs, self._group_solution, size)
        self.solution.stateIncrease()
        self._system.stats.linear_iterations += iterations
        if failure := self._factors.failure():
            self._system.failures.append(failure)
            self._group_solution.array[:] = np.nan
