"""The step that Douglas-Gunn and Douglas-Kim share."""

from collections import deque
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.errors import StepError
from fe_dd.linalg.norm import relative
from fe_dd.methods.douglas.splitting import Splitting
from fe_dd.methods.douglas.stability import StabilityCheck
from fe_dd.methods.douglas.stages import Stages
from fe_dd.methods.douglas.storage import LinearisedStorage
from fe_dd.methods.protocol import History, Scheme
from fe_dd.methods.theta import around_jumps, damped_step
from fe_dd.solvers.newton import jacobian_serves
from fe_dd.solvers.stage import Stage, StageSolver

_JUMP = 8.0  # a second difference that grows this much in one step is no smooth function's
_KNOWN_JUMP, _VISIBLE = 2.0, 0.01  # the same if the data have jumped, and a share of the range
_SECOND_ITERATION = 0.3  # how far one more Newton iteration may move u, relative to the step


class DouglasScheme(Scheme):
    """Corrects a guess g at the change u1 - u0 of the theta method, stage by stage:

        M e_0 = dt (b - A (u0 + theta g)) - M g
        (M + theta dt A_k) e_k = M e_(k-1),    k = 1 ... m
        u1 = u0 + g + e_m

    Douglas-Gunn has g = 0. Douglas-Kim has the previous change, which is the same as adding the
    correction B_h (u0 - u_(-1)) to the load, and needs no product of stage operators.
    Nonlinear terms join b - A u, and their Jacobian at u0 + g joins the A_k. Douglas-Kim keeps the
    Jacobian of a reaction while it changes little, and a second pass makes up for what it misses.
    For storage that is nonlinear or varies in time, M is a `LinearisedStorage`.
    On Dirichlet unknowns every e_k has the value that makes u1 right.
    """

    def __init__(
        self,
        system: System,
        storage: LinearisedStorage | None,
        stages: Stages,
        splitting: Splitting,
        damping: int,
        extrapolates: bool,
        dt: float,
    ) -> None:
        self._system, self._storage, self.is_trapezoidal = system, storage, stages.theta < 1
        self._stages, self._splitting, self.fields = stages, splitting, splitting.fields
        self.order = 2 if stages.theta < 0.55 else 1
        self.spaces = [fd.FunctionSpace(system.problem.mesh, "DG", 0)]
        self._damping, self._extrapolates, self._usual_dt = damping, extrapolates, dt
        self._before, self._trend, self._change, self._scratch = (system.zeros() for _ in range(4))
        self._second_differences: deque[NDArray] = deque(maxlen=2)
        self._stability = StabilityCheck(stages, extrapolates)
        self._taken, self._start_steps = 0, damping or int(extrapolates)
        self._linearised_at: PETSc.Vec | None = None
        # Without a good guess, an old Jacobian would cost several times the error.
        is_reaction = system.terms.is_semilinear and not stages.system.linearised.depends_on_time
        self._may_lag = extrapolates and damping > 0 and is_reaction and not storage
        system.stats.block_sizes = [size for stage in stages.block_sizes for size in stage]
        system.stats.details.update({"stages": len(stages.block_sizes), "unsplit steps": 0})
        if self._start_steps:
            # Later steps amplify what these solves leave, so the user's tolerance does not apply.
            self._unsplit = StageSolver(replace(system, options=system.options.defaults()))
            self._unsplit.prepare(system.start, *((dt / 2, 1.0) if damping else (dt, stages.theta)))

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        share = dt / self._usual_dt
        if share != 1:
            self._trend.scale(share)
        u.copy(self._before)
        since = self._taken
        if self._damping:
            since, t = around_jumps(self._system, self._taken, t, dt)
        stage = Stage(self._system, self._before, t, dt, self._stages.theta)
        if self._taken >= self._start_steps:
            is_good = self._lagged_step(stage, u) or self._linearised_step(stage, u)
            second = self._second_difference(share)
            if is_good and not self._is_rough(second, u, has_jumped=since < self._taken):
                self._stability.require(stage, self._change, second)
            else:
                self._before.copy(u)
                self._taken = min(since, 0)
        else:
            self._taken = since
        if self._taken < self._start_steps:
            self._start_step(u, t, dt)
            second = self._second_difference(share)
        self._second_differences.append(second)
        self._remember_trend(share)
        self._taken += 1

    def change_dt(self, dt: float) -> bool:
        growth, self._usual_dt, self._linearised_at = dt / self._usual_dt, dt, None
        self._splitting.change_dt(dt)
        self._stages.expire()
        self._stability.reset()
        self._trend.scale(growth)
        for second in self._second_differences:
            second *= growth * (1 + growth) / 2
        # A trend that is stretched far carries its rough part along, which later steps amplify.
        if growth > 4:
            self.reset()
        return True

    def reset(self) -> None:
        self._taken, self._linearised_at = 0, None
        self._trend.set(0)
        self._stability.reset()

    def history(self) -> History:
        """The keys "bends" and "anchor" are those of checkpoint format 1."""
        seconds = [second.tolist() for second in self._second_differences]
        steps = {"taken": self._taken, "trend": self._trend.copy(), "bends": seconds}
        point = {} if self._linearised_at is None else {"anchor": self._linearised_at}
        return steps | point | {"splitting": self._splitting.history()}

    def restore(self, history: History) -> None:
        self.reset()
        self._taken, ones = history["taken"], np.ones(self._system.norm.count)
        history["trend"].copy(self._trend)
        self._second_differences.extend(ones * second for second in history["bends"])
        self._splitting.restore(history["splitting"])
        if self._system.nonlinear and "anchor" in history:
            self._linearised_at = history["anchor"]
            self._system.assembler.linearise(self._linearised_at)

    def carry_on(self, history: History, growth: float) -> None:
        self._taken = history["taken"]
        self._trend.axpby(growth, 0.0, history["trend"])
        self._second_differences.extend(growth**2 * np.array(one) for one in history["bends"])

    def _linearised_step(self, stage: Stage, u: PETSc.Vec) -> bool:
        """A split step is a single Newton iteration. Says whether that was enough."""
        system, storage = self._system, self._storage
        if system.has_matrices:
            self._split_step(stage, u)
            return True
        system.assembler.linearise(guessed := self._guessed())
        self._linearised_at = guessed.copy() if self._may_lag else None
        if not storage or storage.linearise(guessed, stage.end):
            self._split_step(stage, u)
            if self._is_nearly_solved(stage, u):
                return True
        if not self._damping:
            raise StepError(
                f"the problem is too nonlinear for a linearly implicit step of dt = {stage.dt:g}. "
                "Use a smaller dt, the default damping, or Theta."
            )
        return False

    def _lagged_step(self, stage: Stage, u: PETSc.Vec) -> bool:
        """A split step with the old Jacobian, if that is good enough."""
        if self._linearised_at is None:
            return False
        self._split_step(stage, u)
        missed, largest = self._missed(stage, u), self._system.norm.largest
        sizes = largest(u)
        corrected = relative(largest(self._change - self._trend), sizes) + 1e-13
        if not jacobian_serves(relative(largest(missed), sizes), corrected):
            self._before.copy(u)
            return False
        self._stages.correct(missed, None, stage.t, stage.dt, self._system.norm(u))
        self._change.axpy(1.0, missed)
        u.axpy(1.0, missed)
        return True

    def _missed(self, stage: Stage, u: PETSc.Vec, moved: PETSc.Vec | None = None) -> PETSc.Vec:
        """The e_0 of one more Newton iteration. u may have been `moved` since the stages."""
        system, slope = self._system, self._stages.system.linearised.at(stage.end)
        missed = system.remainder(self._guessed(), u, slope, stage.end)
        if moved is not None:
            missed.array[:] -= system.free * (slope @ moved).array_r
        missed.pointwiseDivide(missed, self._stages.mass_diagonal(stage.t, stage.dt))
        missed.scale(stage.shift)
        return missed

    def _split_step(self, stage: Stage, u: PETSc.Vec) -> None:
        system, stages, change = self._system, self._stages, self._change
        guess = self._trend if self._extrapolates else None
        dofs, values = system.boundary.dofs, system.boundary.values(stage.end)
        stage.rates(guess, change)
        if self._storage:
            stage.add_storage(change, -1.0, self._guess())
            self._storage.at(stage.end).multAdd(self._guess(), change, change)
        self._splitting.follow(stage.end)
        change.pointwiseDivide(change, stages.mass_diagonal(stage.t, stage.dt))
        change.array[dofs] = values - u.array_r[dofs]
        stages.correct(change, guess, stage.t, stage.dt, system.norm(u))
        u.axpy(1.0, change)
        u.array[dofs] = values

    def _start_step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        if self._damping:
            damped_step(self._unsplit, u, t, dt)
        else:
            self._unsplit.step(u, t, dt, self._stages.theta)
        self._change.waxpy(-1.0, self._before, u)
        self._linearised_at = None
        self._stability.reset()
        self._system.stats.count("unsplit steps")

    def _second_difference(self, share: float) -> NDArray:
        """The largest in each field, for a step of the usual length."""
        self._scratch.waxpy(-1.0, self._trend, self._change)
        return self._system.norm.largest(self._scratch) / share

    def _is_rough(self, second: NDArray, u: PETSc.Vec, has_jumped: bool) -> bool:
        """A jump in the data can leave u as rough as a bad initial value. A small one is not
        worth unsplit steps.
        """
        usual = (_KNOWN_JUMP if has_jumped else _JUMP) * np.max(
            self._second_differences, 0, initial=0
        )
        if not self._damping or not (has_jumped or (second > usual).any()):
            return False
        low, high = self._system.norm.bounds(u)
        sizes = np.maximum(high, -low)
        is_visible = has_jumped and (second > _VISIBLE * (high - low) + 1e-9 * sizes).any()
        return bool(is_visible) or relative(second, sizes) > max(relative(usual, sizes), 1e-9)

    def _guess(self) -> PETSc.Vec:
        return self._trend if self._extrapolates else self._system.zeros()

    def _guessed(self) -> PETSc.Vec:
        """u0 + g."""
        return self._before + self._trend if self._extrapolates else self._before

    def _is_nearly_solved(self, stage: Stage, u: PETSc.Vec) -> bool:
        """Invert the storage if there is one, and see what another iteration would do."""
        system, change = self._system, self._change
        if self._storage:
            moved = -change
            if not self._storage.invert(stage, self._guess(), change):
                return False
            moved.axpy(1.0, change)
            np.add(u.array_r, moved.array_r, out=u.array, where=system.free)
        second = self._missed(stage, u, moved if self._storage else None)
        self._stages.correct(second, None, stage.t, stage.dt)
        before, changed, missed = map(system.norm.largest, (self._before, change, second))
        sizes = before + changed
        return relative(missed, sizes) <= _SECOND_ITERATION * relative(changed, sizes) + 1e-9

    def _remember_trend(self, share: float) -> None:
        """The change over the last usual step length. A short step alone would be too noisy."""
        if share == 1:
            self._trend, self._change = self._change, self._trend
        elif self._taken == 0:
            self._trend.axpby(1 / share, 0.0, self._change)
        else:
            self._trend.aypx((1 - share) / share, self._change)
