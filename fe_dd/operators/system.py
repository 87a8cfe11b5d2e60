"""A problem after discretisation in space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from fe_dd.errors import FeDDError
from fe_dd.operators.assembly import Assembler
from fe_dd.operators.data import Boundary, Load
from fe_dd.operators.solver_choice import SolverChoice
from fe_dd.problem import Problem
from fe_dd.stats import Phases, Stats


class System:
    """The equations M u' + A u = b(t), with u = g(t) on the Dirichlet unknowns.

    Matrices and vectors cover all unknowns, in the layout of `u.dat.vec`.

    Attributes
    ----------
    mass, operator
        M and A: `mass.at(t)` is a PETSc matrix.
    load, boundary
        b and g.
    free
        The mask of this rank's unknowns that have no Dirichlet value.
    edits
        How often the user has changed a coefficient, a load or a boundary value.
    failure
        Why this rank's part of the step holds NaN, if a solver knows.
    """

    def __init__(
        self, problem: Problem, parameters: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        terms = problem.terms
        if not terms.is_linear:
            raise FeDDError(
                "F is nonlinear in u, and fe_dd's methods solve linear problems. Irksome's "
                "TimeStepper takes the same form."
            )
        self.problem, self.comm, self.start = problem, problem.mesh.comm, float(problem.t)
        self.stats = Stats()
        self.phases = Phases(self.stats)
        self.assembler = Assembler(problem, self.stats, self.phases)
        self.zeros = self.assembler.zeros
        self.mass = self.assembler.matrix(terms.mass)
        self.operator = self.assembler.matrix(terms.operator)
        self.load = Load(self.assembler, terms.load)
        self.boundary = Boundary(self.assembler, problem)
        self.free = np.ones(self.zeros().local_size, dtype=bool)
        self.free[self.boundary.dofs] = False
        self.solver_choice = SolverChoice(
            problem.mesh.topological_dimension, flatten_parameters(parameters or {}), prefix
        )
        self.edits = 0
        self.failure: str | None = None
        self._scratch = self.zeros()

    def refresh(self) -> None:
        """Take up what the user has changed since the last call."""
        self.edits += self.assembler.inputs.refresh() | self.boundary.refresh()

    def theta_rate(
        self,
        u: PETSc.Vec,
        change: PETSc.Vec | None,
        t: float,
        dt: float,
        theta: float,
        out: PETSc.Vec,
    ) -> None:
        """out = dt (1 - theta) (b - A u) at t, plus dt theta (b - A (u + change)) at t + dt."""
        if self.operator.depends_on_time and theta < 1:
            self.operator.at(t).mult(u, out)
            out.scale((1 - theta) / theta)
            self.operator.at(t + dt).multAdd(self._moved(u, change, 1.0), out, out)
            out.scale(-theta * dt)
        else:
            self.operator.at(t + dt).mult(self._moved(u, change, theta), out)
            out.scale(-dt)
        self.load.add_to(out, [((1 - theta) * dt, t), (theta * dt, t + dt)])

    def _moved(self, u: PETSc.Vec, change: PETSc.Vec | None, share: float) -> PETSc.Vec:
        if change is None:
            return u
        self._scratch.waxpy(share, change, u)
        return self._scratch
