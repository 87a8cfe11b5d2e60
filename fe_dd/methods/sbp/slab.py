"""A vector at all time points of a slab."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System


class Slab:
    """An array of time points by this rank's unknowns, which PETSc sees too.

    Attributes
    ----------
    at
        A vector for each time point, on the memory of `values`.
    """

    def __init__(self, system: System, points: int) -> None:
        self.values = np.zeros((points, len(system.block_of)))
        self._comm = system.comm
        self.at = [self._view(row) for row in self.values]
        self._whole = self._view(self.values.reshape(-1))

    @property
    def whole(self) -> PETSc.Vec:
        """All time points as one vector."""
        self._whole.stateIncrease()  # PETSc caches norms, and does not see writes to the array
        return self._whole

    def rows_of(self, whole: PETSc.Vec, writable: bool = False) -> NDArray:
        """Another vector with the layout of `whole`, in the shape of `values`."""
        return (whole.array if writable else whole.array_r).reshape(self.values.shape)

    def _view(self, array: NDArray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(array, (len(array), None), comm=self._comm)
