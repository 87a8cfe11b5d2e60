"""Assembles forms when they are first needed, and again only when they change."""

from collections.abc import Callable
from typing import TypeVar

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl.classes import Expr, Form

from fe_dd.discrete.caching import Cached, Inputs
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.sparse import diagonal_matrix, from_rows, local_rows, noise
from fe_dd.linalg.stats import Phases, Stats
from fe_dd.problem import Problem

T = TypeVar("T")
_WORTH_A_KERNEL = 20_000  # unknowns


class Assembler:
    """Turns forms on the space of `u` into cached vectors and matrices, without conditions."""

    def __init__(self, problem: Problem, stats: Stats, phases: Phases) -> None:
        self.inputs = Inputs(problem)
        self._space, self._stats, self._phases = problem.u.function_space(), stats, phases
        with problem.u.dat.vec_ro as u:
            self._sizes, self._comm = u.getSizes(), problem.mesh.comm

    def zeros(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI(self._sizes, comm=self._comm)

    def counted(self) -> Phases:
        """The context for one assembly."""
        self._stats.assemblies += 1
        return self._phases("assembly")

    def cached(self, items: list[Expr | Form], compute: Callable[[], T]) -> Cached[T]:
        def counted() -> T:
            with self.counted():
                return compute()

        return Cached(self.inputs, items, counted)

    def vector(self, form: Form) -> Cached[PETSc.Vec]:
        assembler, vector = get_assembler(form), self.zeros()
        cofunction = fd.Cofunction(self._space.dual())

        def assemble() -> PETSc.Vec:
            with assembler.assemble(tensor=cofunction).dat.vec_ro as values:
                return values.copy(vector)

        return self.cached([form], assemble)

    def matrix(self, form: Form) -> Cached[PETSc.Mat]:
        return self.cached([form], lambda: self._assembled(form))

    def mass_matrix(self, form: Form) -> Cached[PETSc.Mat]:
        """A large one that is diagonal is found from its action, at a fraction of the cost."""
        may_be_diagonal = self._sizes[1] > _WORTH_A_KERNEL

        def assemble() -> PETSc.Mat:
            nonlocal may_be_diagonal
            if may_be_diagonal and (diagonal := self._only_diagonal(form)) is not None:
                return diagonal_matrix(diagonal)
            may_be_diagonal = False
            return self._assembled(form)

        return self.cached([form], assemble)

    def _assembled(self, form: Form) -> PETSc.Mat:
        """Stored zeros are dropped: they are half of the entries on a structured mesh."""
        rows = csr_array(self._sizes)
        if not form.empty():
            rows = local_rows(fd.assemble(form, mat_type="aij").petscmat)
            rows.eliminate_zeros()
        return from_rows(rows, self._comm, self._sizes[0])

    def _only_diagonal(self, form: Form) -> PETSc.Vec | None:
        rough = noise(self._sizes[0], self._comm)
        probe, products = fd.Function(self._space), []
        assembler = get_assembler(ufl.replace(form, {form.arguments()[1]: probe}))
        for values in (1.0, rough):
            with probe.dat.vec_wo as vector:
                vector.array[:] = values
            with assembler.assemble().dat.vec_ro as product:
                products.append(product.copy(self.zeros()))
        expected = rough * products[0].array_r
        is_equal = abs(products[1].array_r - expected) <= 1e-13 * abs(expected)
        return None if anywhere(self._comm, not is_equal.all()) else products[0]
