"""Estimates from a matrix how the sizes of its fields depend on each other."""

from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from fe_dd.linalg.norm import Norm


class Scaling:
    """Olschowka and Neumaier's scaling, with a whole field in place of each unknown.

    Each field is matched to the equation that determines it, so that the product of the matched
    couplings is greatest. That choice does not depend on the units of fields or equations.

    Parameters
    ----------
    row_sums
        `Norm.row_sums` of the matrix.

    Attributes
    ----------
    couplings
        The size of the terms of each field (column) in each equation (row), per unit.
    gains
        The size that each field (column) induces in each other field (row), per unit.
    """

    def __init__(self, norm: Norm, row_sums: NDArray) -> None:
        self.row_sums = row_sums
        couplings = np.transpose([norm(sums) for sums in row_sums.T])
        self.is_finite, couplings = np.isfinite(couplings).all(), np.nan_to_num(couplings, posinf=0)
        self.couplings = couplings
        with np.errstate(divide="ignore"):
            self._equations = linear_sum_assignment(np.minimum(-np.log(couplings.T), 1e6))[1]
        matched = couplings[self._equations]
        self._pivots = np.where(matched.diagonal() > 0, matched.diagonal(), np.inf)
        self.gains = matched / self._pivots[:, None]

    @classmethod
    def of(cls, matrix: PETSc.Mat, norm: Norm, free: NDArray | bool = True) -> Self:
        """Return the scaling of a matrix, from its rows in the mask `free`."""
        (sums := norm.row_sums(matrix))[np.logical_not(free)] = 0
        return cls(norm, sums)

    def scales(self, sizes: NDArray | float = 1.0, rhs: NDArray | None = None) -> NDArray:
        """Return each field's size, or the size that its equation's other terms imply if larger.

        Round-off in a field is relative to this scale, even if the field itself is zero.
        """
        scales = sizes + np.zeros(len(self._pivots))
        if rhs is not None:
            scales = np.maximum(scales, rhs[self._equations] / self._pivots)
        return induced(self.gains, scales)

    def weights(self, scales: NDArray) -> NDArray:
        """Return the factor that scales each row's terms to size one, or zero for an empty row."""
        with np.errstate(all="ignore"):
            terms = sum(sums * scale for sums, scale in zip(self.row_sums.T, scales, strict=True))
            weights = np.reciprocal(terms)
        weights[np.logical_not(terms > 1e-300)] = 0
        return weights


def induced(gains: NDArray, sizes: NDArray) -> NDArray:
    """Return each field's size, or the size that the others induce in it if that is larger."""
    for _ in range(len(sizes) - 1):
        sizes = np.maximum(sizes, (gains * sizes).max(axis=1))
    return sizes
