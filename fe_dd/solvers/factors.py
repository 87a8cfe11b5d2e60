"""Factors one rank's blocks, and reuses the factors of blocks that have not changed."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.options import SolverOptions
from fe_dd.linalg.sparse import as_indices, local_rows
from fe_dd.solvers.linear_solver import LinearSolver


class _RowSolver(LinearSolver):
    """The solver for the masked rows and columns of a matrix."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        norm: Norm,
        mask: NDArray,
        options: SolverOptions,
        largest: int,
        scales: NDArray | None,
    ) -> None:
        self.rows: NDArray | slice = slice(None)
        if not mask.all():
            self.rows = np.flatnonzero(mask)
            rows = PETSc.IS().createGeneral(as_indices(self.rows), comm=matrix.comm)
            matrix, norm = matrix.createSubMatrix(rows, rows), norm.on(norm.fields[mask])
        super().__init__(matrix, norm, options, largest, scales)
        self.x, self.b = norm.zeros(), norm.zeros()


class Factors:
    """The solvers for the blocks of one rank, or for the block that a group of ranks shares.

    The first matrix gets one solver for all blocks. A later matrix is compared with `earlier`:

    * If no block has changed, the solvers are kept.
    * If only some blocks have ever changed, they get one solver and the constant blocks another.
      Only the first is set up again, unless the set of changing blocks has grown.
    * Otherwise all blocks are factored again, with the earlier ordering and symbolic factors if
      possible. If all have changed at once, as with dt, the record of changes is cleared.

    Parameters
    ----------
    earlier
        The factors of a similar matrix. They are taken over and must not be used again.

    Attributes
    ----------
    renewed
        The number of this rank's unknowns that had to be factored.
    """

    def __init__(
        self, blocks: Blocks, matrix: PETSc.Mat, options: SolverOptions, earlier: "Factors | None"
    ) -> None:
        self._blocks, self._matrix, self._options = blocks, matrix, options
        self._norm = blocks.norm.on(blocks.norm.fields, blocks.group)
        self._varies, everything = np.full((2, len(blocks.dofs)), [[False], [True]])
        self.solvers: list[_RowSolver] = []
        self.renewed = 0
        self._scales: NDArray | None = None
        if not matrix.getSize()[0]:
            return
        if earlier is None or not earlier._fits(blocks):
            self.solvers = [self._solver(everything)]
            return
        self._scales = earlier.solvers[-1].scales
        if not earlier.iterates:  # do not try incomplete factors again after exact ones
            self._options = replace(options, budget=0.0)
        changed = earlier._changes_in(matrix)
        self._varies = earlier._varies | changed
        if not blocks.group.allreduce(int(changed.sum())):
            self.solvers, self._matrix = earlier.solvers, earlier._matrix
        elif blocks.group.size > 1 or self._varies.all():
            self._varies = ~everything if changed.all() else self._varies
            self.solvers = [self._refactored(earlier) or self._solver(everything)]
        elif np.array_equal(self._varies, earlier._varies):
            self.solvers = [earlier.solvers[0], self._solver(self._varies)]
        else:
            self.solvers = [self._solver(~self._varies), self._solver(self._varies)]

    @property
    def iterates(self) -> bool:
        return any(solver.iterates for solver in self.solvers)

    @property
    def reason(self) -> int:
        """PETSc's converged reason for the last solve, which is negative if it failed."""
        return min((solver.reason for solver in self.solvers), default=0)

    def solve(
        self, rhs: PETSc.Vec, solution: PETSc.Vec, sizes: NDArray | float, allowed: NDArray | None
    ) -> int:
        """Solve for vectors on the group's communicator, and return the number of iterations."""
        if len(self.solvers) == 1:
            self.solvers[0].solve(rhs, solution, sizes, allowed)
        for solver in self.solvers if len(self.solvers) > 1 else ():
            solver.b.array[:] = rhs.array_r[solver.rows]
            solver.solve(solver.b, solver.x, sizes, allowed)
            solution.array[solver.rows] = solver.x.array_r
        return max((solver.iterations for solver in self.solvers), default=0)

    def solve_many(self, rhs: NDArray) -> NDArray:
        """Return the solution for each row of an array."""
        solutions = np.zeros_like(rhs)
        for solver in self.solvers if len(rhs) else ():
            solutions[:, solver.rows] = solver.solve_many(rhs[:, solver.rows])
        return solutions

    def _solver(self, mask: NDArray) -> _RowSolver:
        self.renewed += int(mask.sum())
        return _RowSolver(
            self._matrix, self._norm, mask, self._options, self._blocks.sizes.max(), self._scales
        )

    def _refactored(self, earlier: "Factors") -> _RowSolver | None:
        if len(earlier.solvers) > 1 or not earlier.solvers[0].refactor(self._matrix):
            return None
        self.renewed = len(self._varies)
        return earlier.solvers[0]

    def _fits(self, blocks: Blocks) -> bool:
        """Return whether these factors were made for the same blocks."""
        mine = self._blocks
        is_same = np.array_equal([mine.dofs, mine.numbers], [blocks.dofs, blocks.numbers])
        return not blocks.group.allreduce(not is_same or mine.group.size != blocks.group.size)

    def _changes_in(self, matrix: PETSc.Mat) -> NDArray:
        """Return the mask of the unknowns of the blocks in which `matrix` differs from this one."""
        numbers, row_sums = self._blocks.numbers, self._norm.row_sums
        before, now = self._matrix.getDiagonal().array_r, matrix.getDiagonal().array_r
        with np.errstate(invalid="ignore"):
            differs = ~(abs(now - before) <= 1e-8 * abs(before))
        changed = np.isin(numbers, numbers[differs], kind="table")
        if not self._norm.comm.allreduce(not changed.all()):  # the diagonal changed in every block
            return changed
        old = local_rows(self._matrix)
        # Allow for round-off, since parallel assembly adds in no fixed order.
        is_same = row_sums(local_rows(matrix) - old) <= 1e-15 * row_sums(old)
        return np.isin(numbers, numbers[~is_same.all(axis=1)])
