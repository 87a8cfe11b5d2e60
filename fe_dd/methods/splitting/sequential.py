"""Sequential splitting, of first order or in Strang's form."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Form

from fe_dd.arguments import one_of, real
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.data.loads import Given
from fe_dd.discrete.subdomains.subsystem import Subsystem
from fe_dd.discrete.subdomains.time_grids import Traces
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.nonlinear import Held
from fe_dd.discrete.terms.reaction import nodal_reaction
from fe_dd.errors import FeDDError
from fe_dd.methods.protocol import (
    Method,
    Scheme,
    StepResult,
    description,
    is_conservative,
    require_unsplit,
)
from fe_dd.methods.splitting.composite import Composite
from fe_dd.methods.splitting.kinetics import Kinetics
from fe_dd.methods.splitting.summands import check_part, rest_and_part
from fe_dd.methods.theta import Theta
from fe_dd.problem.residual import Residual
from fe_dd.solvers.constraints import require_no_constraints

_NO_BOUNDARY = Given(np.zeros(0, dtype=int), lambda t: np.zeros(0))
_ERROR_SHARE = 0.05  # this fraction of the change that the part undoes counts as an error


@dataclass(frozen=True, repr=False)
class SequentialSplitting:
    """Sequential splitting, which solves a part of the form and the rest one after the other.

    With A the solution operator of the form without `part`, and B that of `part`, a step is::

        u1 = B(dt) A(dt) u0                 by default
        u1 = B(dt/2) A(dt) B(dt/2) u0       with strang=True

    The splitting is exact if A and B commute. The method needs no decomposition, but it needs a
    time derivative in every equation. As the local method of `Schwarz`, with
    `rest_scheme=Theta(1.0)`, it is the classical method of Geiser and Kravvaritis.

    Parameters
    ----------
    part : ufl.Form or "reaction"
        A summand of `F` with its sign, such as `reaction` in `F = diffusion + reaction`. It must be
        a sum of integrals, and must not contain `Dt(u)`. The string `"reaction"` stands for all
        terms on cells that contain `u` and no derivative. Contacts belong to the rest.
    strang : bool, optional
        Whether to use Strang's form, which has second order. The default, `False`, has first order.
    rest_scheme : Method, optional
        The unsplit method for the rest. The default is `Theta(damping=2)`. `ETD()` solves a linear
        rest exactly.
    part_scheme : Method, optional
        The unsplit method for `part`. The default, `None`, solves it node by node if that is
        possible, and otherwise uses `rest_scheme`.
    tol : float, optional
        The relative error that the node-by-node solver allows in one of its inner steps, from
        1e-13 to 0.1. The default is 1e-4. If the stepper has a tolerance, `tol` is replaced by
        `rtol / 100`.

    Raises
    ------
    FeDDError
        If an argument is invalid. Building the stepper raises it if `part` is not a summand of `F`.

    Notes
    -----
    A part is solved node by node if it has no derivatives, the storage is linear, and all
    components share an element whose mass matrix can be lumped. It is then evaluated at the nodal
    values, whatever its quadrature rule. A linear part is solved by its exponential. A nonlinear
    part is solved by the L-stable Rosenbrock method Rodas3, with a step length for each node. A
    reaction that blows up raises `StepError`.

    A reaction moves the Dirichlet nodes by some d in half a step. In Strang's form the rest
    therefore takes the boundary value from g + d to g - d, which preserves the second order. A part
    with derivatives gets no such correction, and can lose order unless it vanishes on the Dirichlet
    boundary. With a mass matrix that is not lumped, the order there can still fall to one.
    """

    part: Form | str
    strang: bool = False
    rest_scheme: Method = field(default_factory=lambda: Theta(damping=2))
    part_scheme: Method | None = None
    tol: float = 1e-4

    is_unsplit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_part(self.part)
        one_of("strang", self.strang, (False, True))
        real("tol", self.tol, 1e-13, 0.1)
        require_unsplit("rest_scheme", self.rest_scheme)
        if self.part_scheme is not None:
            require_unsplit("part_scheme", self.part_scheme)

    def __repr__(self) -> str:
        return description(self)

    @property
    def is_conservative(self) -> bool:
        """Whether both schemes work with the stored quantity H itself. See `Method`."""
        return is_conservative(self.rest_scheme, self.part_scheme)

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        """Return the scheme that steps `system` by this method. See `Method.build`."""
        if not system.has_summands:
            raise FeDDError(
                "A splitting cannot be the scheme of another. Put both terms in part, or use "
                "Theta, ETD or SBP as the scheme."
            )
        require_no_constraints(system, "SequentialSplitting")
        rest, part = rest_and_part(system.problem, self.part)
        # The rest accounts for the dependence of H on time, so the part sees H at a fixed time.
        held = Held(system.stored) if system.stored else None
        part_scheme, moves_boundary = self._build_part(system, part, held, dt)
        boundary = _ShiftedBoundary(system, moves_boundary)
        of_rest = replace(system.summand(rest), boundary=boundary)
        rest_scheme = self.rest_scheme.build(of_rest, None, dt)
        return _SequentialScheme(system, rest_scheme, part_scheme, boundary, held, self.strang)

    def _build_part(
        self, system: System, part: Residual, held: Held | None, dt: float
    ) -> tuple[Scheme, bool]:
        """Return the scheme for the part, and whether it lets the Dirichlet nodes react."""
        of_part = replace(system.summand(part), stored=held)
        is_pointwise, is_linear = of_part.terms.is_pointwise, not system.terms.has_nonlinear_storage
        may_be_nodal = self.part_scheme is None and is_pointwise and is_linear
        if may_be_nodal and (reaction := nodal_reaction(system, part.integrals)):
            accuracy = system.options
            tolerance = max(0.01 * accuracy.rtol, 1e-13) if accuracy.rtol else float(self.tol)
            return Kinetics(of_part, reaction, tolerance), True
        moves_boundary = is_pointwise and not isinstance(system, Subsystem)
        if moves_boundary:
            of_part = replace(of_part, boundary=_NO_BOUNDARY, block_of=0 * system.block_of)
        method = self.part_scheme or self.rest_scheme
        return method.build(of_part, None, dt / 2 if self.strang else dt), moves_boundary


class _ShiftedBoundary:
    """The Dirichlet values of the rest: g, plus a shift that goes linearly from d to -d."""

    def __init__(self, system: System, is_used: bool) -> None:
        self.is_used = is_used
        self._given, self.dofs = system.boundary, system.boundary.dofs
        self.shifts = Traces(len(self.dofs))

    def values(self, t: float) -> NDArray:
        return self._given.values(t) + self.shifts.at(t)


class _SequentialScheme(Composite):
    """Solves the rest A and the part B in turn.

    A step is u1 = B(dt) A(dt) u0, or in Strang's form u1 = B(dt/2) A(dt) B(dt/2) u0.

    A reaction moves the Dirichlet nodes by some d in half a step. If A pulled them back to g, the
    resulting boundary layer would reduce the order of Strang's form. So A takes them from g + d
    to g - d.
    """

    def __init__(
        self,
        system: System,
        rest: Scheme,
        part: Scheme,
        boundary: _ShiftedBoundary,
        held: Held | None,
        strang: bool,
    ) -> None:
        super().__init__({"rest": rest, "part": part})
        self._given, self._shifted, self._strang = system.boundary, boundary, strang
        self._held, self.order = held, rest.order and min(rest.order, 1 + strang)

    def step(self, u: PETSc.Vec, t: float, dt: float) -> StepResult:
        before, dofs = u.array_r.copy(), self._given.dofs
        if self._strang:
            u.array[dofs] = start = self._given.values(t)
            self._step_part(u, t, dt / 2, stored_at=t)
            self._shift_boundary(u, start, t, dt)
            of_rest = self._step_rest(u, t, dt)
            self._step_part(u, t + dt / 2, dt / 2, stored_at=t + dt)
        else:
            of_rest = self._step_rest(u, t, dt)
            self._step_part(u, t, dt, stored_at=t + dt)
        u.array[dofs] = self._given.values(t + dt)
        # The splitting is poor where the part undoes the rest's change, as in a fast exchange.
        undone = np.maximum(abs(of_rest) - abs(u.array_r - before), 0)
        return StepResult(error=_ERROR_SHARE * undone)

    def _shift_boundary(self, u: PETSc.Vec, start: NDArray, t: float, dt: float) -> None:
        """Give the rest the shift d of the Dirichlet nodes from their values `start`."""
        dofs = self._given.dofs
        if self._shifted.is_used:
            shifts = np.outer([1, -1], u.array_r[dofs] - start)
            self._shifted.shifts.give(t + np.array([0, dt]), shifts)
        else:
            u.array[dofs] = start

    def _step_rest(self, u: PETSc.Vec, t: float, dt: float) -> NDArray:
        """Take a step of the rest, and return its change in u."""
        before = u.array_r.copy()
        self._schemes["rest"].step(u, t, dt)
        return u.array_r - before

    def _step_part(self, u: PETSc.Vec, t: float, dt: float, stored_at: float) -> None:
        """Take a step of the part, with the time in H(u, t) held at `stored_at`."""
        if self._held:
            self._held.hold(stored_at)
        self._schemes["part"].step(u, t, dt)

    def change_dt(self, dt: float) -> bool:
        rest, part = self._schemes.values()
        return rest.change_dt(dt) and part.change_dt(dt / 2 if self._strang else dt)
