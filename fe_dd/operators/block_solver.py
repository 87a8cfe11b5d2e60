"""Solves all blocks of a stage at once."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.operators.blocks import Blocks
from fe_dd.operators.solver_choice import SolverChoice
from fe_dd.operators.system import System
from fe_dd.parallel import shared_errors

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class BlockSolver:
    """The blocks of one matrix, factored.

    A solve that fails returns NaN, which reaches all ranks with the next norm. So a solve needs
    no communication beyond its own blocks.
    """

    def __init__(
        self, system: System, blocks: Blocks, matrix: PETSc.Mat, choice: SolverChoice | None = None
    ) -> None:
        self._system, self._blocks = system, blocks
        self.rhs, self.solution = blocks.zeros(), blocks.zeros()
        self._group_rhs, self._group_solution = (
            PETSc.Vec().createWithArray(vector.array, (vector.local_size, None), comm=blocks.group)
            for vector in (self.rhs, self.solution)
        )
        self._ksp: PETSc.KSP | None = None
        with system.phases("factorisation"):
            inner, self._minus_outer = blocks.cut(matrix)
            self._minus_outer.scale(-1)
            with shared_errors(system.comm):
                if inner.getSize()[0]:
                    choice = choice or system.solver_choice
                    self._ksp, self._options = choice.set_up(inner, blocks.sizes.max())
        system.stats.factorisations += 1

    @property
    def iterates(self) -> bool:
        """Whether this rank's solves are exact only up to a tolerance."""
        return self._ksp is not None and self._ksp.getType() != "preonly"

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite x in blocks that do not overlap. Outside them, x holds their boundary data."""
        with self._system.phases("solve"):
            self._blocks.restrict(rhs, self.rhs)
            self._minus_outer.multAdd(x, self.rhs, self.rhs)
            self.solve_stacked()
            self._blocks.put_back(self.solution, x)

    def solve_many(self, rhs: NDArray) -> NDArray:
        """As `solve_stacked`, for each row of an array. MUMPS takes them all in one pass."""
        solutions = np.zeros_like(rhs)
        if self._ksp is not None and len(rhs):
            sizes, group = (self._group_rhs.sizes, (None, len(rhs))), self._blocks.group
            b, x = (PETSc.Mat().createDense(sizes, array=a.T, comm=group) for a in (rhs, solutions))
            self._ksp.matSolve(b, x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                self._system.failures.append(f"a subdomain solve failed with {_REASONS[reason]}")
                solutions[:] = np.nan
        return solutions

    def solve_stacked(self) -> None:
        """Solve the block-diagonal system from `rhs` into `solution`."""
        if self._ksp is None:
            return
        # The two views of an array each cache their own norms.
        self._group_rhs.stateIncrease()
        self._ksp.solve(self._group_rhs, self._group_solution)
        self.solution.stateIncrease()
        self._system.stats.linear_iterations += self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            self._system.failures.append(f"a subdomain solve failed with {_REASONS[reason]}")
            self._group_solution.array[:] = np.nan
