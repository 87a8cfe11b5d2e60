"""The terms that are nonlinear in u."""

import firedrake as fd
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from fe_dd.operators.assembly import Assembler
from fe_dd.problem import Problem, Terms


class Nonlinear:
    """N(u, t) and its Jacobian.

    Attributes
    ----------
    jacobian
        A + N', at the state that was last given to `linearise`.
    """

    def __init__(self, assembler: Assembler, problem: Problem, terms: Terms) -> None:
        self._assembler, self._problem = assembler, problem
        self._values = fd.Cofunction(problem.u.function_space().dual())
        self._assemble = get_assembler(terms.nonlinear).assemble
        assembler.inputs.watch([terms.nonlinear])
        self.jacobian = assembler.matrix(terms.linearised)

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        """out += scale N(u, t)."""
        with self._problem.state.dat.vec_wo as state:
            u.copy(state)
        self._problem.clock.assign(t)
        with self._assembler.counted(), self._assemble(tensor=self._values).dat.vec_ro as values:
            out.axpy(scale, values)

    def linearise(self, u: PETSc.Vec) -> None:
        with self._problem.anchor.dat.vec_wo as anchor:
            u.copy(anchor)
        self._assembler.inputs.of(self._problem.anchor).version += 1
