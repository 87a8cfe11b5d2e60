"""A problem after discretisation in space."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from petsctools import flatten_parameters

from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.caching import Cached
from fe_dd.discrete.data import Boundary, Load
from fe_dd.discrete.nonlinear import Nonlinear
from fe_dd.discrete.scales import FieldScales
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.stats import Phases, Stats
from fe_dd.problem import Problem, Terms
from fe_dd.solvers.choice import SolverChoice


class System:
    """The equations M u' + A u + N(u) = b, with u = g on the Dirichlet unknowns.

    Each of M, A, N, b and g may depend on time. Matrices and vectors cover all unknowns, in the
    layout of `u.dat.vec`.

    Attributes
    ----------
    mass, operator
        M and A: `mass.at(t)` is a PETSc matrix.
    nonlinear
        N, or None.
    load, boundary
        b and g.
    block_of
        For each of this rank's unknowns, its block, or -1 if it has a Dirichlet value. Blocks are
        not coupled. There is only one if `is_whole`, but `Schwarz` makes systems of subdomains.
    horizon
        The end of the present run, for a method that looks ahead.
    failures
        Why this rank's part of the step holds NaN, if a solver knows.
    tolerances
        By name, those of the iterations that measure all fields in one norm.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Mapping[str, Any] | None,
        prefix: str | None,
        stats: Stats | None = None,
        scales: FieldScales | None = None,
    ) -> None:
        self.problem, self.comm, self.start = problem, problem.mesh.comm, float(problem.t)
        self.stats, self.scales = stats or Stats(), scales or FieldScales(problem)
        self.phases = Phases(self.stats)
        self.assembler = Assembler(problem, self.stats, self.phases)
        self.zeros = self.assembler.zeros
        self.mass = self.assembler.mass_matrix(problem.terms.mass)
        self._take(problem.terms)
        self.boundary = Boundary(self.assembler, problem)
        self.block_of = np.zeros(self.zeros().local_size, dtype=int)
        self.block_of[self.boundary.dofs] = -1
        self.solver_choice = SolverChoice(
            problem.mesh.topological_dimension, flatten_parameters(parameters or {}), prefix
        )
        self.failures: list[str] = []
        self.tolerances: dict[str, float] = {}
        self.horizon, self.is_whole = np.inf, True
        self._scratch = self.zeros()

    def _take(self, terms: Terms) -> None:
        self.terms = terms
        self.operator = self.assembler.matrix(terms.operator)
        self.load = Load(self.assembler, terms.load)
        is_linear = terms.nonlinear.empty()
        self.nonlinear = None if is_linear else Nonlinear(self.assembler, self.problem, terms)

    @property
    def free(self) -> NDArray:
        """The mask of this rank's unknowns that have no Dirichlet value."""
        return self.block_of >= 0

    @property
    def edits(self) -> int:
        """How often the user has changed a coefficient, a load or a boundary value."""
        return self.assembler.inputs.edits

    @property
    def jacobian(self) -> Cached[PETSc.Mat]:
        """A + N', at the state that was last given to `nonlinear.linearise`."""
        return self.nonlinear.jacobian if self.nonlinear else self.operator

    def blocks(self) -> Blocks:
        """The free unknowns, for an unsplit solve."""
        dofs = np.flatnonzero(self.free)
        return Blocks(self._scratch, dofs, self.block_of[dofs])

    def replaced(self, **attributes: Any) -> Self:
        """A system with some other attributes. It shares this one's statistics."""
        other = copy(self)
        vars(other).update(attributes)
        other._scratch = other.zeros()
        return other

    def with_terms(self, terms: Terms) -> "System":
        """The same M and g with another A, N and b."""
        other = self.replaced()
        other._take(terms)
        return other

    def on_mesh(self, change: Callable[[PETSc.Vec, bool], None], u: PETSc.Vec) -> None:
        """Apply a node-by-node change that expects the layout of `u.dat.vec`.

        Its second argument says whether loads count. `Schwarz` has sweeps without them.
        """
        change(u, True)

    def refresh(self) -> None:
        """Take up what the user has changed since the last call."""
        self.assembler.inputs.refresh()
        self.assembler.inputs.edits += self.boundary.refresh()

    def check_scales(self, u: PETSc.Vec) -> None:
        self.scales.check(u, self.mass, self.tolerances)

    def cause_of_nan(self) -> str:
        """The end of a sentence for the user. Collective."""
        failures = self.comm.allreduce(self.failures[:1])
        if failures and "NANORINF" not in failures[0]:
            return f"{failures[0]}. Check the coefficients and solver_parameters."
        return "it gave NaN or infinity. Check u, the coefficients, the load and boundary values."

    def rate(self, u: PETSc.Vec, t: float, out: PETSc.Vec, scale: float = 1.0) -> None:
        """out = scale R(u, t), where R = b - A u - N(u)."""
        self.operator.at(t).mult(u, out)
        out.scale(-scale)
        self.load.add_to(out, [(scale, t)])
        if self.nonlinear:
            self.nonlinear.add_to(out, -scale, u, t)

    def theta_rate(
        self,
        u: PETSc.Vec,
        change: PETSc.Vec | None,
        t: float,
        dt: float,
        theta: float,
        out: PETSc.Vec,
    ) -> None:
        """out = dt (1 - theta) R(u, t) + dt theta R(u + change, t + dt)."""
        if self.operator.depends_on_time and theta < 1:
            self.operator.at(t).mult(u, out)
            out.scale((1 - theta) / theta)
            self.operator.at(t + dt).multAdd(self._moved(u, change, 1.0), out, out)
            out.scale(-theta * dt)
        else:
            self.operator.at(t + dt).mult(self._moved(u, change, theta), out)
            out.scale(-dt)
        self.load.add_to(out, [((1 - theta) * dt, t), (theta * dt, t + dt)])
        if self.nonlinear:
            if theta < 1:
                self.nonlinear.add_to(out, -(1 - theta) * dt, u, t)
            self.nonlinear.add_to(out, -theta * dt, self._moved(u, change, 1.0), t + dt)

    def remainder(
        self, before: PETSc.Vec, after: PETSc.Vec, slope: PETSc.Mat, t: float
    ) -> PETSc.Vec:
        """R(after) - R(before) + slope (after - before): what a linearisation misses."""
        assert self.nonlinear
        change = after - before
        out = slope @ change - self.operator.at(t) @ change
        self.nonlinear.add_to(out, -1.0, after, t)
        self.nonlinear.add_to(out, 1.0, before, t)
        out.array[self.boundary.dofs] = 0
        return out

    def _moved(self, u: PETSc.Vec, change: PETSc.Vec | None, share: float) -> PETSc.Vec:
        if change is None:
            return u
        self._scratch.waxpy(share, change, u)
        return self._scratch
