"""The longest steps, which the stepper controls."""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
from firedrake.petsc import PETSc

from fe_dd.discrete.system import System
from fe_dd.methods.local_steps.level import Level, Stalled, Trial
from fe_dd.methods.local_steps.pace import Paces
from fe_dd.methods.local_steps.patch import Patches
from fe_dd.methods.protocol import AdaptiveScheme, History, Outlook, StepResult

_SLACK = 0.1  # the share of a step's allowed error that its solves may leave


class LocalStepsScheme(AdaptiveScheme):
    """A step of the whole mesh, with all the local steps inside it."""

    has_local_steps = True

    def __init__(self, system: System) -> None:
        self._system = system = replace(system, options=replace(system.options, slack=_SLACK))
        self._paces = Paces(system)
        self._level = Level(Patches(system).whole, self._paces, 0)
        self._accepted: Trial | None = None
        space = system.problem.fields[0].function_space()
        space = space.sub(0).collapse() if space.block_size > 1 else space.collapse()
        self.fields = (fd.Function(space, name="local step"),)

    def attempt(self, u: PETSc.Vec, t: float, dt: float, inside: Sequence[float]) -> StepResult:
        try:
            self._trial = trial = self._level.attempt(u, t, dt)
        except Stalled:  # the stepper can tell whether the whole problem is at fault
            self._paces[0].hold()
            raise
        # The stepper knows neither the local steps nor the share that they leave to this one.
        ratio = self._level.tolerance.ratios(trial.error, u).max()
        error = trial.error * (trial.ratio / ratio) if 0 < ratio < float("inf") else trial.error
        return StepResult((), error, 2, trial.span.interpolate)

    def accept(self, ratio: float) -> Outlook:
        self._accepted = self._trial
        outlook = self._level.accept(self._trial, ratio)
        self._paces.report()
        return outlook

    def complete(self, u: PETSc.Vec, t: float) -> None:
        if self._accepted:
            lengths = self._accepted.span.lengths(t)
            self.fields[0].dat.data_wo[:] = lengths[self._system.norm.members[0]]

    def history(self) -> History:
        return self._paces.history()

    def restore(self, history: History) -> None:
        self._paces.restore(history)
