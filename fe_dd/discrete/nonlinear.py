"""The terms that are nonlinear in u."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.caching import same_time
from fe_dd.linalg.parallel import reduced
from fe_dd.problem import Problem, Terms
from fe_dd.problem.symbolic import terminals

_KEPT = 3  # a step asks again for N at its start, at its guess and at its end


@dataclass
class _Evaluation:
    state: PETSc.Vec
    values: PETSc.Vec
    t: float = math.nan
    edits: int = 0

    def is_for(self, u: PETSc.Vec, t: float, edits: int) -> bool:
        mine, given = self.state.array_r, u.array_r
        is_close = edits == self.edits and same_time(t, self.t)
        return is_close and all(np.array_equal(mine[::k], given[::k]) for k in (101, 1))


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
        self._has_clock = problem.clock in terminals(terms.nonlinear)
        self._recent = [_Evaluation(assembler.zeros(), assembler.zeros()) for _ in range(_KEPT)]

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        """out += scale N(u, t)."""
        stamp = t * self._has_clock, self._assembler.inputs.edits
        differs = [int(not one.is_for(u, *stamp)) for one in self._recent]
        (known,) = np.nonzero(reduced(self._problem.mesh.comm, differs) == 0)
        evaluation = self._recent.pop(known[0] if len(known) else -1)
        self._recent.insert(0, evaluation)
        if not len(known):
            evaluation.t = math.nan  # in case the assembly is interrupted
            self._evaluate(u, t, evaluation.values)
            u.copy(evaluation.state)
            evaluation.t, evaluation.edits = stamp
        out.axpy(scale, evaluation.values)

    def _evaluate(self, u: PETSc.Vec, t: float, out: PETSc.Vec) -> None:
        with self._problem.state.dat.vec_wo as state:
            u.copy(state)
        self._problem.clock.assign(t)
        with self._assembler.counted(), self._assemble(tensor=self._values).dat.vec_ro as values:
            values.copy(out)

    def linearise(self, u: PETSc.Vec) -> None:
        with self._problem.anchor.dat.vec_wo as anchor:
            u.copy(anchor)
        self._assembler.inputs.of(self._problem.anchor).version += 1
