"""The stored quantity as the part of a sequential splitting sees it."""

from typing import NamedTuple

from firedrake.petsc import PETSc

from fe_dd.discrete.subdomains.parameter import Parameter
from fe_dd.discrete.terms.nonlinear import Term


class Held(NamedTuple):
    """A term that is evaluated at the time `t`, whatever time it is asked for."""

    term: Term
    t: Parameter[float]

    def add_to(self, out: PETSc.Vec, scale: float, t: float, *states: PETSc.Vec) -> None:
        self.term.add_to(out, scale, self.t.value, *states)

    def jacobian(self, t: float, *states: PETSc.Vec, of: int = 0) -> PETSc.Mat:
        return self.term.jacobian(self.t.value, *states, of=of)
