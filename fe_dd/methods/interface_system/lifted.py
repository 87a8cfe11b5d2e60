"""The user's problem as a `System` on the broken space."""

from functools import reduce
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Form

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.caching import Cached
from fe_dd.discrete.data import Load
from fe_dd.discrete.system import System
from fe_dd.firedrake_internals import FacetsBetween
from fe_dd.linalg.sparse import from_rows, local_rows
from fe_dd.methods.interface_system.elements import Elements

# Firedrake keeps a sparsity for each set of facets as long as the mesh lives, so share the sets.
_INTERFACES: WeakKeyDictionary[Decomposition, FacetsBetween] = WeakKeyDictionary()


def broken_system(system: System, space: Elements) -> System:
    assembler, terms = _LiftedAssembler(system, space), system.terms
    operator, origin = assembler.matrix(terms.operator), space.broken.origin
    return system.replaced(
        zeros=assembler.zeros,
        mass=assembler.matrix(terms.mass),
        operator=operator,
        load=Load(assembler, terms.load),
        nonlinear=_BrokenReaction(system, space, assembler, operator) if system.nonlinear else None,
        boundary=_CopiedBoundary(system, origin),
        block_of=system.block_of[origin],
    )


class _LiftedAssembler(Assembler):
    """Assembles cell by cell, and adds up the cells of each subdomain."""

    def __init__(self, system: System, space: Elements) -> None:
        super().__init__(system.problem, system.stats, system.phases)
        self.inputs, self._discretisation = system.assembler.inputs, space
        self._sizes = space.broken.sizes
        if space.parts not in _INTERFACES and not space.mesh.extruded:
            _INTERFACES[space.parts] = FacetsBetween(space.parts.labels)
        self._facets = _INTERFACES.get(space.parts)

    def vector(self, form: Form) -> Cached[PETSc.Vec]:
        lifted, lifts = self._discretisation.lifted(form)
        assembler = get_assembler(lifted)

        def assemble() -> PETSc.Vec:
            if self._facets:
                self._facets.select()
            with assembler.assemble().dat.vec_ro as values:
                return reduce(_transposed_product, lifts, values)

        return self.cached([form], assemble)

    def matrix(self, form: Form) -> Cached[PETSc.Mat]:
        if form.empty():
            return super().matrix(form)
        lifted = self._discretisation.lifted(form)
        return self.cached([form], lambda: self.summed(*lifted))

    def summed(self, form: Form, lifts: list[PETSc.Mat]) -> PETSc.Mat:
        if self._facets:
            matrix = self._facets.matrix(form)
        else:
            matrix = fd.assemble(form, mat_type="aij").petscmat
        for lift in lifts:
            matrix = _without_zeros(matrix).ptap(lift)
        return _without_zeros(matrix)


class _BrokenReaction:
    """As `Nonlinear`, for terms without derivatives, which need no penalties."""

    def __init__(
        self,
        system: System,
        space: Elements,
        assembler: _LiftedAssembler,
        linear: Cached[PETSc.Mat],
    ) -> None:
        problem, terms = system.problem, system.terms
        self._broken, self._assembler, self._problem = space.broken, assembler, problem
        self._state, self._anchor = (fd.Function(space.broken.cellwise) for _ in range(2))
        self._values, self._sum = fd.Cofunction(space.broken.cellwise.dual()), assembler.zeros()
        residual, _ = space.lifted(ufl.replace(terms.nonlinear, {problem.state: self._state}))
        self._assemble = get_assembler(residual).assemble
        slope = space.lifted(ufl.replace(terms.jacobian, {problem.anchor: self._anchor}))

        def jacobian() -> PETSc.Mat:
            total = linear.at(float(problem.clock)).copy()
            if not terms.jacobian.empty():
                total.axpy(1.0, assembler.summed(*slope), PETSc.Mat.Structure.DIFFERENT)
            return total

        self.jacobian = assembler.cached([terms.linearised], jacobian)

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        self._broken.function(u, self._state)
        self._problem.clock.assign(t)
        with self._assembler.counted(), self._assemble(tensor=self._values).dat.vec_ro as values:
            self._broken.spread.multTranspose(values, self._sum)
        out.axpy(scale, self._sum)

    def linearise(self, u: PETSc.Vec) -> None:
        self._broken.function(u, self._anchor)
        self._assembler.inputs.of(self._problem.anchor).version += 1


class _CopiedBoundary:
    """Every copy of a Dirichlet unknown has its value."""

    def __init__(self, system: System, origin: NDArray) -> None:
        self._boundary = system.boundary
        self.dofs = np.flatnonzero(~system.free[origin])
        self._source = np.searchsorted(system.boundary.dofs, origin[self.dofs])

    def values(self, t: float) -> NDArray:
        return self._boundary.values(t)[self._source]


def _transposed_product(vector: PETSc.Vec, matrix: PETSc.Mat) -> PETSc.Vec:
    product = matrix.createVecRight()
    matrix.multTranspose(vector, product)
    return product


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    rows = local_rows(matrix)
    rows.eliminate_zeros()
    return from_rows(rows, matrix.comm.tompi4py(), rows.shape[0])
