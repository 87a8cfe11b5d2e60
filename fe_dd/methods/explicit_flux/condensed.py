"""Solves the mixed systems of all subdomains, with one of the two fields eliminated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd.methods.explicit_flux.drift import MassDrift
from fe_dd.methods.explicit_flux.layout import Layout
from fe_dd.methods.explicit_flux.mapped_load import MappedLoad
from fe_dd.operators.block_solver import BlockSolver
from fe_dd.operators.blocks import Blocks
from fe_dd.operators.implicit import Implicit
from fe_dd.operators.tracking import Tracked
from fe_dd.parallel import anywhere
from fe_dd.sparse import fetch, from_rows, kept, local_rows


class Condensed(BlockSolver):
    """Factors S = J_kk - J_ke J_ee^-1 J_ek, where J_ee is a diagonal part of J = M + shift A.

    If the flux mass matrix is diagonal, e are the fluxes and S is the block-centered matrix.
    Otherwise e are the scalars, and S has the size and pattern of the hybridised system. Both are
    positive definite for diffusion. If neither part is diagonal, nothing is eliminated.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        system, is_flux, choice = layout.system, layout.form.is_flux, layout.system.solver_choice
        self._layout, self._diagonal = layout, matrix.getDiagonal().array_r.copy()
        self._signs = np.where(self._diagonal < 0, -1.0, 1.0)
        with system.phases("factorisation"):
            self._is_block_centered = layout.is_diagonal(matrix, is_flux)
            if self._is_block_centered:
                field, blocks = is_flux, layout.scalar_blocks
            elif layout.is_diagonal(matrix, ~is_flux):
                # Incomplete factors do badly on div-div, so large 3D blocks stay direct too.
                field, blocks, choice = ~is_flux, layout.flux_blocks, replace(choice, dimension=2)
            else:
                field, blocks = np.zeros_like(is_flux), layout.mixed_blocks
            self._eliminated = field & (layout.block_of >= 0)
            schur = self._eliminate(matrix, field, blocks)
        super().__init__(system, blocks, schur, choice)
        schur.destroy()
        self._work = system.zeros()
        self._reduced_mass: PETSc.Mat | None = None
        self._load = MappedLoad(system.load, self._reduce)
        self._matrix = matrix.copy() if anywhere(system.comm, self.iterates) else None
        system.stats.block_sizes = blocks.sizes.tolist()

    @property
    def can_skip_fluxes(self) -> bool:
        return self._is_block_centered and self._matrix is None

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite both fields in the subdomains. x holds the interface and boundary fluxes."""
        with self._system.phases("solve"):
            self._reduce(rhs, self.rhs)
            self._solve_kept(x)
            self._rest.mult(x, self._work)
            self._work.aypx(-1.0, rhs)
            np.divide(self._work.array_r, self._diagonal, out=x.array, where=self._eliminated)
            if self._matrix is not None:
                self._balance(self._matrix, rhs, x)

    def solve_scalars(self, known: PETSc.Vec, shift: float, t: float, x: PETSc.Vec) -> None:
        """The same for rhs = M known + shift b(t), without any work on the inner fluxes."""
        with self._system.phases("solve"):
            if self._reduced_mass is None:
                self._reduced_mass = self._stacked_mass(t)
            self._reduced_mass.mult(known, self.rhs)
            self._load.add_to(self.rhs, shift, t)
            self._solve_kept(x)

    def _stacked_mass(self, t: float) -> PETSc.Mat:
        mass = self._layout.rows(self._blocks.dofs).matMult(self._system.mass.at(t))
        self._work.array[:] = self._signs
        self._blocks.restrict(self._work, self.rhs)
        mass.diagonalScale(self.rhs)
        return mass

    def _solve_kept(self, x: PETSc.Vec) -> None:
        self._minus_outer.multAdd(x, self.rhs, self.rhs)
        self.solve_stacked()
        if self._drift:
            self._drift.remove(self.rhs, self.solution)
        self._blocks.put_back(self.solution, x)

    def _balance(self, matrix: PETSc.Mat, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Take the scalars from the fluxes, so that a solver's tolerance costs no mass."""
        matrix.mult(x, self._work)
        scalars = ~self._layout.form.is_flux
        x.array[scalars] += (rhs.array_r - self._work.array_r)[scalars] / self._diagonal[scalars]

    def _eliminate(self, matrix: PETSc.Mat, field: NDArray, blocks: Blocks) -> PETSc.Mat:
        """S = reduce * rest, where rest is J without its columns e."""
        layout, comm, size = self._layout, self._layout.system.comm, len(field)
        rows = local_rows(matrix)
        in_field = np.repeat(field, np.diff(rows.indptr))
        column = fetch(field.astype(np.int8) + self._eliminated, rows.indices, comm)
        self._rest = from_rows(kept(rows, (column == 0) | (column == 1) & ~in_field), comm, size)

        # Rows get the sign of their diagonal, so that S is positive however F was written.
        is_kept = ~field & (layout.block_of >= 0)
        places = layout.first + np.flatnonzero(is_kept), np.append(0, np.cumsum(is_kept))
        identity = csr_array((np.ones(len(places[0])), *places), rows.shape)
        reduce = from_rows(kept(rows, (column == 2) & ~in_field) + identity, comm, size)
        right, left = matrix.createVecs()
        left.array[:] = self._signs
        right.set(1.0)
        np.divide(-1.0, self._diagonal, out=right.array, where=self._eliminated)
        reduce.diagonalScale(left, right)
        self._reduce = _stacked_product(reduce, blocks)
        self._drift = None
        if self._is_block_centered:
            self._drift = MassDrift(layout, blocks, reduce, self._rest)
        return reduce.matMult(self._rest)


def _stacked_product(matrix: PETSc.Mat, blocks: Blocks) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
    product = matrix.createVecLeft()

    def multiply(x: PETSc.Vec, stacked: PETSc.Vec) -> None:
        matrix.mult(x, product)
        blocks.restrict(product, stacked)

    return multiply


class CondensedImplicit(Implicit):
    """`Implicit`, with `Condensed` solvers."""

    def __init__(self, layout: Layout, operator: Tracked[PETSc.Mat]) -> None:
        super().__init__(layout.system, layout.system.mass, operator, layout.scalar_blocks)
        self._layout = layout

    def condensed(self, shift: float, t: float) -> Condensed:
        solver = self.solver(shift, t)
        assert isinstance(solver, Condensed)
        return solver

    def _factor(self, matrix: PETSc.Mat) -> BlockSolver:
        return Condensed(self._layout, matrix)
