"""Recognises unknowns by where they are, since their numbers change with the ranks."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import KDTree
from ufl.classes import Expr

from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.unknowns import norm_of
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.routing import Route
from fe_dd.problem.layout import is_real, meshes_of

_SAME_PLACE = 1e-8
_SAMPLES = 16  # from each rank, to cut the unknowns into even shares


def bounds(space: fd.FunctionSpace) -> tuple[NDArray, NDArray]:
    """The box around all its meshes."""
    lows, highs = zip(*(Cells(mesh).bounds for mesh in meshes_of(space)), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def basis_moments(space: fd.FunctionSpace) -> NDArray:
    """For each owned unknown, a row that tells it from all others.

    It holds the first and second moments of the basis function's square, and the field.
    """
    low, high = bounds(space)
    rows = []
    for part in space:
        mesh = part.mesh()
        x = (fd.SpatialCoordinate(mesh) - fd.Constant(low)) / fd.Constant(max(high - low))
        monomials = fd.as_vector([1, *x, fd.dot(x, x)])
        choice = fd.Constant(np.zeros(len(monomials)))
        if is_real(part):
            rows.append(np.full((_owned(part), len(monomials) - 1), 0.5))
            continue
        alone = fd.FunctionSpace(mesh, part.ufl_element())
        squares = fd.inner(fd.TrialFunction(alone), fd.TestFunction(alone))
        form, moments = fd.dot(choice, monomials) * squares * fd.dx, []
        for unit in np.eye(len(monomials)):
            choice.assign(unit)
            moments.append(fd.assemble(form, diagonal=True).dat.data_ro.flatten())
        rows.append((np.array(moments[1:]) / moments[0]).T)
    return np.column_stack([np.vstack(rows), norm_of(space).fields])


def landmarks(space: fd.FunctionSpace, version: int) -> tuple[NDArray, NDArray, bool]:
    """As a checkpoint format has them: the rows, the signs, and whether round-off decides any.

    Signs matter for fluxes, whose direction through a facet follows the numbering. Each is that of
    the integral against a polynomial, which up to format 2 is a constant. From format 3 on, the
    size of that integral tells apart two unknowns on one facet.
    """
    rows, integrals, is_doubtful, has_fluxes = basis_moments(space), [], False, False
    for part in space:
        element = part.ufl_element()
        if element.mapping() == "identity" or (element.mapping() == "symmetries" and version > 2):
            integrals.append(np.ones(_owned(part)))
            continue
        v, has_fluxes = fd.TestFunction(fd.FunctionSpace(part.mesh(), element)), True
        slanted = np.exp(np.arange(part.value_size) / np.pi).reshape(v.ufl_shape)
        probe = _lopsided(v, slanted) if version > 2 else fd.Constant(slanted)
        integrals.append(along := fd.assemble(fd.inner(probe, v) * fd.dx).dat.data_ro.ravel())
        is_doubtful |= abs(along).min(initial=np.inf) < 1e-12 * abs(along).max(initial=0)
    along = np.concatenate(integrals)
    if has_fluxes and version > 2:
        rows = np.column_stack([rows, 1e-3 * np.log(np.maximum(abs(along), 1e-300))])
    return rows, np.where(along < 0, -1.0, 1.0), anywhere(space.comm, is_doubtful and version <= 2)


def _lopsided(v: fd.Argument, slanted: NDArray) -> Expr:
    """In each cell a polynomial of full degree without symmetry, so that no integral is zero."""
    cells, degree = Cells(mesh := v.function_space().mesh()), v.ufl_element().embedded_superdegree
    centre = fd.as_vector([cells.cell_function(one) for one in cells.centres.T])
    offset = (fd.SpatialCoordinate(mesh) - centre) / cells.cell_function(cells.diameters)
    slopes = np.sin(1.0 + np.arange(slanted.size * len(offset)) ** 2).reshape(slanted.size, -1)
    entries = np.empty(slanted.size, object)
    for k, (size, slope) in enumerate(zip(slanted.flat, slopes.tolist(), strict=True)):
        entries[k] = float(size) * (1 + fd.dot(fd.as_vector(slope), offset)) ** int(np.max(degree))
    return fd.as_tensor(entries.reshape(v.ufl_shape).tolist()) if v.ufl_shape else entries[0]


def _owned(part: fd.FunctionSpace) -> int:
    return int(part.dof_dset.size * part.block_size)


def positions_in(saved: NDArray, mine: NDArray, comm: MPI.Intracomm) -> NDArray | None:
    """Where this rank's rows are among the saved ones, if all ranks' are. Collective.

    Each rank has read as many of those as it has of its own, in the order of the ranks.
    """
    numbers = (comm.exscan(len(saved)) or 0) + np.arange(len(saved))
    if not anywhere(comm, abs(saved - mine).max(initial=0) > 1e-3 * _SAME_PLACE):
        return numbers
    # Both meet on the rank that answers for their slice of the mesh.
    direction = np.sqrt(2.0 + np.arange(saved.shape[1])) % 1 + 1 / np.pi
    theirs, ours = saved @ direction, mine @ direction
    samples = np.sort(theirs)[:: max(len(theirs) // _SAMPLES, 1)]
    cuts = np.quantile(np.concatenate(comm.allgather(samples)), np.arange(1, comm.size) / comm.size)
    margin = _SAME_PLACE * direction.sum()
    below, above = (np.searchsorted(cuts, theirs + side * margin) for side in (-1, 1))
    twice = np.flatnonzero(below != above)
    rows, sent = (
        np.append(np.arange(len(saved)), twice),
        Route(comm, np.append(below, above[twice])),
    )
    known, numbers = sent.there(saved[rows]), sent.there(numbers[rows])
    asked = Route(comm, np.searchsorted(cuts, ours))
    wanted, found = asked.there(mine), np.zeros(0, int)
    is_whole = len(known) >= len(wanted)
    if is_whole and len(wanted):
        # Firedrake's kernels flush denormals to zero, and then a median of 0 crashes SciPy.
        distances, found = KDTree(known + 1).query(wanted + 1)
        is_whole = distances.max() <= _SAME_PLACE and len(np.unique(found)) == len(found)
    return None if anywhere(comm, not is_whole) else asked.back(numbers[found])
