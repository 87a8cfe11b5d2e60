"""Finds properties of a matrix from its products with a few vectors."""

from collections.abc import Callable, Iterator

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.linalg.norm import Norm
from fe_dd.linalg.parallel import anywhere

Product = Callable[[PETSc.Vec, PETSc.Vec], object]  # writes into its second argument
_NOISE: dict[int, NDArray] = {}  # the longest sequence drawn so far for each seed


def noise(norm: Norm, factor: NDArray | float = 1.0) -> PETSc.Vec:
    """Return pseudorandom numbers between 1 and 2, times a factor. They repeat in every run."""
    vector = norm.zeros()
    np.multiply(factor, _uniform(norm.comm.rank, len(norm.fields)), out=vector.array)
    return vector


def signs(seed: int, count: int) -> NDArray:
    """Return pseudorandom values of 1 and -1."""
    return np.copysign(1.0, _uniform(seed, count) - 1.5)


def _uniform(seed: int, count: int) -> NDArray:
    if len(_NOISE.get(seed, ())) < max(count, 1):
        _NOISE[seed] = np.random.default_rng(seed).uniform(1, 2, count)
    return _NOISE[seed][:count]


def products(
    multiply: Product, norm: Norm, member: NDArray | bool = True
) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
    """Yield for each field a vector with noise on its unknowns in `member`, and its product."""
    for field in range(norm.count):
        x, product = noise(norm, member & (norm.fields == field)), norm.zeros()
        multiply(x, product)
        yield x, product


def used_rows(multiply: Product, norm: Norm, columns: NDArray | bool = True) -> NDArray:
    """Return the mask of the rows that have a nonzero entry in the masked columns."""
    multiply(noise(norm, 1.0 * columns), product := norm.zeros())
    return product.array_r != 0


def only_diagonal(multiply: Product, norm: Norm, member: NDArray | bool = True) -> NDArray | None:
    """Return the diagonal if the masked submatrix is diagonal up to round-off, or else None."""
    ones, diagonal = norm.zeros(), norm.zeros()
    ones.array[:] = member
    multiply(ones, diagonal)
    for x, product in products(multiply, norm, member):
        expected = diagonal.array_r * x.array_r
        differs = member & ~(abs(product.array_r - expected) <= 1e-11 * abs(expected))
        if anywhere(norm.comm, differs.any()):
            return None
    return diagonal.array_r.copy()


def has_diagonal_block(matrix: PETSc.Mat, norm: Norm, member: NDArray) -> bool:
    """Return whether the masked submatrix is diagonal and invertible."""
    diagonal = only_diagonal(matrix.mult, norm, member)
    return diagonal is not None and not anywhere(norm.comm, (diagonal[member] == 0).any())


def is_symmetric(matrix: PETSc.Mat, norm: Norm) -> bool:
    """Return whether the matrix is symmetric up to round-off and has no zero on its diagonal."""
    diagonal = matrix.getDiagonal()
    if not abs(diagonal).min()[1] > 0:
        return False
    for x, product in products(matrix.mult, norm):
        matrix.multTranspose(x, transposed := norm.zeros())
        if not (norm((product - transposed) / diagonal) <= 1e-13 * norm(product / diagonal)).all():
            return False
    return True


def smooth_response(ksp: PETSc.KSP) -> float:
    """Estimate the ratio of the preconditioned residual to the error, for a smooth error.

    The ratio is about the inverse of the condition number. The test error is what one Richardson
    iteration leaves of a constant vector, since that iteration brings fast reactions to
    equilibrium. The result is the 5% quantile of the ratio over the nodes where some error is left.
    """
    matrix, comm = ksp.getOperators()[0], ksp.comm.tompi4py()
    error, seen = matrix.createVecs()
    error.set(1.0)
    ksp.getPC().apply(matrix @ error, seen)
    error.axpy(-1.0, seen)
    ksp.getPC().apply(matrix @ error, seen)
    (left,) = np.nonzero(abs(error.array_r) > 0.01 * max(error.norm(PETSc.NormType.INFINITY), 1))
    left = left[:: 1 + len(left) // 4096]
    low = np.quantile(abs(seen.array_r[left] / error.array_r[left]), 0.05) if len(left) else 1.0
    return float(np.clip(comm.allreduce(np.nan_to_num(low), MPI.MIN), 1e-5, 1))
