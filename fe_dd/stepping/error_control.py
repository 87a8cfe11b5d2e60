"""The controller that chooses the steps to meet a tolerance."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.adjoint.operations import Restart, Sample, TapeEntry
from fe_dd.arguments import positive
from fe_dd.discrete.data.signals import between
from fe_dd.errors import NOT_FINITE, MethodError, SingularError, StepError
from fe_dd.methods.accumulation import Accumulation
from fe_dd.methods.forecast import Forecast, slack
from fe_dd.methods.protocol import AdaptiveScheme, History, Outlook, StepResult
from fe_dd.methods.step_length import StepLength, towards
from fe_dd.solvers.constraints import Constraints
from fe_dd.stepping.advance import Advance
from fe_dd.stepping.built import Built
from fe_dd.stepping.collapse import Progress, collapse
from fe_dd.stepping.controller import Controller, Goal, failing_from
from fe_dd.stepping.doubling import Doubling
from fe_dd.stepping.time_scale import time_scale

_FIRST_SHARE = AdaptiveScheme.first_share
# A scheme that is exact in time divides a run into this many steps, without and with events.
_EXACT_STEPS = 20, 200
_PROBE_FACTOR = 15  # the step that probes the spreads is this many times as long as the first
_FORECAST_STEPS = 64  # the forecast covers this many steps if the run has no end


@runtime_checkable
class Lagging(Protocol):
    """A scheme whose unknowns without Dt lag behind their equations, by an error of order dt."""

    def carried(self, error: NDArray, u: PETSc.Vec, t: float) -> NDArray:
        """Return the part of an error in u that later steps inherit. Collective."""


class _Step(NamedTuple):
    """A planned step that ends at the time `end`.

    The scheme is given `start` and `length`, which stay just clear of a jump at either end.
    """

    start: float
    length: float
    end: float


class ErrorControl(Controller):
    """Accepts a step if its error is within its share of the tolerance, and chooses the next step.

    A step may pass over output times. The present time then lies within the step, and u is
    interpolated.

    Attributes
    ----------
    error
        The error estimate of the last step.
    taken
        The length of the last step.
    """

    def __init__(self, built: Built) -> None:
        self._system, self.method = (system := built.system), built.method
        assert system.options.accuracy
        self._tolerance, scheme = system.options.accuracy, built.scheme
        self._scheme = scheme if isinstance(scheme, AdaptiveScheme) else Doubling(built)
        self._lagging = scheme if isinstance(scheme, Lagging) else None
        self._advance = Advance(system, self._scheme)
        self._multipliers = Constraints(system, system.start).multipliers
        self._last, self._trial, self._inside = (system.zeros() for _ in range(3))
        self.u, self.t, self._end, self._max_dt = self._last, math.nan, math.nan, math.inf
        self._length, self.taken = StepLength(), built.dt

    @property
    def scheme(self) -> AdaptiveScheme:
        return self._scheme

    @property
    def dt(self) -> float:
        return min(self.taken if math.isnan(self._length.dt) else self._length.dt, self._max_dt)

    @property
    def is_between_steps(self) -> bool:
        return self.t == self._end

    def start(self, u: PETSc.Vec, t: float) -> None:
        if t != self.t:  # a change to u alone keeps the step length and the accumulated errors
            self._length, self._accumulation = StepLength(), Accumulation()
            self._origin, self._first_length = t, math.nan
            self._tolerance.couple(None)
        self.u, self.t, self._end = u.copy(self._last), t, t
        self._forecast: Forecast | None = None
        self._done: list[TapeEntry] = []
        self._advance.start(self.u, t)
        self._tolerance.start(self.u, self._multipliers, self._accumulation.share)
        self._begin_afresh()

    def sync_from_user(self, dt: float | None, is_new: bool) -> None:
        self._max_dt = math.inf if dt is None else positive("dt", dt)
        if self._edits != self._system.edits:
            self.end_step()
        self._advance.sync_from_user(self.u, self.t)

    def slack(self, t: float) -> float:
        return 4 * slack(t) if math.isfinite(t) else 0.0

    def advance(self, goal: Goal) -> Sequence[TapeEntry]:
        if self.is_between_steps:
            with failing_from(self.t), self._system.phases("step"):
                self._step(goal)
        is_due = goal.horizon - self._end <= self.slack(goal.horizon)
        self.revisit(goal.horizon if is_due else self._end)
        if self._system.options.is_taped and not self.is_between_steps:
            self._done.append(TapeEntry(Sample(self.t, self._weights(self.t)), [self.u.array_r]))
        done, self._done = self._done, []
        return done

    def revisit(self, t: float) -> None:
        if self._end - t <= self.slack(t):
            self.u, self.t, self._end = self._last, t, t
            return
        boundary = self._system.boundary
        self._interpolant(t, self._inside)
        self._inside.array[boundary.dofs] = boundary.values(t)
        self.u, self.t = self._inside, t

    def end_step(self) -> None:
        if not self.is_between_steps:
            self.u, self._end = self.u.copy(self._last), self.t
            self._done.append(TapeEntry(Restart()))
            self._begin_afresh()

    def complete(self) -> None:
        self._advance.complete(self._scheme, self.u, self.t, self.taken)

    def history(self) -> History:
        control = {
            "length": self._length.history(),
            "accumulation": self._accumulation.history(),
            "tolerance": self._tolerance.history(),
            "steps": [self._origin, self._first_length, self.taken],
            "flags": [self._is_fresh or self._edits != self._system.edits, self._interpolates],
            "scheme": self._scheme.history(),
        }
        advance = self._advance.history(self.u, self.t)
        return {"timeline": {"t": self.t}, "advance": advance, "control": control}

    def restore(self, saved: History) -> None:
        self.t = math.nan  # makes `start` forget the step length and the accumulated errors
        self.start(saved["u"], saved["timeline"]["t"])
        self._advance.restore(saved.get("advance", {}), self.u, self.t)
        if control := saved.get("control"):
            self._length.restore(control["length"])
            self._accumulation.restore(control["accumulation"])
            self._tolerance.restore(control["tolerance"], self.u, self._accumulation.share)
            self._origin, self._first_length, self.taken = control["steps"]
            self._is_fresh, self._interpolates = control["flags"]
            if not self._is_fresh:
                self._scheme.restore(control["scheme"])

    def _begin_afresh(self) -> None:
        self._scheme.reset()
        self._is_fresh, self._interpolates, self._edits = True, False, self._system.edits
        self._progress = Progress(self.t)

    def _step(self, goal: Goal) -> None:
        """Attempt a step, and shorten it until it is accepted."""
        span, start = self._prepare(goal)
        shortest, before = max(10 * slack(self.t), 1e-25 * span), math.nan
        while True:
            step = self._plan(goal, start, shortest, self.dt)
            inside = between(goal.times, self.t, step.end - self.slack(step.end))
            is_shortest = step.length <= 2 * shortest
            try:
                result, ratios = self._attempt(step, inside, goal)
            except (MethodError, SingularError):
                raise
            except StepError as error:
                if is_shortest:
                    raise collapse(self._system, self.u, step.end, step.length, error) from None
                self._length.fail(step.length)
            else:
                ratio = ratios.max()
                if ratio > 1 and math.isnan(before) and self._probe_spreads(goal, step, result):
                    before = ratio
                    continue
                has_jumped = ratio > 1 and is_shortest and self._has_boundary_jump(step)
                if has_jumped or (
                    ratio > 1 and self._is_excused(step, ratios, before, span, is_shortest)
                ):
                    self._tolerance.excuse(result.error, ratios > 1)
                    ratio, self._interpolates = 0.25, False
                if ratio <= 1 and (self._interpolates or not len(inside)):
                    self._accept(step, result, ratio, span)
                    if has_jumped:
                        self._begin_afresh()
                    return
                if is_shortest:
                    raise self._collapse(step, result)
                if ratio > 1:
                    self._length.reject(step.length, Outlook(ratio, result.order), self._is_fresh)
                before = ratio
            self._system.stats.rejected += 1

    def _prepare(self, goal: Goal) -> tuple[float, float]:
        """Get the step length, the forecast and the storage ready for a step.

        Return the time until the next output, which is a guess if the end is open, and the start of
        the step, which lies just after any jump at the present time.
        """
        system, t, length = self._system, self.t, self._length
        # An event may come at any time, so the end of the run is no guide to the step length.
        is_open = math.isinf(goal.end) or goal.has_events
        if self._scheme.follows_data:
            whole = goal.end - self._origin
            whole = whole if math.isfinite(whole) else self._max_dt * _EXACT_STEPS[0]
            whole = whole if math.isfinite(whole) else max(t - self._origin, time_scale(system))
            length.propose(whole / _EXACT_STEPS[goal.has_events])
        elif math.isnan(length.dt):
            first = time_scale(system) if is_open else self._scheme.first_share * (goal.horizon - t)
            length.dt = min(first, self._max_dt)
        span = min(
            max(t - self._origin, self.dt / _FIRST_SHARE) if is_open else math.inf, goal.horizon - t
        )
        self._update_forecast(goal, span)
        has_jump = bool(self._forecast and self._forecast.has_jump(t, self.dt))
        start = t + (2 * slack(t) + 1e-15 * self.dt) * has_jump
        self._done += self._advance.conserve_storage(self._scheme, self._last, start, self.dt)
        if self._edits != system.edits or (has_jump and not self._scheme.follows_data):
            self._begin_afresh()
        if self._is_fresh and not self._scheme.follows_data:
            if not self._scheme.has_local_steps:  # stay near the previous fresh start's length
                length.dt = float(np.fmin(length.dt, 4 * self._first_length))
            if goal.has_events:  # a long first step could pass over an event in a fast transient
                length.dt = min(length.dt, time_scale(system))
        return span, start

    def _update_forecast(self, goal: Goal, span: float) -> None:
        """Renew the forecast if it is stale, and tell the tolerance what spreads to expect."""
        system, tolerance, t, old = self._system, self._tolerance, self.t, self._forecast
        if system.norm.count > 1 and not tolerance.is_coupled:
            tolerance.couple(system.scaling(t, span))
        if not (signals := system.jumps.signals):
            self._forecast = None
            return
        is_open = math.isinf(goal.end)
        reaches = old and (t + self.dt <= old.end if is_open else old.end == goal.end)
        if not (old and reaches and old.version == signals.version):
            end = t + _FORECAST_STEPS * max(self.dt, t - self._origin) if is_open else goal.end
            self._forecast = Forecast(system, signals, t, end, tolerance.rtol)
            if not (self._scheme.follows_data or tolerance.has_spread.all()):
                self._forecast.estimate_responses(self.u, t)
        assert self._forecast
        tolerance.expect(self._forecast.spreads(self._next_output(goal)))

    def _next_output(self, goal: Goal) -> float:
        """Return the earliest time at which the user may see u, so that `rtol` must be met."""
        return min(goal.horizon, self.t + 8 * self.dt) if goal.has_events else goal.horizon

    def _plan(self, goal: Goal, start: float, shortest: float, dt: float) -> _Step:
        """Return a step of about dt that lands on the next stop and resolves the data."""
        t, dt, forecast = self.t, max(dt, shortest), self._forecast
        stop = goal.end if self._interpolates else goal.horizon
        scheme, output_time = self._scheme, self._next_output(goal)
        if followed := forecast and scheme.followed(forecast, output_time):
            visits = not (scheme.follows_data or scheme.has_local_steps)
            found = followed.next_stop(start, dt, output_time, visits, rows=not scheme.follows_data)
            stop = found if found < stop - 4 * slack(found) else stop
        end = towards(t, dt, stop, may_stretch=1.05 * dt <= self._max_dt)
        if followed and not scheme.follows_data:
            end = followed.resolved(t, end, output_time, shortest)
        end = float(end)  # a NumPy scalar times a PETSc vector would give an array
        last = end - 2 * slack(end) if forecast and forecast.has_jump(end, end - t) else end
        # Keep the last length if the new one differs only by round-off, to save a factorisation.
        if abs(last - start - self.taken) <= 1e-11 * self.taken + 3 * slack(end):
            if last == end:
                return _Step(start, self.taken, end)
            if start == t:
                return _Step(last - self.taken, self.taken, end)
        return _Step(start, last - start, end)

    def _attempt(self, step: _Step, inside: NDArray, goal: Goal) -> tuple[StepResult, NDArray]:
        """Attempt a step. Return its result, and each field's error over its allowed error.

        If the run has events, the interpolant must meet the tolerance too.
        """
        u = self._last.copy(self._trial)
        result = self._scheme.attempt(u, step.start, step.length, inside.tolist())
        if not math.isfinite(u.norm()):
            raise StepError(NOT_FINITE)
        ratios, missed = self._tolerance.ratios(result.error, u), result.interpolation_error
        if self._lagging:
            # A lag does not add up over the steps, so it may have the whole tolerance. It has to
            # meet that only by the next output, when a field that starts flat has its spread.
            carried = self._lagging.carried(result.error, u, step.start + step.length)
            seen = step.end if goal.has_events or math.isinf(goal.horizon) else goal.horizon
            progress = min((step.end - self._origin) / (seen - self._origin), 1)
            lags = progress * self._tolerance.ratios(result.error, u, 1.0)
            ratios = np.maximum(self._tolerance.ratios(carried, u), lags)
        if result.ratio is not None:
            ratios = np.where(ratios == ratios.max(), result.ratio, 0)
        of_interpolant = (
            np.zeros_like(ratios) if missed is None else self._tolerance.ratios(missed, u, 1.0)
        )
        if goal.has_events and not self._is_fresh:
            ratios = np.maximum(ratios, of_interpolant)
        if ratios.max() <= 1:
            self._interpolates = bool(of_interpolant.max() <= 1)
        return result, ratios

    def _probe_spreads(self, goal: Goal, step: _Step, result: StepResult) -> bool:
        """After a rejected first step, try a longer step to learn the spreads of the fields.

        Return whether such a step was taken. Without it, a field that starts flat would have to
        resolve its fastest transient.
        """
        if not self._scheme.looks_further or goal.has_events or not self._is_fresh:
            return False
        longer = self._plan(goal, step.start, step.length, _PROBE_FACTOR * step.length)
        is_early = _PROBE_FACTOR * longer.length <= goal.horizon - self.t < math.inf
        if not (is_early and self._tolerance.foresee(self._trial, result.error)):
            return False
        with suppress(StepError):
            result = self._attempt(longer, np.zeros(0), goal)[0]
            self._tolerance.foresee(self._trial, result.error)
        self._system.stats.rejected += 2
        return True

    def _is_excused(
        self, step: _Step, ratios: NDArray, before: float, span: float, is_shortest: bool
    ) -> bool:
        """Return whether to accept a step with too large an error, since no shorter step is better.

        A field that grows from zero like t ** 2 has the same relative error at any dt. The
        transient after a jump may be too fast for the precision of t. `before` is the error ratio
        of the previous attempt.
        """
        is_tiny = is_shortest or step.length <= _FIRST_SHARE * self._tolerance.rtol * span
        is_stagnant = not self._is_fresh or 0.8 < ratios.max() / before < 1.25
        is_new = not self._tolerance.has_spread[ratios > 1].any()
        return (is_tiny and is_stagnant and is_new) or (is_shortest and self._is_fresh)

    def _has_boundary_jump(self, step: _Step) -> bool:
        """Return whether the Dirichlet values change by more than the tolerance in a step.

        The forecast misses a jump whose time depends on a `Function`.
        """
        boundary, gaps = self._system.boundary, np.zeros(len(self._system.free))
        gaps[boundary.dofs] = boundary.values(step.end) - self._last.array_r[boundary.dofs]
        return bool(self._tolerance.ratios(gaps, self._trial).max() > 1)

    def _accept(self, step: _Step, result: StepResult, ratio: float, span: float) -> None:
        tolerance, before, u = self._tolerance, self._last, self._trial
        if self._progress.has_stalled(step.end, span):
            raise self._collapse(step, result)
        self._advance.compatibility.require(u, step.start + step.length)
        self._length.accept(step.length, outlook := self._scheme.accept(ratio))
        self._accumulation.measure(outlook.accumulated)
        self._advance.note_step(before, u, step.length)
        end = step.start + step.length
        self._accumulation.add(self._system, before, u, end, step.length, ratio, tolerance.spreads)
        self._accumulation.rescale(tolerance.growth(before, u))
        tolerance.observe(u, self._accumulation.share)
        if self._is_fresh and ratio > 1e-3:
            self._first_length = step.length
        self._last, self._trial, self._interpolant = u, before, result.interpolant
        self._end, self.taken, self._is_fresh = step.end, step.length, False
        self.error, self._weights = result.error, result.weights
        self._done += result.operations
        self._system.stats.steps += 1

    def _collapse(self, step: _Step, result: StepResult) -> StepError:
        ratios = self._tolerance.at_nodes(result.error, self._trial)
        return collapse(self._system, self.u, step.end, step.length, ratios)
