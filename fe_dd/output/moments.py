"""Identifies unknowns and `Function`s by integrals, which do not depend on the number of ranks."""

import re
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from ufl import AbstractFiniteElement as Element
from ufl.classes import Expr, Form

from fe_dd.decomposition.cells import Cells
from fe_dd.discrete.assembly.unknowns import norm_of, owned_sizes
from fe_dd.linalg.parallel import anywhere, reduced
from fe_dd.problem.layout import is_real, meshes_of

_NODAL_FAMILIES = {
    *("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Kong-Mulder-Veldhuizen", "Real"),
    *("Gauss-Legendre", "Gauss-Lobatto-Legendre", "HDiv Trace", "Bernstein", "Bubble"),
    *("FacetBubble", "Quadrature", "Boundary Quadrature"),
}
_NODAL_VARIANTS = {"spectral", "equispaced", "equispaced_interior", "point", "iso", "alfeld"}
_PROJECTIONS = 8


class Landmarks(NamedTuple):
    """What identifies this rank's unknowns.

    Attributes
    ----------
    rows
        A row for each unknown, which distinguishes it from all others.
    signs
        The sign of each basis function, which may follow the numbering of the mesh.
    is_ambiguous
        Whether these may be equal for different basis functions, if the mesh is numbered otherwise.
    """

    rows: NDArray
    signs: NDArray
    is_ambiguous: bool


def is_nodal(element: Element) -> bool:
    """Return whether it is known that the basis functions have signs of their own."""
    families = _families(element)
    if element.embedded_superdegree == 1:
        families.discard("Crouzeix-Raviart")
    variants = set(re.findall(r"variant='([^']+)'", repr(element)))
    is_mapped = element.mapping() not in ("identity", "symmetries")
    return not is_mapped and families <= _NODAL_FAMILIES and variants <= _NODAL_VARIANTS


def _sign_degree(element: Element) -> int | None:
    return None if is_nodal(element) else _total_degree(element)


def landmarks(
    space: fd.FunctionSpace, degree_of: Callable[[Element], int | None] = _sign_degree
) -> Landmarks:
    """Return the landmarks of a space. Collective.

    The sign of a flux or a mode is that of the integral of its basis function against a fixed
    polynomial. The size of that integral is a last column, which distinguishes two unknowns on the
    same facet. `degree_of` gives the degree of the polynomial, or None if there are no signs.
    """
    rows, integrals, is_ambiguous = basis_moments(space), [], False
    degrees = [degree_of(part.ufl_element()) for part in space]
    for part, degree, size in zip(space, degrees, owned_sizes(space), strict=True):
        if degree is None:
            integrals.append(np.ones(size))
            continue
        v = fd.TestFunction(fd.FunctionSpace(part.mesh(), part.ufl_element()))
        form = _integral(fd.inner(_asymmetric_polynomial(part, degree), v), part)
        integrals.append(along := fd.assemble(form).dat.data_ro.ravel())
        is_ambiguous |= abs(along).min(initial=np.inf) < 1e-12 * abs(along).max(initial=0)
    along = np.concatenate(integrals)
    if set(degrees) != {None}:
        rows = np.column_stack([rows, 1e-3 * np.log(np.maximum(abs(along), 1e-300))])
    return Landmarks(rows, np.where(along < 0, -1.0, 1.0), anywhere(space.comm, is_ambiguous))


def fingerprint(function: fd.Function | fd.Cofunction) -> NDArray:
    """Return a row for each part: the norm of its means over the cells, and projections of them.

    The projections are onto weights that are as good as random. So the distance between two
    fingerprints estimates that between the functions, wherever they differ. Collective.
    """
    if isinstance(function, fd.Cofunction):
        function = function.riesz_representation("l2")
    rows, comm = [], function.comm
    for part in function.subfunctions:
        means, x = _cell_means(part)
        sizes = means = np.where(abs(means) < 1e150, means, 0)  # no NaN, and no overflow below
        # A material's number may span many decades, and its smallest value matters too.
        if not _total_degree(part.ufl_element()) and not anywhere(comm, (means <= 0).any()):
            means, sizes = np.log(means), np.ones(len(means))
        low = reduced(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
        size = comm.allreduce((x - low).max(initial=0), MPI.MAX) or 1.0
        projections = [
            np.sin(100 * np.sin(100 * (x - low) @ direction / size + 1)) @ means
            for direction in _generic(_PROJECTIONS, x.shape[1])
        ]
        square, *projections = reduced(comm, [sizes @ sizes, *projections])
        rows.append([np.sqrt(square), *projections])
    return np.array(rows)


def bounds(space: fd.FunctionSpace) -> tuple[NDArray, NDArray]:
    """Return the lowest and the highest corner of the bounding box of the space's meshes."""
    lows, highs = zip(*(Cells(mesh).bounds for mesh in meshes_of(space)), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def basis_moments(space: fd.FunctionSpace) -> NDArray:
    """Return the first and second moments of each squared basis function, and its field's number.

    The coordinates are scaled to the bounding box.
    """
    low, high = bounds(space)
    rows = []
    for part, size in zip(space, owned_sizes(space), strict=True):
        mesh = part.mesh()
        x = (fd.SpatialCoordinate(mesh) - fd.Constant(low)) / fd.Constant(max(high - low))
        monomials = fd.as_vector([1, *x, fd.dot(x, x)])
        choice = fd.Constant(np.zeros(len(monomials)))
        if is_real(part):
            rows.append(np.full((size, len(monomials) - 1), 0.5))
            continue
        subspace = fd.FunctionSpace(mesh, part.ufl_element())
        squares = fd.inner(fd.TrialFunction(subspace), fd.TestFunction(subspace))
        form, moments = _integral(fd.dot(choice, monomials) * squares, part), []
        for unit in np.eye(len(monomials)):
            choice.assign(unit)
            moments.append(fd.assemble(form, diagonal=True).dat.data_ro.flatten())
        rows.append((np.array(moments[1:]) / moments[0]).T)
    return np.column_stack([np.vstack(rows), norm_of(space).fields])


def _cell_means(function: fd.Function) -> tuple[NDArray, NDArray]:
    """Return a weighted mean of a function over each owned cell, and the centres of the cells."""
    space = function.function_space()
    if not (mesh := space.mesh()).topological_dimension:
        values = function.dat.data_ro.reshape(-1, space.block_size)
        points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        return values @ _weights(space.block_size), points
    cells = Cells(mesh)
    weight = _asymmetric_polynomial(space, _total_degree(space.ufl_element()))
    v = fd.TestFunction(cells.space)
    totals, sizes = (fd.assemble(_integral(f, space)) for f in (fd.inner(function, weight) * v, v))
    return totals.dat.data_ro / sizes.dat.data_ro, cells.centres


def _integral(integrand: Expr, space: fd.FunctionSpace) -> Form:
    """Return the integral over the cells, or over their facets for a space that lives there."""
    element, options = space.ufl_element(), {"domain": space.mesh()}
    if (families := _families(element)) & {"Quadrature", "Boundary Quadrature"}:
        options |= {"degree": element.degree(), "scheme": element.quadrature_scheme()}
    if not families & {"HDiv Trace", "Boundary Quadrature"}:
        return integrand * fd.dx(**options)
    outer, inner = [fd.ds], [fd.dS]
    if space.mesh().extruded:
        outer, inner = [fd.ds_v, fd.ds_t, fd.ds_b], [fd.dS_v, fd.dS_h]
    sides = [(integrand, outer), (integrand("+") + integrand("-"), inner)]
    return sum((f * facets(**options) for f, kinds in sides for facets in kinds), Form([]))


def _asymmetric_polynomial(space: fd.FunctionSpace, degree: int) -> Expr:
    """Return a cellwise polynomial without symmetry, to which no basis function is orthogonal."""
    cells, weights = Cells(mesh := space.mesh()), _weights(space.value_size).tolist()
    centre = fd.as_vector([cells.cell_function(one) for one in cells.centres.T])
    offset = (fd.SpatialCoordinate(mesh) - centre) / cells.cell_function(cells.diameters)
    entries = np.empty(len(weights), object)
    for k, slope in enumerate(_generic(len(weights), len(offset)).tolist()):
        entries[k] = weights[k] * (1 + fd.dot(fd.as_vector(slope), offset)) ** degree
    shape = space.value_shape
    return fd.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]


def _weights(count: int) -> NDArray:
    return np.exp(np.arange(count) / np.pi)


def _generic(rows: int, columns: int) -> NDArray:
    """Return a matrix of numbers that have no simple relation to each other."""
    return np.sin(1.0 + np.arange(rows * columns) ** 2).reshape(rows, columns)


def _total_degree(element: Element) -> int:
    cell = element.cell
    factors = 1 if cell.is_simplex else cell.topological_dimension
    return int(np.max(element.embedded_superdegree)) * factors


def _families(element: Element) -> set[str]:
    """Return the families of all the elements from which an element is composed."""
    return set(re.findall(r"\bFiniteElement\('([^']+)'", repr(element)))
