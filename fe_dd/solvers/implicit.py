"""Factorisations of M + shift A, and the cache that keeps them."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.assembly.caching import Cached
from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.garbage import clear_queue
from fe_dd.linalg.options import SolverOptions
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import has_diagonal_block
from fe_dd.linalg.sparse import combination
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.elimination import Eliminated
from fe_dd.solvers.nullspace import factored

T = TypeVar("T")
# Returns the solver of a matrix, given a discarded solver to reuse (or None) and the options.
Factorise = Callable[[PETSc.Mat, BlockSolver | None, SolverOptions], BlockSolver]

_SHIFTS_KEPT = 2  # the usual step, and a damped or shortened one
_REUSE_RATIO = 16  # a solver is not reused for a shift that is this many times smaller
_WORTH_ELIMINATING = 5000  # unknowns in a block


class FactorCache(Generic[T]):
    """The solvers for the latest shifts, kept while the matrices stay the same."""

    def __init__(self, system: System) -> None:
        self._comm, self._versions, self._has_expired = system.comm, object(), False
        self._solvers: list[tuple[float, T]] = []

    def get(self, shift: float, versions: object, build: Callable[[T | None], T]) -> T:
        """Return the solver for a shift and for the given versions of the matrices.

        If there is none, `build` makes it, and is passed a discarded solver to reuse, or None.
        """
        solvers, is_current = self._solvers, versions == self._versions
        solvers.sort(key=lambda entry: not math.isclose(entry[0], shift, rel_tol=1e-12))
        if not (is_current and solvers and math.isclose(solvers[0][0], shift, rel_tol=1e-12)):
            kept = _SHIFTS_KEPT - 1 if is_current and not self._has_expired else 0
            # A much shorter step chooses its solver afresh, since it may not need exact factors.
            alike = [one for old, one in solvers[kept : kept + 1] if old < _REUSE_RATIO * shift]
            del solvers[kept:]
            clear_queue(self._comm)
            solvers.insert(0, (shift, build(alike.pop() if alike else None)))
        self._versions, self._has_expired = versions, False
        return solvers[0][1]

    def expire(self) -> None:
        """Make the next new shift replace all old ones, because the step length has changed."""
        self._has_expired = True


class Unsplit:
    """The `Factorise` that solves for all free unknowns at once.

    In a large system, the fields whose diagonal block is a diagonal matrix are eliminated first.
    These are the fluxes of a mixed form, or immobile species. The Schur complement is smaller, and
    often symmetric.
    """

    def __init__(self, system: System) -> None:
        self._system, self.blocks = system, system.blocks()
        is_large = self.blocks.sizes.max(initial=0) > _WORTH_ELIMINATING
        has_fields = np.count_nonzero(system.norm.lengths > 1) > 1
        self._may_eliminate = is_large and has_fields and not len(system.null_vectors)
        self._kept: tuple[NDArray, Blocks] | None = None

    def __call__(
        self, matrix: PETSc.Mat, earlier: BlockSolver | None, options: SolverOptions
    ) -> BlockSolver:
        system = self._system
        # The user's options may well be meant for the whole matrix.
        if self._may_eliminate and not options.names_a_solver and self._finds_diagonal(matrix):
            assert self._kept
            kept, blocks = self._kept
            return Eliminated(system, matrix, ~kept, system.free, blocks, options, earlier)
        return factored(system, self.blocks, matrix, options, earlier)

    def _finds_diagonal(self, matrix: PETSc.Mat) -> bool:
        """Return whether fields can be eliminated. The first success fixes which ones."""
        system, norm = self._system, self._system.norm
        if self._kept:
            return has_diagonal_block(matrix, norm, ~self._kept[0])
        # An unknown in R would join all the unknowns that it is coupled to.
        has_nodes = (norm.lengths > 1)[norm.fields]
        diagonal = system.without_rate(system.start) & has_nodes
        if not anywhere(system.comm, (diagonal & system.free).any()):
            diagonal[:] = False
            for field in np.flatnonzero(norm.lengths > 1):
                more = diagonal | (norm.fields == field)
                diagonal = more if has_diagonal_block(matrix, norm, more) else diagonal
        elif not has_diagonal_block(matrix, norm, diagonal):
            return False
        parts = diagonal, ~diagonal & has_nodes
        self._may_eliminate = all(anywhere(system.comm, one.any()) for one in parts)
        if self._may_eliminate:
            self._kept = ~diagonal, system.blocks(~diagonal)
        return self._may_eliminate


class Shifted:
    """The solvers of M + shift A. A solver is valid only until the next one is requested.

    Parameters
    ----------
    operator
        A, if it is not the system's own.
    """

    def __init__(
        self, system: System, factorise: Factorise, operator: Cached[PETSc.Mat] | None = None
    ) -> None:
        self._system, self._factorise = system, factorise
        self._operator, self.cache = operator or system.operator, FactorCache[BlockSolver](system)

    def solver(self, shift: float, t: float, t_mass: float | None = None) -> BlockSolver:
        """Return the solver of `M + shift A`, and factor that matrix if necessary.

        Parameters
        ----------
        shift : float
            The factor on A, such as `theta * dt`.
        t : float
            The time at which A is evaluated.
        t_mass : float, optional
            The time at which M is evaluated. The default is `t`.

        Returns
        -------
        solver
            An object whose method `solve(rhs, x)` takes two PETSc vectors with the layout of
            `u.dat.vec`. It overwrites the free unknowns of `x` so that `(M + shift A) x = rhs`
            holds in their rows. On entry, `x` must hold the values of the Dirichlet unknowns. A
            failed solve raises `StepError` on all ranks.

        Raises
        ------
        FeDDError
            If PETSc cannot set up the solver that `solver_parameters` ask for.
        StepError
            If the matrix is found to be singular.
        """
        system = self._system
        mass, operator = system.mass.at(t if t_mass is None else t_mass), self._operator.at(t)

        def build(earlier: BlockSolver | None) -> BlockSolver:
            matrix = combination((shift, operator), (1.0, mass))
            solver = self._factorise(matrix, earlier, system.options)
            matrix.destroy()
            return solver

        return self.cache.get(shift, (system.mass.version, self._operator.version), build)


class Implicit(Shifted):
    """Linear solvers for `M + shift A`, for use in a time-stepping method of your own.

    M is `system.mass` and A is `system.operator`. The nonlinear terms of the system are not
    included. The stepper's `solver_parameters` and the problem's `nullspace` apply.

    The factors for the last two shifts are kept. They are computed again when M or A changes,
    either with time or because the script has changed a coefficient. A solver that was returned
    earlier stays valid for its own matrix. All calls are collective.

    Parameters
    ----------
    system : System
        The system that the stepper passes to `Method.build`.

    Examples
    --------
    A backward Euler step of a linear problem solves for the change in `u`::

        implicit = Implicit(system)
        rhs, change, fixed = system.zeros(), system.zeros(), system.boundary.dofs
        system.rate(u, t + dt, rhs, scale=dt)
        change.array[fixed] = system.boundary.values(t + dt) - u.array_r[fixed]
        implicit.solver(dt, t + dt).solve(rhs, change)
        u.axpy(1.0, change)
    """

    def __init__(self, system: System) -> None:
        self.blocks = blocks = system.blocks()
        # A user's scheme may still hold an earlier solver, so its factors are never overwritten.
        super().__init__(system, lambda matrix, _, given: factored(system, blocks, matrix, given))
