"""The factors of one rank's blocks, of which those that have not changed are kept."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.sparse import as_indices, local_rows
from fe_dd.solvers.choice import SolverChoice
from fe_dd.solvers.linear_solver import LinearSolver

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class _Piece(LinearSolver):
    """The solver for some of the rows."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        mask: NDArray | None,
        choice: SolverChoice,
        largest: int,
        on_trial: bool,
    ) -> None:
        self.rows: NDArray | slice = slice(None) if mask is None else np.flatnonzero(mask)
        if mask is not None:
            rows = PETSc.IS().createGeneral(as_indices(np.flatnonzero(mask)), comm=matrix.comm)
            matrix = matrix.createSubMatrix(rows, rows)
        super().__init__(matrix, choice, largest, on_trial)
        self.x, self.b = matrix.createVecs()


class Factors:
    """One solver for all blocks, or one for those that have ever changed and one for the others.

    Attributes
    ----------
    renewed
        The number of this rank's unknowns that had to be factored.
    """

    def __init__(
        self, blocks: Blocks, matrix: PETSc.Mat, choice: SolverChoice, earlier: "Factors | None"
    ) -> None:
        self._blocks, self._matrix, self._choice = blocks, matrix, choice
        self._varies = np.zeros(len(blocks.dofs), dtype=bool)
        self._pieces: list[_Piece] = []
        self.renewed, self._on_trial = 0, True
        if not matrix.getSize()[0]:
            return
        if earlier is None or not earlier._fits(blocks):
            self._pieces = [self._piece(None)]
            return
        self._on_trial = earlier.iterates  # a trial that was lost would be lost again
        changed = earlier._changes_in(matrix)
        self._varies = earlier._varies | changed
        if not blocks.group.allreduce(int(changed.sum())):
            self._pieces, self._matrix = earlier._pieces, earlier._matrix
        elif blocks.group.size > 1 or self._varies.all():
            self._pieces = [self._piece(None)]
        elif np.array_equal(self._varies, earlier._varies):
            self._pieces = [earlier._pieces[0], self._piece(self._varies)]
        else:
            self._pieces = [self._piece(~self._varies), self._piece(self._varies)]

    @property
    def iterates(self) -> bool:
        return any(piece.iterates for piece in self._pieces)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, size: float) -> int:
        """Returns the iterations. `rhs` and `solution` are on the group."""
        if len(self._pieces) == 1:
            self._pieces[0].solve(rhs, solution, size)
        for piece in self._pieces if len(self._pieces) > 1 else ():
            piece.b.array[:] = rhs.array_r[piece.rows]
            piece.solve(piece.b, piece.x, size)
            solution.array[piece.rows] = piece.x.array_r
        return max((piece.iterations for piece in self._pieces), default=0)

    def prefer_exact(self) -> None:
        for piece in self._pieces:
            piece.prefers_exact = True

    def solve_many(self, rhs: NDArray) -> NDArray:
        """For each row of an array."""
        solutions = np.zeros_like(rhs)
        for piece in self._pieces if len(rhs) else ():
            given, sizes = (
                np.ascontiguousarray(rhs[:, piece.rows]),
                (piece.b.sizes, (None, len(rhs))),
            )
            found = np.zeros_like(given)
            b, x = (
                PETSc.Mat().createDense(sizes, array=a.T, comm=piece.b.comm) for a in (given, found)
            )
            piece.solve_many(b, x)
            solutions[:, piece.rows] = found
        return solutions

    def failure(self) -> str | None:
        """Of the last solve."""
        reason = min((piece.reason for piece in self._pieces), default=0)
        return f"a subdomain solve failed with {_REASONS[reason]}" if reason < 0 else None

    def _piece(self, mask: NDArray | None) -> _Piece:
        self.renewed += len(self._varies) if mask is None else int(mask.sum())
        return _Piece(self._matrix, mask, self._choice, self._blocks.sizes.max(), self._on_trial)

    def _fits(self, blocks: Blocks) -> bool:
        mine = self._blocks
        is_same = np.array_equal(mine.dofs, blocks.dofs) and np.array_equal(
            mine.numbers, blocks.numbers
        )
        return not blocks.group.allreduce(not is_same or mine.group.size != blocks.group.size)

    def _changes_in(self, matrix: PETSc.Mat) -> NDArray:
        """The mask of the unknowns of the blocks in which a matrix differs from this one."""
        if self._blocks.group.size == 1 and self._varies.all():
            return self._varies
        old, numbers = local_rows(self._matrix), self._blocks.numbers
        # In parallel, assembly adds in no fixed order.
        is_same = abs(local_rows(matrix) - old).sum(axis=1) <= 1e-15 * abs(old).sum(axis=1)
        return np.isin(numbers, numbers[~is_same])
