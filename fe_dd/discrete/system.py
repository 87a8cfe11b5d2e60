"""A problem after discretisation in space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from petsctools import flatten_parameters

from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.caching import Cached, Inputs
from fe_dd.discrete.data import Boundary, Load, Prescribed, Source
from fe_dd.discrete.nonlinear import AssembledTerm, Term
from fe_dd.discrete.unknowns import norm_of
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.options import SolverOptions
from fe_dd.linalg.probing import used_rows
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.sparse import combination
from fe_dd.linalg.stats import Phases, Stats
from fe_dd.problem import Problem, Terms
from fe_dd.problem.symbolic import terminals


@dataclass(frozen=True, eq=False)
class System:
    """The equations M u' = R(u, t) = b - A u - N(u), with u = g on the prescribed unknowns.

    Each of M, A, N, b and g may depend on time. Matrices and vectors cover all unknowns. A
    summand of the form and a stack of subdomains are systems too.

    Attributes
    ----------
    terms
        The forms that the system was made of.
    norm
        The layout of its vectors, which is that of `u.dat.vec` for the whole problem.
    mass, operator
        M and A: `mass.at(t)` is a PETSc matrix.
    nonlinear
        N, or None.
    load, boundary
        b and g.
    block_of
        For each of this rank's unknowns, its block, or -1 if it is prescribed. Blocks are not
        coupled. The whole problem has one.
    has_summands
        Whether R is all of the user's form, so that `summand` can take it apart.
    """

    assembler: Assembler
    options: SolverOptions
    terms: Terms
    norm: Norm
    mass: Cached[PETSc.Mat]
    operator: Cached[PETSc.Mat]
    nonlinear: Term | None
    load: Source
    boundary: Prescribed
    block_of: NDArray
    has_summands: bool = field(default=True, kw_only=True)

    @property
    def problem(self) -> Problem:
        return self.assembler.problem

    @property
    def comm(self) -> MPI.Intracomm:
        return self.norm.comm

    @property
    def phases(self) -> Phases:
        return self.assembler.phases

    @property
    def stats(self) -> Stats:
        return self.phases.stats

    @property
    def start(self) -> float:
        """The user's time, at which a method that is being built takes its first step."""
        return float(self.problem.t)

    @property
    def edits(self) -> int:
        """How often the user has changed a coefficient, a load or a boundary value."""
        return self.assembler.inputs.edits

    @cached_property
    def free(self) -> NDArray:
        """The mask of this rank's unknowns that are not prescribed."""
        return self.block_of >= 0

    @cached_property
    def scratch(self) -> PETSc.Vec:
        """A vector for intermediate results, which any call may overwrite."""
        return self.zeros()

    @cached_property
    def linearised(self) -> Cached[PETSc.Mat]:
        """A + N' at the state that was last given to `assembler.linearise`, on the whole mesh."""
        return self.assembler.matrix(self.terms.linearised) if self.nonlinear else self.operator

    def zeros(self) -> PETSc.Vec:
        return self.norm.zeros()

    def blocks(self, member: NDArray | bool = True) -> Blocks:
        """The free unknowns in a mask, for an unsplit solve."""
        return Blocks.numbered(self.norm, np.where(member, self.block_of, -1))

    def without_rate(self, t: float) -> NDArray:
        """The mask of the equations that have no time derivative."""
        return ~used_rows(self.mass.at(t).mult, self.norm)

    def rate(self, u: PETSc.Vec, t: float, out: PETSc.Vec, scale: float = 1.0) -> None:
        """out = scale R(u, t)."""
        self.operator.at(t).mult(u, out)
        out.scale(-scale)
        self.load.add_to(out, [(scale, t)])
        if self.nonlinear:
            self.nonlinear.add_to(out, -scale, u, t)

    def jacobian(self, u: PETSc.Vec, t: float) -> PETSc.Mat:
        """A + N'(u), which the caller must not change."""
        if not self.nonlinear:
            return self.operator.at(t)
        return combination((1.0, self.operator.at(t)), (1.0, self.nonlinear.jacobian(u, t)))

    def scaling(self, t: float, dt: float) -> Scaling:
        """How the fields depend on each other over a step, near the user's u."""
        with self.problem.u.dat.vec_ro as u:
            matrix = combination((1.0, self.mass.at(t)), (dt, self.jacobian(u, t)))
        return Scaling.of(matrix, self.norm)

    def remainder(
        self, before: PETSc.Vec, after: PETSc.Vec, slope: PETSc.Mat, t: float
    ) -> PETSc.Vec:
        """R(after) - R(before) + slope (after - before): what a linearisation misses."""
        change = after - before
        out = slope @ change - self.operator.at(t) @ change
        if self.nonlinear:
            self.nonlinear.add_to(out, -1.0, after, t)
            self.nonlinear.add_to(out, 1.0, before, t)
        out.array[self.boundary.dofs] = 0
        return out

    def summand(self, terms: Terms) -> Self:
        """The same M and g, with the A, N and b of some of the terms."""
        operator, nonlinear, load = _right_side(self.assembler, terms)
        part = replace(self, operator=operator, nonlinear=nonlinear, load=load)
        return replace(part, terms=terms, has_summands=False)

    def on_mesh(self, change: Callable[[PETSc.Vec, bool], None], u: PETSc.Vec) -> None:
        """Apply a node-by-node change that expects the layout of `u.dat.vec`.

        Its second argument says whether loads count. `Schwarz` has sweeps without them.
        """
        change(u, True)


class Linearised(Cached[PETSc.Mat]):
    """A + N' at a state that stays the same for a while."""

    def __init__(self, system: System) -> None:
        self._system, self._state, self.version = system, system.zeros(), 0
        self.depends_on_time = system.problem.clock in terminals(system.terms.linearised)
        self._stamp = None

    def linearise(self, u: PETSc.Vec) -> None:
        u.copy(self._state)
        self._stamp = None if self._system.nonlinear else self._stamp

    def at(self, t: float) -> PETSc.Mat:
        if self._is_stale(self._system.edits, t):
            self._keep(self._system.jacobian(self._state, t), self._system.edits, t)
        return self._value


def discretise(
    problem: Problem, parameters: Mapping[str, Any] | None = None, prefix: str | None = None
) -> System:
    """The whole problem, with PETSc's options for its solves."""
    norm = norm_of(problem.u.function_space())
    assembler = Assembler(Inputs(problem), norm, Phases(Stats()))
    dimension, parameters = problem.mesh.topological_dimension, flatten_parameters(parameters or {})
    options = SolverOptions(dimension, parameters, prefix)
    with problem.u.dat.vec_ro as u:
        assembler.linearise(u)
    system = assembled(assembler, options, problem.terms, Boundary(assembler))
    if norm.count > 1 and not norm(1.0 * ~system.without_rate(system.start)).all():
        # Incomplete factors do badly on a field without a time derivative.
        return replace(system, options=replace(options, budget=0.0))
    return system


def assembled(
    assembler: Assembler, options: SolverOptions, terms: Terms, boundary: Prescribed
) -> System:
    """The system of some forms, in one block."""
    block_of = np.zeros(len(assembler.norm.fields), dtype=int)
    block_of[boundary.dofs] = -1
    mass, rest = assembler.mass_matrix(terms.mass), _right_side(assembler, terms)
    return System(assembler, options, terms, assembler.norm, mass, *rest, boundary, block_of)


def _right_side(
    assembler: Assembler, terms: Terms
) -> tuple[Cached[PETSc.Mat], Term | None, Source]:
    is_linear = terms.nonlinear.empty()
    nonlinear = None if is_linear else AssembledTerm(assembler, terms.nonlinear, terms.jacobian)
    return assembler.matrix(terms.operator), nonlinear, Load(assembler, terms.load)
