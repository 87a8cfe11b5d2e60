"""Checks on the arguments of `Problem`."""

from collections.abc import Iterable
from functools import cache
from itertools import combinations
from numbers import Integral

import firedrake as fd
import numpy as np
from irksome.ufl.deriv import TimeDerivative
from numpy.typing import NDArray
from ufl.classes import Expr, Form

from fe_dd._internals.firedrake import (
    basis_vectors,
    boundary_value,
    may_have_own_nodes,
    nodes_of_tags,
)
from fe_dd._internals.measures import OVER_COLUMNS
from fe_dd.arguments import kind_of, known_tag, tag_title
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere, reduced
from fe_dd.mesh import tags_of
from fe_dd.mesh.tags import facet_count
from fe_dd.problem.layout import is_real
from fe_dd.problem.symbolic import is_uniform, parts_of, terminals


def check_u_and_t(u: fd.Function, t: fd.Constant) -> None:
    """Raise an error unless `u` is a `Function` and `t` is a scalar that is constant in space."""
    if not isinstance(u, fd.Function):
        raise FeDDError(f"u must be a Function that holds the initial value, not {kind_of(u)}.")
    if not is_uniform(t) or t.ufl_shape:
        raise FeDDError(f"t must be a scalar Constant, such as Constant(0.0), not {kind_of(t)}.")


def checked_conditions(
    bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None, space: fd.FunctionSpace
) -> tuple[fd.DirichletBC, ...]:
    """Return the boundary conditions as a tuple, after checking that they apply to `space`."""
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise FeDDError(f"bcs must hold DirichletBC objects, not {kind_of(bc)}.")
        if is_real(bc.function_space()):
            raise FeDDError("An unknown in the space R cannot have a DirichletBC. Remove it.")
        if bc.function_space().finat_element.is_dg() and not has_own_nodes(bc):
            raise FeDDError(
                "A DirichletBC on a discontinuous space has no effect. Impose the value weakly, "
                "by a term on ds."
            )
        if bc.parent_function_space != space:
            raise FeDDError("A DirichletBC belongs to another function space than u.")
    return conditions


def held_boundaries(u: fd.Function, bcs: tuple[fd.DirichletBC, ...]) -> list[fd.DirichletBC]:
    """Return conditions that hold `u` at its initial value where a restricted space has none.

    Firedrake also leaves `u` unchanged on those parts of the boundary.
    """
    held = []
    for number, part in enumerate(u.subfunctions):
        space = u.function_space().sub(number) if len(u.subfunctions) > 1 else u.function_space()
        given = {tag for bc in bcs if bc.function_space() == space for tag in bc.sub_domain}
        for tag in sorted(space.boundary_set - given, key=str):
            held.append(fd.DirichletBC(space, part.copy(deepcopy=True), tag))
    return held


def null_vectors(nullspace: object, space: fd.FunctionSpace) -> NDArray:
    """Return this rank's part of an orthonormal basis of the nullspace.

    Each row is one basis vector, with the layout of `u.dat.vec`.
    """
    if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
        raise FeDDError(
            f"nullspace must be a VectorSpaceBasis, or a mixed one, not {kind_of(nullspace)}."
        )
    sizes = [part.dof_dset.size * part.block_size for part in space]
    is_mixed = isinstance(nullspace, fd.MixedVectorSpaceBasis)
    bases, sizes = (list(nullspace), sizes) if is_mixed else ([nullspace], [sum(sizes)])  # type: ignore[arg-type]
    rows, fits = [], len(bases) == len(sizes)
    for basis, size, end in zip(bases, sizes, np.cumsum(sizes), strict=False):
        for values in basis_vectors(basis, size) if isinstance(basis, fd.VectorSpaceBasis) else ():
            fits &= len(values) == size
            rows.append(np.pad(values, (end - size, sum(sizes) - end)))
    if anywhere(space.comm, not fits):
        raise FeDDError("The nullspace belongs to another function space than u.")
    vectors = np.reshape(rows, (len(rows), sum(sizes)))
    lengths = np.sqrt(reduced(space.comm, np.square(vectors).sum(axis=1)))
    vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
    squares, axes = np.linalg.eigh(reduced(space.comm, vectors @ vectors.T))
    if not lengths.all() or (squares < 1e-12).any():
        raise FeDDError("The vectors of the nullspace must be independent, and none may be zero.")
    # Multiplying by the inverse square root of the Gram matrix makes the rows orthonormal.
    return axes / np.sqrt(squares) @ axes.T @ vectors


def check_tags(F: Form) -> None:
    """Raise an error for an integral over an unknown tag, or over no facet.

    Firedrake itself returns zero for both.
    """
    used = dict.fromkeys(
        (one.ufl_domain(), one.integral_type(), tag)
        for one in F.integrals()
        for tag in _numbers(one.subdomain_id())
    )
    known = cache(tags_of)
    for mesh, kind, tag in used:
        tags = known(mesh)
        if kind in OVER_COLUMNS:
            known_tag(tag, tags.cells, "cell")
            continue
        known_tag(tag, tags.facets, "facet")
        if not facet_count(mesh, kind, tag):
            measures = [("ds", "on the boundary"), ("dS", "inside the mesh")]
            (wrong, _), (right, place) = measures[:: 1 if kind.startswith("exterior") else -1]
            raise FeDDError(
                f"{wrong}({tag}) covers no facet, so its term would be zero. The facets of "
                f"{tag_title(tag, tags.facets)} lie {place}. Use {right}({tag}), or remove it."
            )


def check_rates(F: Form, u: fd.Function, t: Expr) -> None:
    """Raise an error for `Dt` of a `Function` whose change in time fe_dd cannot know."""
    for rate in parts_of(F, TimeDerivative):
        others = parts_of(rate, fd.Function)
        if others and terminals(rate).isdisjoint({u, t}):
            raise FeDDError(
                f"F takes Dt of {others[0].name()!r}, a Function other than u, and that term would "
                "be zero. Make it a field of u, or write its rate as a Function or in terms of t. "
                "If your script changes it between steps, put it inside one Dt with u, as in "
                "Dt(u - g)."
            )


def check_boundary(bc: fd.DirichletBC) -> None:
    """Raise an error unless the mesh has each boundary whose nodes a `DirichletBC` holds."""
    mesh = bc.function_space().mesh()
    if has_own_nodes(bc):
        return
    for tag in _numbers(bc.sub_domain):
        known_tag(tag, tags_of(mesh).facets, "facet")
    words = ("on_boundary", "top", "bottom") if mesh.extruded else ("on_boundary",)
    for word in bc.sub_domain:
        if isinstance(word, str) and word not in words:
            raise FeDDError(
                f"A DirichletBC cannot be on {word!r}. Give {' or '.join(map(repr, words))}, or a "
                "number such as tags.facets[name]."
            )


def check_periodic(bcs: tuple[fd.DirichletBC, ...]) -> None:
    """Raise an error for different values on two boundaries that a periodic mesh has made one."""
    for a, b in combinations(bcs, 2):
        space, tags = a.function_space(), [set(_numbers(bc.sub_domain)) for bc in (a, b)]
        is_periodic = space.mesh().coordinates.function_space().finat_element.is_dg()
        if not (is_periodic and space == b.function_space() and all(tags)) or tags[0] & tags[1]:
            continue
        is_apart = anywhere(space.comm, set(a.nodes) != set(b.nodes))
        if not is_apart and repr(boundary_value(a)) != repr(boundary_value(b)):
            raise FeDDError(
                f"The boundaries {sorted(tags[0])} and {sorted(tags[1])} have a DirichletBC each, "
                "but the mesh is periodic and they are one. Remove one condition, or read the mesh "
                "with periodic=False."
            )


def has_own_nodes(bc: fd.DirichletBC) -> bool:
    """Return whether a condition has other nodes than its tags give it. Collective."""
    if not may_have_own_nodes(bc):
        return False
    try:
        differs = not np.array_equal(bc.nodes, nodes_of_tags(bc))
    except (LookupError, ValueError):  # the tag is only a placeholder
        differs = True
    return anywhere(bc.function_space().comm, differs)


def _numbers(tags: object) -> list[int]:
    """Return the integer tags in a possibly nested subdomain id."""
    if isinstance(tags, tuple | list):
        return [number for tag in tags for number in _numbers(tag)]
    return [int(tags)] if isinstance(tags, Integral) and tags != fd.UNMARKED else []
