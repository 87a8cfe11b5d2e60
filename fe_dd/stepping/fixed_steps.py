"""The controller for steps of the length that the user has given."""

import math
from collections.abc import Sequence

from firedrake.petsc import PETSc

from fe_dd.adjoint.operations import TapeEntry
from fe_dd.arguments import positive
from fe_dd.methods.protocol import History, Scheme
from fe_dd.stepping.advance import Advance
from fe_dd.stepping.built import Built
from fe_dd.stepping.controller import Controller, Goal, failing_from
from fe_dd.stepping.step_check import StepCheck
from fe_dd.stepping.timeline import Timeline


class FixedSteps(Controller):
    """Accepts every step. A step that contains an output time is cut in two at that time."""

    def __init__(self, built: Built) -> None:
        self._built, self._system, self.method = built, built.system, built.method
        self._timeline, self._advance = Timeline(built.dt), Advance(built.system, built.scheme)
        self._check = StepCheck(built.system)
        self.u, self._trial, self.t = built.system.zeros(), built.system.zeros(), math.nan

    @property
    def scheme(self) -> Scheme:
        return self._built.scheme

    @property
    def dt(self) -> float:
        return self._timeline.dt

    def start(self, u: PETSc.Vec, t: float) -> None:
        u.copy(self.u)
        self._timeline.start_at(t)
        self.t = t
        self.scheme.reset()
        self._advance.start(self.u, t)
        self._check.start(self.u, t)

    def sync_from_user(self, dt: float | None, is_new: bool) -> None:
        self._advance.sync_from_user(self.u, self.t)
        self._change_dt(positive("dt", dt), carries_on=not is_new)

    def slack(self, t: float) -> float:
        return self._timeline.slack(t)

    def advance(self, goal: Goal) -> Sequence[TapeEntry]:
        t, (dt, end) = self.t, self._timeline.next_step(goal.horizon)
        if goal.has_events:
            self._before = t, self.u.copy(), self.scheme.history(), self._advance.history(self.u, t)
        self.scheme.look_ahead(goal.horizon)
        with failing_from(t), self._system.phases("step"):
            result = self._advance.step(self.scheme, self.u, self._trial, t, dt, end)
            self._check.watch(self.scheme, result, self._trial, t, dt, goal.end)
        self.u, self._trial, self.t = self._trial, self.u, end
        self._timeline.advance(end, ends_run=end == goal.end)
        self._system.stats.steps += 1
        return result.operations

    def revisit(self, t: float) -> None:
        """Take the last step again, but only as far as t."""
        start, u, of_scheme, of_advance = self._before
        self._advance.restore(of_advance, u, start)
        self.scheme.restore(of_scheme)
        with failing_from(start), self._system.phases("step"):
            self._advance.step(self.scheme, u, self._trial, start, t - start, t)
        self.u, self._trial, self.t = self._trial, self.u, t
        self._timeline.start_at(t)

    def complete(self) -> None:
        self._advance.complete(self.scheme, self.u, self.t, self.dt)

    def history(self) -> History:
        return {
            "timeline": vars(self._timeline),
            "built for": self._built.first_dt,
            "advance": self._advance.history(self.u, self.t),
            "history": self.scheme.history(),
        }

    def restore(self, saved: History) -> None:
        self.start(saved["u"], saved["timeline"]["t"])
        if "control" in saved:  # a run under a tolerance has no history for fixed steps
            return
        dt = saved["timeline"]["dt"]
        if (first_dt := saved.get("built for", dt)) != self._built.first_dt:
            self._built.build(first_dt)
        self._change_dt(dt, carries_on=False)
        self._advance.restore(saved.get("advance", {}), self.u, self.t)
        self.scheme.restore(saved["history"])
        vars(self._timeline).update(saved["timeline"])

    def _change_dt(self, dt: float, carries_on: bool) -> None:
        self._built.change_dt(dt, carries_on)
        if dt != self._timeline.dt:
            self._timeline.dt = dt
            self._timeline.start_at(self.t)
