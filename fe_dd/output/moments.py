"""Identifies unknowns by their position, since their numbering changes with the number of ranks."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.assembly.unknowns import norm_of
from fe_dd.linalg.parallel import anywhere
from fe_dd.problem.layout import is_real, meshes_of


def bounds(space: fd.FunctionSpace) -> tuple[NDArray, NDArray]:
    """Return the lowest and the highest corner of the bounding box of the space's meshes."""
    lows, highs = zip(*(Cells(mesh).bounds for mesh in meshes_of(space)), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def basis_moments(space: fd.FunctionSpace) -> NDArray:
    """Return one row for each owned unknown, which distinguishes it from the other unknowns.

    The row holds the first and second moments of the square of the basis function, in coordinates
    that are scaled to the bounding box, and the number of the field.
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
        subspace = fd.FunctionSpace(mesh, part.ufl_element())
        squares = fd.inner(fd.TrialFunction(subspace), fd.TestFunction(subspace))
        form, moments = fd.dot(choice, monomials) * squares * fd.dx, []
        for unit in np.eye(len(monomials)):
            choice.assign(unit)
            moments.append(fd.assemble(form, diagonal=True).dat.data_ro.flatten())
        rows.append((np.array(moments[1:]) / moments[0]).T)
    return np.column_stack([np.vstack(rows), norm_of(space).fields])


def landmarks(space: fd.FunctionSpace, version: int) -> tuple[NDArray, NDArray, bool]:
    """Return the rows that identify the unknowns in a given version of the checkpoint format.

    Also return the sign of each unknown, and whether any sign is decided by round-off.

    Signs are needed for fluxes, whose orientation on a facet depends on the numbering of the mesh.
    The sign of an unknown is that of the integral of its basis function against a fixed polynomial,
    which is a constant up to format 2. From format 3 on, the magnitude of this integral is an extra
    column, which distinguishes two unknowns on the same facet.
    """
    rows, integrals, is_ambiguous, has_fluxes = basis_moments(space), [], False, False
    for part in space:
        element = part.ufl_element()
        if element.mapping() == "identity" or (element.mapping() == "symmetries" and version > 2):
            integrals.append(np.ones(_owned(part)))
            continue
        v, has_fluxes = fd.TestFunction(fd.FunctionSpace(part.mesh(), element)), True
        weights = np.exp(np.arange(part.value_size) / np.pi).reshape(v.ufl_shape)
        polynomial = _asymmetric_polynomial(v, weights) if version > 2 else fd.Constant(weights)
        integrals.append(along := fd.assemble(fd.inner(polynomial, v) * fd.dx).dat.data_ro.ravel())
        is_ambiguous |= abs(along).min(initial=np.inf) < 1e-12 * abs(along).max(initial=0)
    along = np.concatenate(integrals)
    if has_fluxes and version > 2:
        rows = np.column_stack([rows, 1e-3 * np.log(np.maximum(abs(along), 1e-300))])
    return rows, np.where(along < 0, -1.0, 1.0), anywhere(space.comm, is_ambiguous and version <= 2)


def _asymmetric_polynomial(v: fd.Argument, weights: NDArray) -> Expr:
    """Return a cellwise polynomial of full degree that has no symmetry.

    Its integral against a basis function is therefore not zero.
    """
    cells, degree = Cells(mesh := v.function_space().mesh()), v.ufl_element().embedded_superdegree
    centre = fd.as_vector([cells.cell_function(one) for one in cells.centres.T])
    offset = (fd.SpatialCoordinate(mesh) - centre) / cells.cell_function(cells.diameters)
    slopes = np.sin(1.0 + np.arange(weights.size * len(offset)) ** 2).reshape(weights.size, -1)
    entries = np.empty(weights.size, object)
    for k, (size, slope) in enumerate(zip(weights.flat, slopes.tolist(), strict=True)):
        entries[k] = float(size) * (1 + fd.dot(fd.as_vector(slope), offset)) ** int(np.max(degree))
    return fd.as_tensor(entries.reshape(v.ufl_shape).tolist()) if v.ufl_shape else entries[0]


def _owned(part: fd.FunctionSpace) -> int:
    return int(part.dof_dset.size * part.block_size)
