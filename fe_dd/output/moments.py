"""Recognises unknowns by where they are, since their numbers change with the ranks."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.unknowns import norm_of

_SAME_PLACE = 1e-8


def basis_moments(space: fd.FunctionSpace) -> tuple[NDArray, NDArray]:
    """A row that tells each owned unknown from all others, and the sign of its basis function.

    The row holds the first and second moments of the basis function's square. The sign matters
    for fluxes, whose direction through a facet follows the numbering.
    """
    mesh = space.mesh().unique()
    low, high = Cells(mesh).bounds
    x = (fd.SpatialCoordinate(mesh) - fd.Constant(low)) / fd.Constant(max(high - low))
    monomials = fd.as_vector([1, *x, fd.dot(x, x)])
    choice = fd.Constant(np.zeros(len(monomials)))
    rows, signs = [], []
    for part in space:
        alone = fd.FunctionSpace(mesh, part.ufl_element())
        v = fd.TestFunction(alone)
        form = fd.dot(choice, monomials) * fd.inner(fd.TrialFunction(alone), v) * fd.dx
        moments = []
        for unit in np.eye(len(monomials)):
            choice.assign(unit)
            moments.append(fd.assemble(form, diagonal=True).dat.data_ro.flatten())
        rows.append((np.array(moments[1:]) / moments[0]).T)
        signs.append(np.ones(len(moments[0])))
        if part.ufl_element().mapping() != "identity":
            slanted = np.exp(np.arange(alone.value_size) / np.pi).reshape(v.ufl_shape)
            along = fd.assemble(fd.inner(fd.Constant(slanted), v) * fd.dx).dat.data_ro.ravel()
            signs[-1][along < 0] = -1
    return np.column_stack([np.vstack(rows), norm_of(space).fields]), np.concatenate(signs)


def positions_in(saved: NDArray | None, mine: NDArray, comm: MPI.Comm) -> NDArray | None:
    """Where this rank's rows are among those that rank 0 has read, if they all are."""
    gathered, shares = comm.gather(mine), None
    if gathered and saved is not None:
        wanted, shares = np.vstack(gathered), [None] * comm.size
        if wanted.shape == saved.shape:
            distances, found = np.abs(wanted - saved).max(axis=1), np.arange(len(saved))
            if distances.max() > _SAME_PLACE:
                # Firedrake's kernels flush denormals to zero, and then a median of 0 crashes SciPy.
                distances, found = KDTree(saved + 1).query(wanted + 1)
            if distances.max() <= _SAME_PLACE and len(np.unique(found)) == len(found):
                shares = np.split(found, np.cumsum([len(rows) for rows in gathered])[:-1])  # type: ignore[assignment]
    return comm.scatter(shares)
