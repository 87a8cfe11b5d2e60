"""The step that Douglas-Gunn and Douglas-Kim share."""

from collections import deque
from dataclasses import replace

import firedrake as fd
from firedrake.petsc import PETSc

from fe_dd.errors import StepError
from fe_dd.methods.douglas.splitting import Splitting
from fe_dd.methods.douglas.stability import StabilityCheck
from fe_dd.methods.douglas.stages import Stages
from fe_dd.methods.protocol import History, Scheme
from fe_dd.methods.theta import UnsplitSteps

_MAX = PETSc.NormType.INFINITY
_JUMP = 8.0  # a second difference that grows this much in one step is no smooth function's
_SECOND_ITERATION = 0.3  # how far one more Newton iteration may move u, relative to the step
_MILD = 0.05  # what an old Jacobian may miss, relative to the correction of the guess


class DouglasScheme(Scheme):
    """Corrects a guess g at the change u1 - u0 of the theta method, stage by stage:

        M e_0 = dt (b - A (u0 + theta g)) - M g
        (M + theta dt A_k) e_k = M e_(k-1),    k = 1 ... m
        u1 = u0 + g + e_m

    Douglas-Gunn has g = 0. Douglas-Kim has the previous change, which is the same as adding the
    correction B_h (u0 - u_(-1)) to the load, and needs no product of stage operators.
    Nonlinear terms join b - A u, and their Jacobian at u0 + g joins the A_k. Douglas-Kim keeps the
    Jacobian of a reaction while it changes little, and a second pass makes up for what it misses.
    On Dirichlet unknowns every e_k has the value that makes u1 right.
    """

    def __init__(
        self, stages: Stages, splitting: Splitting, damping: int, extrapolates: bool, dt: float
    ) -> None:
        self._system = system = stages.system
        self._stages, self._splitting, self.fields = stages, splitting, splitting.fields
        self.spaces = [fd.FunctionSpace(system.problem.mesh, "DG", 0)]
        self._damping, self._extrapolates, self._usual_dt = damping, extrapolates, dt
        self._before, self._trend, self._change, self._scratch = (system.zeros() for _ in range(4))
        self._bends: deque[float] = deque(maxlen=2)
        self._stability = StabilityCheck(stages, extrapolates)
        self._taken, self._start_steps = 0, damping or int(extrapolates)
        self._anchor: PETSc.Vec | None = None
        # Without a good guess, an old Jacobian would cost several times the error.
        is_reaction = system.terms.is_semilinear and not system.jacobian.depends_on_time
        self._may_lag = extrapolates and damping > 0 and is_reaction
        system.stats.block_sizes = [size for stage in stages.block_sizes for size in stage]
        system.stats.details.update({"stages": len(stages.block_sizes), "unsplit steps": 0})
        if self._start_steps:
            # Later steps amplify what these solves leave, so the user's tolerance does not apply.
            exact = replace(system.solver_choice, parameters={}, prefix=None)
            self._unsplit = UnsplitSteps(system, stages.mass, exact)
            self._unsplit.prepare(*((dt / 2, 1.0) if damping else (dt, stages.theta)))

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        share = dt / self._usual_dt
        if share != 1:
            self._trend.scale(share)
        u.copy(self._before)
        if self._taken >= self._start_steps:
            has_lagged = self._lagged_step(u, t, dt)
            if not has_lagged:
                self._linearise()
                self._split_step(u, t, dt)
            bend = self._bend(share)
            if self._follows_jump(bend) or (not has_lagged and self._needs_newton(u, t, dt)):
                self._before.copy(u)
                self._taken = 0
            else:
                self._stability.require(self._before, self._change, bend, t, dt)
        if self._taken < self._start_steps:
            self._start_step(u, t, dt)
            bend = self._bend(share)
        self._bends.append(bend)
        self._remember_trend(share)
        self._taken += 1

    def reset(self) -> None:
        self._taken, self._anchor = 0, None
        self._trend.set(0)
        self._stability.reset()

    def history(self) -> History:
        steps = {"taken": self._taken, "trend": self._trend.copy(), "bends": list(self._bends)}
        anchor = {} if self._anchor is None else {"anchor": self._anchor}
        return steps | anchor | {"splitting": self._splitting.history()}

    def restore(self, history: History) -> None:
        self.carry_on(history, 1.0)
        self._splitting.restore(history["splitting"])
        if self._system.nonlinear and "anchor" in history:
            self._anchor = history["anchor"]
            self._system.nonlinear.linearise(self._anchor)

    def carry_on(self, history: History, growth: float) -> None:
        self.reset()
        # A trend that is stretched far carries its rough part along, which later steps amplify.
        if growth <= 4:
            self._taken = history["taken"]
            self._trend.axpy(growth, history["trend"])
            self._bends.extend(growth * (1 + growth) * bend / 2 for bend in history["bends"])

    def _linearise(self) -> None:
        if self._system.nonlinear:
            self._system.nonlinear.linearise(guessed := self._guessed())
            self._anchor = guessed.copy() if self._may_lag else None

    def _lagged_step(self, u: PETSc.Vec, t: float, dt: float) -> bool:
        """A split step with the old Jacobian, if that is good enough."""
        if self._anchor is None:
            return False
        self._split_step(u, t, dt)
        missed, change = self._missed(u, t, dt), self._change
        allowed = _MILD * (change - self._trend).norm(_MAX) + 1e-14 * u.norm(_MAX)
        if not missed.norm(_MAX) <= allowed:
            self._before.copy(u)
            return False
        self._stages.correct(missed, None, t, dt, u.norm())
        change.axpy(1.0, missed)
        u.axpy(1.0, missed)
        return True

    def _missed(self, u: PETSc.Vec, t: float, dt: float) -> PETSc.Vec:
        """The e_0 of one more Newton iteration."""
        system = self._system
        missed = system.remainder(self._guessed(), u, system.jacobian.at(t + dt), t + dt)
        missed.pointwiseDivide(missed, self._stages.mass_diagonal(t, dt))
        missed.scale(self._stages.theta * dt)
        return missed

    def _split_step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        system, stages, change = self._system, self._stages, self._change
        guess = self._trend if self._extrapolates else None
        dofs, values = system.boundary.dofs, system.boundary.values(t + dt)
        system.theta_rate(u, guess, t, dt, stages.theta, change)
        self._splitting.follow(t + dt)
        change.pointwiseDivide(change, stages.mass_diagonal(t, dt))
        change.array[dofs] = values - u.array_r[dofs]
        stages.correct(change, guess, t, dt, u.norm())
        u.axpy(1.0, change)
        u.array[dofs] = values

    def _start_step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        if self._damping:
            self._unsplit.damped_step(u, t, dt)
        else:
            self._unsplit.step(u, t, dt, self._stages.theta)
        self._change.waxpy(-1.0, self._before, u)
        self._anchor = None
        self._stability.reset()
        self._system.stats.details["unsplit steps"] += 1

    def _bend(self, share: float) -> float:
        """The largest second difference in time, for a step of the usual length."""
        self._scratch.waxpy(-1.0, self._trend, self._change)
        return self._scratch.norm(_MAX) / share

    def _follows_jump(self, bend: float) -> bool:
        """A switched load or boundary value leaves data as rough as a bad initial value."""
        if not self._damping or not bend > _JUMP * max(self._bends):
            return False
        return bend > 1e-9 * self._before.norm(_MAX)

    def _guessed(self) -> PETSc.Vec:
        """u0 + g."""
        return self._before + self._trend if self._extrapolates else self._before

    def _needs_newton(self, u: PETSc.Vec, t: float, dt: float) -> bool:
        """A split step is a single Newton iteration, which can throw u far off."""
        if not self._system.nonlinear:
            return False
        self._stages.correct(second := self._missed(u, t, dt), None, t, dt)
        allowed = _SECOND_ITERATION * self._change.norm(_MAX) + 1e-9 * self._before.norm(_MAX)
        if second.norm(_MAX) <= allowed:
            return False
        if not self._damping:
            raise StepError(
                f"the problem is too nonlinear for a linearly implicit step of dt = {dt:g}. Use a "
                "smaller dt, the default damping, or Theta."
            )
        return True

    def _remember_trend(self, share: float) -> None:
        """The change over the last usual step length. A short step alone would be too noisy."""
        if share == 1:
            self._trend, self._change = self._change, self._trend
        elif self._taken == 0:
            self._trend.axpby(1 / share, 0.0, self._change)
        else:
            self._trend.aypx((1 - share) / share, self._change)
