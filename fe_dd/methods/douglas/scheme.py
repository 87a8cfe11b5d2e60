"""The step that Douglas-Gunn and Douglas-Kim share."""

from collections import deque
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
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

# A step has left u rough if the second difference in time has grown by this factor.
_ROUGH_GROWTH = 8.0
# After a known jump in the data, a smaller factor suffices, or this fraction of a field's range.
_ROUGH_GROWTH_AFTER_JUMP, _ROUGH_FRACTION_AFTER_JUMP = 2.0, 0.01
# The largest correction that a second Newton iteration may make, relative to the step's change.
_MOST_SECOND_CORRECTION = 0.3
# If dt grows by more than this factor, the scheme starts afresh.
_MOST_DT_GROWTH = 4


class DouglasScheme(Scheme):
    """Corrects a guess g for the change u1 - u0 of the theta method, stage by stage.

    A split step is::

        M e_0 = dt (b - A (u0 + theta g)) - M g
        (M + theta dt A_k) e_k = M e_(k-1),    k = 1 ... m
        u1 = u0 + g + e_m

    Douglas-Gunn has g = 0. Douglas-Kim takes the previous step's change for g. That is equivalent
    to adding the correction B_h (u0 - u_(-1)) of Arrarás and Portero to the load, but needs no
    product of stage operators. On Dirichlet unknowns every e_k is the value that gives u1 its
    boundary value.

    Nonlinear terms are added to b - A u, and their Jacobian at u0 + g to the A_k, so a step is
    one approximate Newton iteration. Douglas-Kim keeps the Jacobian of a reaction while it changes
    little, and makes a second iteration in place of a new factorisation. If the storage is
    nonlinear or varies in time, M is a `LinearisedStorage`.

    The first steps are unsplit, because Douglas-Kim amplifies rough data. The scheme starts in
    this way again whenever a split step leaves u rough, or one iteration is not enough.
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
        self._u0, self._last_change, self._change, self._scratch = (
            system.zeros() for _ in range(4)
        )
        self._second_differences: deque[NDArray] = deque(maxlen=2)
        self._stability = StabilityCheck(stages, extrapolates)
        self._taken, self._start_steps = 0, damping or int(extrapolates)
        self._linearised_at: PETSc.Vec | None = None
        # Without Douglas-Kim's guess, an old Jacobian would make the error several times larger.
        is_reaction = system.terms.is_semilinear and not stages.system.linearised.depends_on_time
        self._may_lag = extrapolates and damping > 0 and is_reaction and not storage
        system.stats.block_sizes = [size for stage in stages.block_sizes for size in stage]
        system.stats.details.update({"stages": len(stages.block_sizes), "unsplit steps": 0})
        if self._start_steps:
            # Split steps amplify the error of these solves, so ignore the user's solver options.
            self._unsplit = StageSolver(replace(system, options=system.options.defaults()))
            self._unsplit.prepare(system.start, *((dt / 2, 1.0) if damping else (dt, stages.theta)))

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        fraction = dt / self._usual_dt
        if fraction != 1:
            self._last_change.scale(fraction)
        u.copy(self._u0)
        count = self._taken  # a jump in the data sets this count of steps back
        if self._damping:
            count, t = around_jumps(self._system, self._taken, Interval(t, dt, t + dt, dt))
        stage = Stage(self._system, self._u0, t, dt, self._stages.theta)
        is_starting, has_jumped = self._taken < self._start_steps, count < self._taken
        if is_starting or not self._try_split_step(stage, u, fraction, has_jumped):
            self._taken = count if is_starting else min(count, 0)
            self._unsplit_step(u, t, dt, fraction)
        self._remember_change(fraction)
        self._taken += 1

    def change_dt(self, dt: float) -> bool:
        growth, self._usual_dt, self._linearised_at = dt / self._usual_dt, dt, None
        self._splitting.change_dt(dt)
        self._stages.expire()
        self._stability.reset()
        self._last_change.scale(growth)
        for second in self._second_differences:
            second *= growth * (1 + growth) / 2
        # Extrapolating far would magnify the rough part of the last change, which then grows.
        if growth > _MOST_DT_GROWTH:
            self.reset()
        return True

    def reset(self) -> None:
        self._taken, self._linearised_at = 0, None
        self._last_change.set(0)
        self._stability.reset()

    def history(self) -> History:
        """Return what a restart needs. The keys are those of checkpoint format 1.

        "trend" is the last change, "bends" are the sizes of the last second differences, and
        "anchor" is the state at which the kept Jacobian was taken.
        """
        seconds = [second.tolist() for second in self._second_differences]
        steps = {"taken": self._taken, "trend": self._last_change.copy(), "bends": seconds}
        point = {} if self._linearised_at is None else {"anchor": self._linearised_at}
        return steps | point | {"splitting": self._splitting.history()}

    def restore(self, history: History) -> None:
        self.reset()
        self._taken, ones = history["taken"], np.ones(self._system.norm.count)
        history["trend"].copy(self._last_change)
        self._second_differences.extend(ones * second for second in history["bends"])
        self._splitting.restore(history["splitting"])
        if self._system.nonlinear and "anchor" in history:
            self._linearised_at = history["anchor"]
            self._system.assembler.linearise(self._linearised_at)

    def carry_on(self, history: History, growth: float) -> None:
        self._taken = history["taken"]
        self._last_change.axpby(growth, 0.0, history["trend"])
        self._second_differences.extend(growth**2 * np.array(sizes) for sizes in history["bends"])

    def _try_split_step(
        self, stage: Stage, u: PETSc.Vec, fraction: float, has_jumped: bool
    ) -> bool:
        """Take a split step and return True, or leave u at u0 if the step must be unsplit."""
        is_solved = self._lagged_step(stage, u) or self._linearised_step(stage, u)
        second = self._second_difference(fraction)
        if not is_solved or self._is_rough(second, u, has_jumped):
            self._u0.copy(u)
            return False
        self._stability.check(stage, self._change, second)
        self._second_differences.append(second)
        return True

    def _linearised_step(self, stage: Stage, u: PETSc.Vec) -> bool:
        """Take a split step with a new Jacobian, and return whether one iteration was enough."""
        system, storage = self._system, self._storage
        if system.has_matrices:
            self._solve_stages(stage, u)
            return True
        system.assembler.linearise(predicted := self._predicted())
        self._linearised_at = predicted.copy() if self._may_lag else None
        if not storage or storage.linearise(predicted, stage.end):
            self._solve_stages(stage, u)
            if self._finish_iteration(stage, u):
                return True
        if not self._damping:
            raise StepError(
                f"the problem is too nonlinear for a linearly implicit step of dt = {stage.dt:g}. "
                "Use a smaller dt, the default damping, or Theta."
            )
        return False

    def _lagged_step(self, stage: Stage, u: PETSc.Vec) -> bool:
        """Take two iterations with the kept Jacobian, or return False if it is too old."""
        if self._linearised_at is None:
            return False
        self._solve_stages(stage, u)
        missed, largest = self._next_e0(stage, u), self._system.norm.largest
        sizes = largest(u)
        corrected = relative(largest(self._change - self._last_change), sizes) + 1e-13
        if not jacobian_serves(relative(largest(missed), sizes), corrected):
            self._u0.copy(u)
            return False
        self._stages.correct(missed, None, stage.t, stage.dt, self._system.norm(u))
        self._change.axpy(1.0, missed)
        u.axpy(1.0, missed)
        return True

    def _next_e0(self, stage: Stage, u: PETSc.Vec, moved: PETSc.Vec | None = None) -> PETSc.Vec:
        """Return the e_0 of another Newton iteration.

        `moved` is the change that inverting the storage has made to u after the stages.
        """
        system, jacobian = self._system, self._stages.system.linearised.at(stage.end)
        missed = system.remainder(self._predicted(), u, jacobian, stage.end)
        if moved is not None:
            missed.array[:] -= system.free * (jacobian @ moved).array_r
        missed.pointwiseDivide(missed, self._stages.mass_diagonal(stage.t, stage.dt))
        missed.scale(stage.shift)
        return missed

    def _solve_stages(self, stage: Stage, u: PETSc.Vec) -> None:
        """Move u from u0 to u0 + g + e_m, and keep g + e_m as the change."""
        system, stages, change = self._system, self._stages, self._change
        guess = self._last_change if self._extrapolates else None
        dofs, values = system.boundary.dofs, system.boundary.values(stage.end)
        stage.rates(guess, change)
        if self._storage:
            stage.add_storage(change, -1.0, self._guess())
            self._storage.at(stage.end).multAdd(self._guess(), change, change)
        self._splitting.update(stage.end)
        change.pointwiseDivide(change, stages.mass_diagonal(stage.t, stage.dt))
        change.array[dofs] = values - u.array_r[dofs]
        stages.correct(change, guess, stage.t, stage.dt, system.norm(u))
        u.axpy(1.0, change)
        u.array[dofs] = values

    def _unsplit_step(self, u: PETSc.Vec, t: float, dt: float, fraction: float) -> None:
        """Take a damped step, or without damping a theta step, on the whole mesh."""
        if self._damping:
            damped_step(self._unsplit, u, t, dt)
        else:
            self._unsplit.step(u, t, dt, self._stages.theta)
        self._change.waxpy(-1.0, self._u0, u)
        self._second_differences.append(self._second_difference(fraction))
        self._linearised_at = None
        self._stability.reset()
        self._system.stats.count("unsplit steps")

    def _second_difference(self, fraction: float) -> NDArray:
        """Return each field's largest second difference in time, scaled to the usual step."""
        self._scratch.waxpy(-1.0, self._last_change, self._change)
        return self._system.norm.largest(self._scratch) / fraction

    def _is_rough(self, second: NDArray, u: PETSc.Vec, has_jumped: bool) -> bool:
        """Return whether the second difference has grown enough to need a damped start.

        A jump in the data can leave u as rough as a bad initial value does. A small jump is not
        worth the unsplit steps.
        """
        growth = _ROUGH_GROWTH_AFTER_JUMP if has_jumped else _ROUGH_GROWTH
        usual = growth * np.max(self._second_differences, 0, initial=0)
        if not self._damping or not (has_jumped or (second > usual).any()):
            return False
        low, high = self._system.norm.bounds(u)
        sizes = np.maximum(high, -low)
        if has_jumped and (second > _ROUGH_FRACTION_AFTER_JUMP * (high - low) + 1e-9 * sizes).any():
            return True
        return relative(second, sizes) > max(relative(usual, sizes), 1e-9)

    def _guess(self) -> PETSc.Vec:
        """Return g."""
        return self._last_change if self._extrapolates else self._system.zeros()

    def _predicted(self) -> PETSc.Vec:
        """Return u0 + g."""
        return self._u0 + self._last_change if self._extrapolates else self._u0

    def _finish_iteration(self, stage: Stage, u: PETSc.Vec) -> bool:
        """Invert the storage, if any, and return whether a second iteration would change little."""
        system, change = self._system, self._change
        if self._storage:
            moved = -change
            if not self._storage.invert(stage, self._guess(), change):
                return False
            moved.axpy(1.0, change)
            np.add(u.array_r, moved.array_r, out=u.array, where=system.free)
        correction = self._next_e0(stage, u, moved if self._storage else None)
        self._stages.correct(correction, None, stage.t, stage.dt)
        before, changed, missed = map(system.norm.largest, (self._u0, change, correction))
        sizes = before + changed
        allowed = _MOST_SECOND_CORRECTION * relative(changed, sizes) + 1e-9
        return relative(missed, sizes) <= allowed

    def _remember_change(self, fraction: float) -> None:
        """Keep the change over the last interval of the usual length, as the next guess.

        The change of a shortened step is blended with the previous one. Scaling it up instead
        would amplify its noise.
        """
        if fraction == 1:
            self._last_change, self._change = self._change, self._last_change
        elif self._taken == 0:
            self._last_change.axpby(1 / fraction, 0.0, self._change)
        else:
            self._last_change.aypx((1 - fraction) / fraction, self._change)
