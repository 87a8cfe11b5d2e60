"""Assembles forms when they are first needed, and again only when they change."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from itertools import count
from typing import TypeVar

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl.classes import BaseForm, Expr, Form

from fe_dd._internals.firedrake import unchecked
from fe_dd.discrete.assembly.caching import Cached, Inputs
from fe_dd.discrete.assembly.real_space import bordered
from fe_dd.errors import explained
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.probing import only_diagonal
from fe_dd.linalg.sparse import diagonal_matrix, without_zeros
from fe_dd.linalg.stats import Phases
from fe_dd.problem.layout import is_real
from fe_dd.problem.symbolic import is_plain

T = TypeVar("T")
_FAILURE = "Firedrake cannot assemble a term of F"
# Above this number of unknowns, a shortcut saves more time than its extra kernels take to compile.
WORTH_A_KERNEL = 20_000


class Assembler:
    """Assembles forms into vectors and matrices in the layout of `norm`.

    Boundary conditions are not applied.
    """

    def __init__(self, inputs: Inputs, norm: Norm, phases: Phases) -> None:
        self.inputs, self.problem, self.norm, self.phases = inputs, inputs.problem, norm, phases
        self.space = self.problem.space

    def counted(self) -> AbstractContextManager[None]:
        """Count one assembly, and return the context manager that times it."""
        self.phases.stats.assemblies += 1
        return self.phases("assembly")

    def cached(self, items: list[Expr | Form], compute: Callable[[], T]) -> Cached[T]:
        """Return a cache of `compute()`, which depends on the time and coefficients in `items`."""

        def counted() -> T:
            with self.counted():
                return compute()

        return Cached(self.inputs, items, counted)

    def vector(self, form: BaseForm) -> Cached[PETSc.Vec]:
        assemble, vector = self.vector_assembler(form), self.norm.zeros()
        return self.cached([form], lambda: assemble(vector))

    def matrix(self, form: Form) -> Cached[PETSc.Mat]:
        return self.cached([form], self.matrix_assembler(form))

    def mass_matrix(self, form: Form) -> Cached[PETSc.Mat]:
        """Return the cached matrix of a mass form.

        If the matrix is large and diagonal, it is found from its action on a few vectors, at a
        fraction of the cost of assembling it.
        """
        may_be_diagonal = self.norm.lengths.sum() > WORTH_A_KERNEL and not form.empty()

        def multiply(x: PETSc.Vec, out: PETSc.Vec) -> None:
            self.write(x, probe := fd.Function(self.space))
            self.vector_assembler(ufl.replace(form, {form.arguments()[1]: probe}))(out)

        def assemble() -> PETSc.Mat:
            nonlocal may_be_diagonal
            if may_be_diagonal and (diagonal := only_diagonal(multiply, self.norm)) is not None:
                return diagonal_matrix(diagonal, self.norm.comm)
            may_be_diagonal = False
            return self.matrix_assembler(form)()

        return self.cached([form], assemble)

    def vector_assembler(self, form: BaseForm) -> Callable[[PETSc.Vec], PETSc.Vec]:
        """Return a function that assembles the form into a given vector and returns that vector."""
        with explained(_FAILURE):
            assembler = unchecked(get_assembler(form))
        cofunction = fd.Cofunction(form.arguments()[0].function_space().dual())

        def assemble(out: PETSc.Vec) -> PETSc.Vec:
            with explained(_FAILURE):
                result = assembler.assemble(tensor=cofunction)
            with self.problem.layout.reading(result) as values:
                return values.copy(out)

        return assemble

    def matrix_assembler(self, form: BaseForm, is_reused: bool = False) -> Callable[[], PETSc.Mat]:
        """Return a function that assembles the form into a new matrix.

        Stored zeros are dropped, because they are half of the entries on a structured mesh.
        """
        if isinstance(form, Form) and form.empty():
            return lambda: diagonal_matrix(0.0 * self.norm.fields, self.norm.comm)
        if any(map(is_real, self.space)):
            return explained(_FAILURE)(bordered(form))
        assembler = cache(lambda: get_assembler(form, mat_type="aij"))
        kept, calls, may_keep = None, count(is_reused), is_plain(form)

        def assemble() -> PETSc.Mat:
            # Allocation is half of the work, so keep the tensor once it proves to be reused.
            nonlocal kept
            with explained(_FAILURE):
                matrix = assembler().assemble(tensor=kept)
            kept = matrix if next(calls) and may_keep else None
            result = without_zeros(matrix.petscmat)
            if may_keep and not kept:  # cycles of references would hold it for long
                matrix.petscmat.destroy()
            return result

        return assemble

    def write(self, u: PETSc.Vec, function: fd.Function) -> None:
        """Copy the vector `u` into a `Function` of `space`, for use in forms."""
        with function.dat.vec_wo as values:
            u.copy(values)

    def linearise(self, u: PETSc.Vec) -> None:
        """Set `Problem.state` to `u`, so that cached linearised forms are assembled at `u`."""
        self.write(u, self.problem.state)
        self.inputs.of(self.problem.state).version += 1
