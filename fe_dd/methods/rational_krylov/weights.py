"""Weights on the equations of each field, so that all fields count alike in the norm of M."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.data.loads import Boundary, Load
from fe_dd.discrete.data.products import MOST_PRODUCTS
from fe_dd.discrete.system import System
from fe_dd.errors import MethodError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import is_symmetric
from fe_dd.linalg.sparse import row_scaled

_MOST_IMBALANCE = 32.0  # the largest ratio between the weighted norms of two fields
_NOISE = 1e-4  # a field below this fraction of its scale may be mere round-off


class Weights:
    """The weights of the fields. They start from estimated sizes, and follow the actual sizes.

    Attributes
    ----------
    values
        The weight of each field. All are 1 as long as the fields have similar norms.
    """

    def __init__(self, system: System, u: PETSc.Vec, t: float, dt: float) -> None:
        if cause := why_not_separable(system):  # DirichletBC.set_value can bring in such data
            raise MethodError(f"RationalKrylov cannot continue, because {cause}. Use Theta or BDF.")
        self._system, norm = system, system.norm
        self.values, self._peaks = np.ones(norm.count), norm(u)
        if norm.count > 1:
            self._scaling = system.scaling(t, dt)
            self._masses = norm(system.mass.at(t).getDiagonal())
            sizes, rates = _data_sizes(system, t + dt)
            self._balance(self._scaling.scales(np.maximum(self._peaks, sizes), dt * rates))

    def resume(self, first: PETSc.Vec, values: NDArray) -> None:
        """Take the weights of a saved projection, whose initial value was `first`."""
        self.values = np.ones(len(self.values)) * values
        self._peaks = np.maximum(self._peaks, self._system.norm(first))

    def update(self, u: PETSc.Vec) -> bool:
        """Adapt the weights of several fields to u, and return whether they have changed.

        If they have, u must be computed again.
        """
        peaks = np.maximum(self._peaks, self._system.norm(u))
        if self._balance(np.maximum(peaks, _NOISE * self._scaling.scales(peaks))):
            return True
        self._peaks = peaks
        return False

    def _balance(self, sizes: NDArray) -> bool:
        """Choose new weights if fields of these sizes are out of balance, and return True if so."""
        system, known = self._system, sizes > 0
        energies = (self._masses * sizes**2)[known]
        weighted = self.values[known] * energies
        if not (known.any() and _MOST_IMBALANCE**2 * weighted.min() < weighted.max() < np.inf):
            return False
        self.values = self.values.copy()
        self.values[known] = 4.0 ** np.round(np.log2(energies.max() / energies) / 2)
        if not is_symmetric(weighted_rows(system, system.mass.at(0.0), self.values), system.norm):
            raise MethodError(
                "RationalKrylov cannot solve for fields of very different sizes that share a Dt "
                "term. Use Theta or SBP."
            )
        return True


def row_factors(system: System, weights: NDArray) -> NDArray:
    """Return the weight of each equation, times the sign of its diagonal entry in M."""
    signs = np.where(system.mass.at(0.0).getDiagonal().array_r < 0, -1.0, 1.0)
    return signs * weights[system.norm.fields]


def weighted_rows(system: System, matrix: PETSc.Mat, weights: NDArray) -> PETSc.Mat:
    """Return the matrix with its rows multiplied by `row_factors`."""
    factors = row_factors(system, weights)
    return row_scaled(matrix, factors) if anywhere(system.comm, (factors != 1).any()) else matrix


def why_not_separable(system: System) -> str | None:
    """Return why the data are not sums of products g(t) f(x), or None if they are."""
    assert isinstance(system.load, Load) and isinstance(system.boundary, Boundary)
    for name, data in (("load", system.load), ("boundary value", system.boundary)):
        if any(stored.depends_on_time for _, stored in data.products):
            return (
                f"a {name} is not a sum of products g(t) f(x), or has over {MOST_PRODUCTS} such "
                "products, or would lose digits if it were written as such a sum"
            )
    return None


def _data_sizes(system: System, t: float) -> tuple[NDArray, NDArray]:
    """Return the sizes of the Dirichlet values and of the loads, for each field.

    A factor g that is zero at time t counts as 1, since it may be switched on later.
    """
    assert isinstance(system.load, Load) and isinstance(system.boundary, Boundary)
    values, loads = np.zeros((2, len(system.free)))
    for g, stored in system.boundary.products:
        values[system.boundary.dofs] += abs((g(t) or 1) * stored.at(t))
    for g, vector in system.load.products:
        loads += abs((g(t) or 1) * vector.at(t).array_r)
    return system.norm.largest(values), system.norm(loads)
