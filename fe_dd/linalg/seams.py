"""A Schwarz preconditioner whose subdomains overlap in the seams between them."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.patterns import absolute
from fe_dd.linalg.sparse import SplitRows, kept, row_numbers


class SeamedBlocks:
    """Incomplete factors of each block, between two Jacobi sweeps over the seams.

    A block is a rank's part of a subdomain. The seams are the unknowns that are coupled to another
    block. The sweeps win back most of the iterations that the cuts cost. PETSc's additive Schwarz
    does so too, but takes longer than no overlap at all, since it copies every block. The
    options with the prefix `sub_` apply to the blocks.

    Parameters
    ----------
    subdomains
        The subdomain of each of this rank's unknowns, or None for one subdomain.
    """

    def __init__(self, subdomains: NDArray | None, is_symmetric: bool) -> None:
        self._subdomains, self._is_symmetric = subdomains, is_symmetric
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)

    def setUp(self, pc: PETSc.PC) -> None:
        """Factor the blocks. PETSc calls this again for new values in the same pattern."""
        matrix, comm = pc.getOperators()[0], pc.comm.tompi4py()
        own, others = SplitRows.of(matrix)
        blocks = matrix.getDiagonalBlock()
        is_seam = np.diff(others.indptr) > 0
        if (subdomains := self._subdomains) is not None:
            inside = kept(own, subdomains[row_numbers(own)] == subdomains[own.indices])
            is_seam |= np.diff(inside.indptr) < np.diff(own.indptr)
            blocks = SplitRows(inside, others).matrix(PETSc.COMM_SELF.tompi4py())
        self._factors.setOperators(blocks)
        self._factors.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}sub_")
        self._factors.setFromOptions()
        self._factors.setUp()
        (self._seams,), self._local = np.nonzero(is_seam), blocks.createVecs()
        self._rows = SplitRows(own[self._seams], others[self._seams]).matrix(comm)
        self._left, self._work = self._rows.createVecs()
        # A sweep must converge even if the diagonal does not dominate, or else CG may break down.
        self._left.array[:] = is_seam
        sums = (absolute(self._rows) @ self._left).array_r
        self._weights = 1 / np.maximum(own.diagonal()[self._seams], 0.6 * sums)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        seams, work, first = self._seams, self._work, 0.0
        given = rhs.array_r[seams]
        if self._is_symmetric:
            work.array[:] = -(first := self._weights * given)
            self._rows.multTransposeAdd(work, rhs, rhs := self._left)
        rhs.getLocalVector(self._local[0], readonly=True), x.getLocalVector(self._local[1])
        self._factors.apply(*self._local)
        rhs.restoreLocalVector(self._local[0], readonly=True), x.restoreLocalVector(self._local[1])
        x.array[seams] += first
        self._rows.mult(x, work)
        x.array[seams] += self._weights * (given - work.array_r)
