"""Moves chosen entries between a distributed vector and a part of it."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.sparse import as_indices


class Scatter:
    """The map R from a whole vector to a part, with (R u)[i] = u[positions[i]]. Collective.

    Parameters
    ----------
    whole, part
        A vector of each layout, such as `Norm.layout`. They serve as work vectors.
    positions
        For each of this rank's entries of the part, its global position in the whole, or -1 if the
        scatter leaves that entry alone.
    """

    def __init__(self, whole: PETSc.Vec, part: PETSc.Vec, positions: NDArray) -> None:
        self._whole, self._part, self._sources = whole, part, positions
        (entries,) = np.nonzero(positions >= 0)
        source, target = (
            PETSc.IS().createGeneral(as_indices(end), comm=whole.comm)
            for end in (positions[entries], entries + part.getOwnershipRange()[0])
        )
        self._scatter = PETSc.Scatter().create(whole, source, part, target)

    def only(self, mask: NDArray) -> "Scatter":
        """Return the scatter for the entries of the part that are in a mask."""
        return Scatter(self._whole, self._part, np.where(mask, self._sources, -1))

    def restrict(self, whole: PETSc.Vec, part: PETSc.Vec, add: bool = False) -> None:
        """Copy or add the entries of a whole vector to a part."""
        self._scatter.scatter(whole, part, addv=add)

    def put_back(self, part: PETSc.Vec, whole: PETSc.Vec, add: bool = False) -> None:
        """Reverse `restrict`. The other entries of `whole` stay as they are."""
        self._scatter.scatter(part, whole, addv=add, mode=PETSc.ScatterMode.REVERSE)

    def restricted(self, values: PETSc.Vec | NDArray) -> NDArray:
        """Return the part of a vector, or of each row of an array. Entries left alone are zero."""
        if isinstance(values, np.ndarray):
            if values.ndim > 1:
                return np.array([self.restricted(row) for row in values])
            self._whole.array[:], values = values, self._whole
        self._part.set(0)
        self.restrict(values, self._part)
        return self._part.array_r.copy()

    def extended(self, values: NDArray, others: NDArray | float = 0.0) -> NDArray:
        """Return the values of a part in the whole layout, with `others` everywhere else."""
        self._part.array[:], self._whole.array[:] = values, others
        self.put_back(self._part, self._whole)
        return self._whole.array_r.copy()
