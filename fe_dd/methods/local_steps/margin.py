"""The unknowns that take shorter steps along with the active ones around which they lie."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.linalg.probing import used_rows


class Margin:
    """Some layers of the free unknowns that a matrix couples. The calls are collective.

    Attributes
    ----------
    grown
        The mask of the active unknowns and those layers.
    """

    def __init__(self, system: System, matrix: PETSc.Mat, active: NDArray, width: int) -> None:
        self._system, self._matrix, self.width = system, matrix, width
        self.grown = active & system.free
        self._layers = np.add(~self.grown, 0, dtype=np.int16)
        for _ in range(width):
            self.grown = self.grown | self._coupled_to(self.grown)
            self._layers += ~self.grown

    def edge_of(self, patch: NDArray) -> NDArray:
        """The mask of the unknowns of a patch that are coupled to a free one outside it."""
        return patch & self._coupled_to(~patch & self._system.free)

    def reach(self, mask: NDArray) -> int:
        """The outermost layer that has an unknown of a mask."""
        layer = int(self._layers[mask & self.grown].max(initial=0))
        return self._system.comm.allreduce(layer, MPI.MAX)

    def _coupled_to(self, mask: NDArray) -> NDArray:
        return used_rows(self._matrix.mult, self._system.norm, mask) & self._system.free
