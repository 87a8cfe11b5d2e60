"""The steps of the whole mesh, which the stepper's error control accepts or rejects."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.step_length import StepProposal
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.data.forecast import Forecast
from fe_dd.discrete.data.loads import Load
from fe_dd.discrete.data.signals import Signals
from fe_dd.discrete.system import System
from fe_dd.errors import MethodError
from fe_dd.methods.local_steps.activity import active_share, is_spread_out, wide_factors
from fe_dd.methods.local_steps.level import Level, Stalled, Trial
from fe_dd.methods.local_steps.pace import MOST_REFINED, Paces
from fe_dd.methods.local_steps.patch import Patches
from fe_dd.methods.local_steps.plan import Plan
from fe_dd.methods.protocol import History, Scheme, StepResult

_LARGE = 20_000  # Up to this many unknowns, exact factors are cheap even for a few solves.
_FAINT = 0.03  # An unknown is active if its error is above this fraction of the largest error.
_CONFINED = 0.05  # The error is confined if less than this fraction of the unknowns is active.


class LocalStepsScheme(Scheme):
    """Takes a step of the whole mesh, with all the local steps inside it. See `Level`.

    `attempt` raises `MethodError` when local steps do not pay, so that a single-rate method takes
    over.
    """

    has_local_steps, first_share, looks_further = True, 0.03, False

    def __init__(self, system: System, decomposition: Decomposition | None) -> None:
        self._system, self._paces = system, Paces(system)
        # The step length changes every few steps, so that a matrix serves only a few solves.
        options = replace(system.options, is_brief=system.norm.lengths.sum() > _LARGE)
        patches = Patches(replace(system, options=options).inexact(), decomposition)
        self._level = Level(patches.whole, self._paces, 0)
        self._accepted: Trial | None = None
        self._forecast: Forecast | None = None
        self._followed: Forecast | None = None
        self._horizon = math.inf
        space = system.problem.fields[0].function_space()
        space = space.sub(0).collapse() if space.block_size > 1 else space.collapse()
        self.fields = (fd.Function(space, name="local step"),)

    def followed(self, forecast: Forecast, horizon: float) -> Forecast | None:
        """Return the forecast that the next step must resolve.

        A long step may pass over a load that is confined to a part of the mesh, since a patch
        resolves it. A plain step must resolve all the data.
        """
        if forecast is not self._forecast:
            self._followed = forecast.of(self._signals) if self._signals else None
        self._forecast, self._horizon = forecast, horizon
        return self._followed if self._level.refines else forecast

    def attempt(self, u: PETSc.Vec, t: float, dt: float, inside: Sequence[float]) -> StepResult:
        is_first = self._paces.is_new
        pays = self._level.is_large and self._paces[0].refines
        if not pays or (is_first and is_spread_out(self._system, u, t)):
            self._accepted = None
            raise MethodError("local steps would cost more than steps of the whole mesh.")
        plan = Plan(
            self._forecast if self._system.jumps.signals else None, self._horizon, t, t + dt
        )
        try:
            self._trial = trial = self._level.attempt(u, t, dt, plan)
        except Stalled:
            # Hand over, since a single-rate method can tell whether the problem is at fault.
            self._paces[0].suspend()
            raise
        if (
            is_first
            and trial.ratio > 1
            and trial.refined > MOST_REFINED
            and self._suits_rational_krylov
        ):
            self._paces[0].suspend()
        return StepResult((), trial.error, trial.order, trial.span.interpolate, ratio=trial.ratio)

    def accept(self, ratio: float) -> StepProposal:
        self._accepted = self._trial
        outlook = self._level.accept(self._trial, ratio)
        self._paces.report()
        return outlook

    def note_single_rate(self, dt: float) -> None:
        """Count a step that a single-rate method has taken in place of this scheme."""
        self._paces.count(int(self._system.norm.lengths.sum()), 1)
        self._paces.report()
        self.fields[0].dat.data_wo[:] = dt

    def is_confined(self, error: NDArray) -> bool:
        """Return whether the error of a single-rate step lies in a small part of the mesh."""
        return 0 < active_share(self._system.norm, error, _FAINT) < _CONFINED

    def resume(self) -> None:
        """Allow long steps again, when the single-rate method hands the run back."""
        self._paces[0].resume()

    def complete(self, u: PETSc.Vec, t: float) -> None:
        """Fill the field of local step lengths for the time t."""
        if self._accepted:
            lengths = self._accepted.span.lengths(t)
            self.fields[0].dat.data_wo[:] = lengths[self._system.norm.members[0]]

    def history(self) -> History:
        return self._paces.history()

    def restore(self, history: History) -> None:
        self._paces.restore(history)

    @property
    def _suits_rational_krylov(self) -> bool:
        """Whether the default would be `RationalKrylov`, which costs no more than a second try."""
        system = self._system
        assert isinstance(system.load, Load)
        is_constant = not (system.mass.depends_on_time or system.operator.depends_on_time)
        return system.has_matrices and is_constant and system.load.moving_form.empty()

    @cached_property
    def _signals(self) -> Signals:
        """The functions of time in the data, except those of loads that the patches resolve."""
        return Signals(self._system.assembler.inputs, wide_factors(self._system))
