"""Every use of a private Firedrake or Irksome name. Check this file after an upgrade."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import ExplicitMatrixAssembler
from firedrake.petsc import PETSc
from pyop2 import op2
from ufl.classes import Expr, Form, all_ufl_classes

# If Irksome was imported before Firedrake, its Dt leaves a gap in this set, and UFL's
# expand_indices fails with an IndexError.
all_ufl_classes.update(Expr._ufl_all_classes_)


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """The condition's present value as the user wrote it, not interpolated."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    if hasattr(update, "func"):
        return update.func.__self__.operand
    return update.__self__.source


def basis_vectors(basis: fd.VectorSpaceBasis, size: int) -> list[np.ndarray]:
    """This rank's values of each vector. `size` is their number, for the constant one."""
    vectors = [np.ones(size)] if basis._constant else []
    for function in basis._vecs:
        with function.dat.vec_ro as values:
            vectors.append(values.array_r.copy())
    return vectors


class FacetsBetween:
    """The interior facets across which a DG0 function jumps, as `dS(FacetsBetween.TAG)`.

    The mesh gets no new tag. Firedrake would also allocate a matrix for all interior facets.
    """

    TAG = 2**30

    def __init__(self, labels: fd.Function) -> None:
        space = labels.function_space()
        self._facets = space.mesh().interior_facets
        sides = labels.dat.data_ro_with_halos[space.interior_facet_node_map().values_with_halo]
        (indices,) = np.nonzero(sides[:, 0] != sides[:, 1])
        self._subset = op2.Subset(self._facets.set, indices.astype(PETSc.IntType))
        self._owned = indices[indices < self._facets.set.size]
        self._set = op2.Set(len(self._owned), comm=space.comm)
        self._maps: dict[op2.Map, op2.Map] = {}

    def select(self) -> None:
        """Make the tag mean these facets, for what is assembled next."""
        self._facets._subsets[(self.TAG,)] = self._subset

    def matrix(self, form: Form) -> PETSc.Mat:
        """Assemble a form whose interior facet integrals all have the tag."""
        narrowed = self._narrowed

        class Assembler(ExplicitMatrixAssembler):
            def _make_maps_and_regions(self) -> Any:
                return {
                    block: [(narrowed(row), narrowed(column), where) for row, column, where in maps]
                    for block, maps in super()._make_maps_and_regions().items()
                }

        self.select()
        return Assembler(form, mat_type="aij").assemble().petscmat

    def _narrowed(self, nodes: op2.Map) -> op2.Map:
        if nodes.iterset is not self._facets.set:
            return nodes
        if nodes not in self._maps:
            self._maps[nodes] = op2.Map(
                self._set, nodes.toset, nodes.arity, nodes.values[self._owned]
            )
        return self._maps[nodes]
