"""Factors the spatial systems of a slab without splitting them."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.newton import Solve


def widened_blocks(system: System, numbers: NDArray, width: int) -> Blocks:
    """Blocks with `width` adjacent entries for each unknown whose number is not negative."""
    numbers = np.repeat(numbers, width)
    like = PETSc.Vec().createMPI((len(numbers), None), comm=system.comm)
    dofs = np.flatnonzero(numbers >= 0)
    return Blocks(like, dofs, numbers[dofs])


class UnsplitFactors:
    def __init__(self, system: System) -> None:
        self._system = system
        self._blocks: dict[int, Blocks] = {}

    def blocks(self, width: int) -> Blocks:
        if width not in self._blocks:
            self._blocks[width] = widened_blocks(self._system, self._system.block_of, width)
        return self._blocks[width]

    def __call__(self, matrix: PETSc.Mat, width: int) -> Solve:
        blocks, choice = self.blocks(width), replace(self._system.solver_choice, block_size=width)
        return BlockSolver(self._system, blocks, matrix, choice).solve
