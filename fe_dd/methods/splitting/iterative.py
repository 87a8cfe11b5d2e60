"""Iterative splitting in the operator, in space, or in both."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Form

from fe_dd.arguments import real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.subdomains.scope import beyond_cells, refuse_for
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.garbage import clear_queue
from fe_dd.methods.protocol import (
    History,
    Method,
    Scheme,
    description,
    is_conservative,
    require_unsplit,
)
from fe_dd.methods.sbp import SBP
from fe_dd.methods.splitting.composite import Composite
from fe_dd.methods.splitting.subproblems import Subproblem, blocks_by_colour
from fe_dd.methods.splitting.summands import check_part, rest_and_part
from fe_dd.solvers.constraints import require_no_constraints
from fe_dd.solvers.fixed_point import FixedPoint, check_acceleration

_ADVICE = "Try a smaller dt, overlap=0, tol in place of iterations, or Schwarz."


@dataclass(frozen=True, repr=False)
class IterativeSplitting:
    """Iterative splitting of the operator into parts, into subdomains, or both.

    The operator is a sum of pieces K_l: the rest and `part`, each on every colour of subdomains.
    A sweep from the iterate w takes one piece after another implicitly over the step::

        M u_l' + K_l(u_l) = b - sum_(j<l) K_j(u_j) - sum_(j>l) K_j(w)

    The method follows Geiser and Kravvaritis. It needs a `part`, a decomposition or both, and a
    time derivative in every equation. With a decomposition it refuses contacts and submeshes.

    Parameters
    ----------
    part : ufl.Form or "reaction", optional
        A summand of `F` with its sign, such as `reaction` in `F = diffusion + reaction`. It must be
        a sum of integrals, and must not contain `Dt(u)`. The string `"reaction"` stands for all
        terms on cells that contain `u` and no derivative. Contacts belong to the rest. With
        the default, `None`, the splitting is in space alone.
    overlap : int, optional
        The number of cell layers that are added on each side of an interface. The default is 0.
        In plain sweeps over two colours, each colour takes half of the operator in the overlap,
        as published. With acceleration or more colours each takes all of it, which converges to
        the same limit much sooner.
    iterations : int, optional
        A fixed number of plain sweeps, in place of `tol`. Each sweep over the rest and the part
        adds two orders, up to the order of `scheme`. On a stiff problem a fixed number is not
        enough, because the contraction factor grows like `dt / h**2`. The default, `None`, uses
        `tol`.
    tol : float, optional
        The root mean square change in a sweep at which to stop, relative to `u`. It may range from
        1e-15 to 1, and the default is 1e-8. If the stepper has a tolerance, the sweeps stop by
        that instead.
    scheme : Method, optional
        The unsplit method that solves each piece. An iterate consists of the values at this
        method's time points, and the iteration converges to this method's step. The default is
        `SBP(order=4, points=3)`. A `SequentialSplitting` is allowed if there is no `part`. It then
        runs on each colour in turn, and keeps its order.
    acceleration : {None, "gmres", "anderson", "none"}, optional
        `"gmres"` needs a linear problem, `"anderson"` is Anderson mixing, and `"none"` is the
        published iteration. The default, `None`, is GMRES for a linear problem, Anderson mixing
        for a nonlinear one, and `"none"` with `iterations`, which allows nothing else.
    max_iterations : int, optional
        The number of sweeps after which a step that has not converged raises `StepError`. The
        default is 2000.

    Raises
    ------
    FeDDError
        If an argument is invalid, or if two arguments cannot be combined.

    Notes
    -----
    The iteration stores whole iterates, and GMRES up to 100 of them, so `Schwarz` needs less
    memory for a splitting in space. `stats.iterations` counts the sweeps, and
    `stats.details["pieces"]` is the number of pieces.
    """

    part: Form | str | None = None
    overlap: int = 0
    iterations: int | None = None
    tol: float = 1e-8
    scheme: Method = field(default_factory=lambda: SBP(order=4, points=3))
    acceleration: str | None = None
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        if self.part is not None:
            check_part(self.part)
        if self.iterations is not None:
            whole("iterations", self.iterations, 1)
        whole("overlap", self.overlap, 0)
        whole("max_iterations", self.max_iterations, 1, math.inf)
        real("tol", self.tol, 1e-15, 1)
        require_unsplit("scheme", self.scheme)
        check_acceleration(self.acceleration, self.iterations)

    def __repr__(self) -> str:
        return description(self)

    @property
    def is_conservative(self) -> bool:
        """Whether `scheme` works with the stored quantity H itself. See `Method`."""
        return is_conservative(self.scheme)

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        """Return the scheme that steps `system` by this method. See `Method.build`."""
        if self.part is None and decomposition is None:
            raise FeDDError(
                "IterativeSplitting needs a part, a decomposition, or both. Use Theta to solve "
                "without splitting."
            )
        require_no_constraints(system, "IterativeSplitting")
        if decomposition is not None:
            refuse_for("IterativeSplitting", beyond_cells(system.problem, system.terms))
        fixed_point = FixedPoint(
            system, self.tol, self.max_iterations, _ADVICE, self.iterations, self.acceleration
        )
        parts = [system]
        if self.part is not None:
            forms = rest_and_part(system.problem, self.part)
            parts = [system.summand(form) for form in forms]
        colours = blocks_by_colour(system, decomposition, self.overlap)
        shares = np.maximum(np.sum(np.array(colours) >= 0, axis=0), 1)
        # Colours that share a stiff operator in their overlap undo each other's corrections, and
        # four of them diverge. Sharing does not change the limit, so it is used only for the
        # published iteration on two colours.
        is_shared = fixed_point.acceleration == "none" and len(colours) <= 2
        rounds = [
            [
                Subproblem(part, block_of, (block_of >= 0) / shares**is_shared, self.scheme, dt)
                for part in parts
            ]
            for block_of in colours
        ]
        if is_shared:
            rounds = [[one for subproblems in rounds for one in subproblems]]
        numbers = np.concatenate(colours)
        sizes = np.bincount(numbers[numbers >= 0], minlength=len(decomposition or [0]))
        system.stats.block_sizes = system.comm.allreduce(sizes).tolist()
        system.stats.details["pieces"] = len(colours) * len(parts)
        return _IterativeScheme(system, rounds, fixed_point)


class _IterativeScheme(Composite):
    """Sweeps over the pieces K_l of the operator until the iterate converges.

    A sweep from the iterate w solves, for one l after another and from u0 over the step::

        M u_l' + K_l(u_l) = b - sum_(j<l) K_j(u_j) - sum_(j>l) K_j(w)

    An iterate has a row of values for each knot in time of the unsplit scheme. The pieces are
    grouped into rounds. The pieces of a round add up to the whole operator on their unknowns, and
    each round starts from the result of the previous one.
    """

    def __init__(
        self, system: System, rounds: list[list[Subproblem]], fixed_point: FixedPoint
    ) -> None:
        self._system, self._rounds, self._fixed_point = system, rounds, fixed_point
        self._subproblems = [one for subproblems in rounds for one in subproblems]
        super().__init__({str(number): one.scheme for number, one in enumerate(self._subproblems)})

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        system, times = self._system, t + dt * self._subproblems[0].grid.knots
        guess, loads = np.tile(u.array_r, (len(times), 1)), []
        for row, time in zip(guess, times, strict=True):
            row[system.boundary.dofs] = system.boundary.values(time)
            system.load.add_to(load := system.zeros(), [(1.0, time)])
            loads.append(load.array_r.copy())
        sweep = partial(self._sweep, u, guess, np.array(loads), self.history(), t, dt)
        largest, fields = system.norm.largest, np.tile(system.norm.fields, len(times))

        def weigh(iterate: NDArray) -> NDArray:
            reached = abs(iterate).reshape(guess.shape).max(axis=0, initial=0)
            return self._fixed_point.weights(largest(np.maximum(reached, abs(u.array_r))), t, dt)

        converged = sweep(self._fixed_point.solve(sweep, guess.ravel(), fields, largest(u), weigh))
        u.array[:] = converged.reshape(guess.shape)[-1]

    def _sweep(
        self,
        u: PETSc.Vec,
        guess: NDArray,
        loads: NDArray,
        history: History,
        t: float,
        dt: float,
        last: NDArray,
    ) -> NDArray:
        """Return the iterate that follows `last`. `guess` provides the Dirichlet values."""
        system, grid = self._system, self._subproblems[0].grid
        system.stats.iterations += 1
        self.restore(history)
        iterate, times = last.reshape(guess.shape).copy(), t + dt * grid.knots
        iterate[:, system.boundary.dofs] = guess[:, system.boundary.dofs]
        if grid.nodes[0] > 0:
            iterate[0] = u.array_r
        for subproblems in self._rounds:
            terms = [one.term(iterate, times) for one in subproblems]
            forcing = loads - np.sum(terms, axis=0)
            for one, term in zip(subproblems, terms, strict=True):
                forcing += term
                one.solve(u, iterate, forcing, t, dt)
                if one is not subproblems[-1]:
                    forcing -= one.term(iterate, times)
        clear_queue(system.comm)
        return iterate.ravel()
