"""Terms that are nonlinear in u."""

import math
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Form

from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.caching import same_time
from fe_dd.linalg.parallel import reduced
from fe_dd.problem.symbolic import terminals

_KEPT = 3  # a step asks again for the term at its start, at its guess and at its end


class Term(Protocol):
    """A vector N(u, t)."""

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        """out += scale N(u, t)."""

    def jacobian(self, u: PETSc.Vec, t: float) -> PETSc.Mat:
        """A new matrix."""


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


class AssembledTerm:
    """The `Term` of a form and its Jacobian, in which `Problem.state` stands for u."""

    def __init__(self, assembler: Assembler, form: Form, jacobian: Form) -> None:
        self._assembler, self._state = assembler, fd.Function(assembler.space)
        self._clock, own = assembler.inputs.clock, {assembler.problem.state: self._state}
        self._assemble = assembler.vector_assembler(ufl.replace(form, own))
        self._differentiate = assembler.matrix_assembler(ufl.replace(jacobian, own))
        assembler.inputs.watch([form])
        self._has_clock, zeros = self._clock in terminals(form), assembler.norm.zeros
        self._recent = [_Evaluation(zeros(), zeros()) for _ in range(_KEPT)]

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        stamp = t * self._has_clock, self._assembler.inputs.edits
        differs = [int(not one.is_for(u, *stamp)) for one in self._recent]
        (known,) = np.nonzero(reduced(self._assembler.norm.comm, differs) == 0)
        evaluation = self._recent.pop(known[0] if len(known) else -1)
        self._recent.insert(0, evaluation)
        if not len(known):
            evaluation.t = math.nan  # in case the assembly is interrupted
            with self._assembler.counted():
                self._set(u, t)
                self._assemble(evaluation.values)
            u.copy(evaluation.state)
            evaluation.t, evaluation.edits = stamp
        out.axpy(scale, evaluation.values)

    def jacobian(self, u: PETSc.Vec, t: float) -> PETSc.Mat:
        with self._assembler.counted():
            self._set(u, t)
            return self._differentiate()

    def _set(self, u: PETSc.Vec, t: float) -> None:
        self._assembler.write(u, self._state)
        self._clock.assign(t)
