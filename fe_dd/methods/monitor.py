"""Tells from the recent steps of any method whether they grow, ring or are far too long."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.control.times import same_time
from fe_dd.discrete.system import System
from fe_dd.errors import StepError
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.parallel import warn

ADVICE = "Let fe_dd choose the steps: pass rtol=1e-3 to TimeStepper, or --rtol 1e-3 to fe-dd."

_CHANGES = 4  # in the record. Ringing reverses all of them, and a pulse or a front fewer.
_SAMPLE = 2048  # about this many of a rank's unknowns are looked at
_PERIOD = 64  # the most steps for which a check is put off
_NOISE = 1e-6  # of a field's size
# As fractions of a field's range: the second difference that counts, and the swing that rings.
_VISIBLE, _RINGING = 1e-3, 0.01
# As fractions of a field's variation: the error of one step that counts, and the sum of the recent
# errors that gives a warning. That sum fades by the last factor in each step.
_NOTABLE, _GROSS, _FADING = 0.02, 0.25, 0.9
_SUSPECT = 1.5  # the growth of the second difference that starts a power iteration
_WINDOW = 20  # the fewest steps over which a power iteration measures the growth
# The growth that proves an instability, over a window and in all. Stable transients stay below.
_UNSTABLE, _EXPLOSIVE = 2.2, 100.0


class _Entry(NamedTuple):
    """The solution after a step."""

    u: PETSc.Vec
    interval: Interval
    has_jump: bool


class Monitor:
    """Keeps the last few solutions, and looks at their differences in time. Collective.

    A step that is too long for the solution leaves differences that do not fall with their order.
    The monitor takes them on a sample of the unknowns, and only once for each record while nothing
    shows. It finds three faults.

    Growth
        The second difference rises. A front may look the same, so the step's `probe` decides by
        a power iteration. An instability raises `StepError`.
    Ringing
        A trapezoidal method flips the stiff part of rough data in each step, and hardly damps it.
    A gross error
        The error that the differences or the method estimate is as large as the changes of u.

    Parameters
    ----------
    warned_of
        The integrator of fixed steps, whose ringing and gross errors get one warning each.
    ignored
        The mask of the unknowns that are recomputed before the user sees them.
    """

    def __init__(
        self,
        system: System,
        rtol: float | None = None,
        warned_of: Integrator | None = None,
        ignored: NDArray | None = None,
    ) -> None:
        self._system, self._ignored, self._visible = system, ignored, min(rtol or 1, _VISIBLE)
        self._order, self._gap = (warned_of.order, warned_of.widest_gap) if warned_of else (0, 0.0)
        self._may_ring, self._may_err = bool(warned_of and warned_of.is_trapezoidal), self._gap > 0
        self._sample = slice(None, None, len(system.free) // _SAMPLE | 1)
        self._norm = system.norm.on(system.norm.fields[self._sample])
        self.reset()

    def reset(self) -> None:
        """Forget the run so far."""
        self._record: tuple[_Entry, ...] = ()
        self._low, self._high = np.full((2, self._norm.count), [[np.inf], [-np.inf]])
        self._steps = self._looked_at = self._next_scan = self._settled_at = 0
        self._is_calm, self._quiet_at = False, -math.inf
        self._errors, self._variations = np.zeros((2, self._norm.count))
        # The least second differences and their steps, and the largest that proved harmless.
        self._lowest = np.full(self._norm.count, np.inf)
        self._lowest_at, self._cleared = np.zeros((2, self._norm.count))
        self._unstable_dt = math.inf

    def watch(self, before: State, interval: Interval, step: Step) -> None:
        """Record a step, and warn or raise if it shows a fault."""
        if not (self._may_ring or self._may_err or step.probe):
            return
        record = self._record
        if not record:
            self._first = before.u.array_r[self._sample].copy()
            self._widen(self._system.norm, before.u)
        if not record or not same_time(record[-1].interval.end, before.t, interval.dt):
            record = (_Entry(before.u, interval._replace(dt=0.0), False),)
        has_jump = (
            interval.after_jump
            or self._system.signals.jump_within(interval.t, interval.dt) is not None
        )
        record = (*record[-_CHANGES:], _Entry(step.state.u, interval, has_jump))
        self._steps += 1
        if has_jump:
            self._next_scan = 0
        if len(record) > 2 and interval.usual_dt >= self._unstable_dt:
            self._require_stable(record, step)
        if len(record) > 2 and not (self._is_calm and self._steps < self._looked_at + _CHANGES):
            self._is_calm = self._look(record, step) and len(record) > _CHANGES
            self._looked_at = self._steps
        if self._may_ring and len(record) > _CHANGES and self._steps >= self._next_scan:
            self._check_ringing(record, step)
        self._record = record

    def _look(self, record: Sequence[_Entry], step: Step) -> bool:
        """Check the sample, and return whether it is far from any fault."""
        values = np.array([entry.u.array_r[self._sample] for entry in record])
        ranges, sizes = self._widen(self._norm, values[-1])
        changes = values[1:] - values[:-1]
        seconds = changes[1:] - changes[:-1]
        bends = self._norm.largest(seconds[-1])
        thirds = self._norm.largest(seconds[-1] - seconds[-2]) if len(seconds) > 1 else bends
        is_rough = (2 * thirds > bends) & (bends > self._visible * ranges + _NOISE**2 * sizes)
        if step.probe:
            self._check_growth(record, step, bends, is_rough)
        if self._may_ring and (is_rough & (bends > _RINGING * ranges)).any():
            turns = np.minimum(abs(changes[-2]), -np.sign(changes[-2]) * changes[-1])
            if (self._norm.bounds(turns)[1] > _RINGING * ranges + _NOISE * sizes).any():
                self._next_scan = 0
        is_accurate = not self._may_err or self._check_error(record, values, step)
        return is_accurate and not is_rough.any()

    def _widen(self, norm: Norm, values: PETSc.Vec | NDArray) -> tuple[NDArray, NDArray]:
        """Return each field's range and largest magnitude so far, including these values."""
        low, high = norm.bounds(values)
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)
        return self._high - self._low, np.maximum(self._high, -self._low)

    def _check_growth(
        self, record: Sequence[_Entry], step: Step, bends: NDArray, is_rough: NDArray
    ) -> None:
        """Raise `StepError` if the second differences have grown because of an instability."""
        if has_new_dt := record[1].interval.usual_dt != record[-1].interval.usual_dt:
            self._cleared[:] = 0
        # A jump or a new dt raises them too, so wait for it to pass, unless these never cease.
        if not (has_new_dt or any(entry.has_jump for entry in record[1:])):
            self._settled_at = self._steps
        elif self._steps < self._settled_at + _WINDOW:
            self._lowest[:] = np.inf
            return
        self._lowest_at[bends <= self._lowest] = self._steps
        self._lowest = np.minimum(self._lowest, bends)
        is_suspect = is_rough & (bends > np.maximum(_SUSPECT * self._lowest, 2 * self._cleared))
        # An instability would show the same growth again in the same number of steps.
        if is_suspect.any() and self._require_stable(
            record, step, self._steps - int(self._lowest_at[is_suspect].min())
        ):
            self._cleared = np.maximum(self._cleared, bends)

    def _require_stable(self, record: Sequence[_Entry], step: Step, window: int = 0) -> bool:
        """Raise `StepError` if the step's probe grows. Return whether it had one to try."""
        (oldest, last, u), dt = (entry.u for entry in record[-3:]), record[-1].interval.usual_dt
        if not (suspicion := step.probe and step.probe(last - oldest, u - last)):
            return False
        if factor := _growth(suspicion.sizes, max(window, _WINDOW)):
            self._unstable_dt = dt  # error control will come back to this length
            raise StepError(
                f"{suspicion.cause} at dt = {dt:g}, where errors grow by a factor of {factor:.3g} "
                f"per step. {suspicion.remedy}"
            )
        if dt >= self._unstable_dt:
            self._unstable_dt = math.inf
        return True

    def _check_ringing(self, record: Sequence[_Entry], step: Step) -> None:
        """Warn if any unknown, sampled or not, has reversed visibly in each step."""
        if any(entry.has_jump for entry in record[2:]):  # the data themselves may alternate
            return
        self._next_scan = self._steps + _PERIOD
        system, values = self._system, [entry.u.array_r for entry in record]
        signs, swings = np.sign(first := values[1] - values[0]), abs(first)
        for before, after in pairwise(values[1:]):
            signs *= -1
            np.minimum(swings, signs * (after - before), out=swings)
        if self._ignored is not None:
            swings[self._ignored] = 0
        amplitudes, interval = system.norm.bounds(swings)[1], record[-1].interval
        ranges, sizes = self._widen(system.norm, values[-1])
        rings = amplitudes > np.maximum(_RINGING * ranges, _NOISE * sizes)
        if rings.any():  # the Dirichlet values themselves may alternate
            rings &= amplitudes > 2 * system.norm.bounds(swings * ~system.free)[1]
        if (field := self._first_real(rings, amplitudes, sizes, interval)) is not None:
            self._require_stable(record, step)
            self._may_ring, share = False, amplitudes[field] / max(ranges[field], amplitudes[field])
            warn(
                f"The solution rings at t = {interval.end:g}: {system.problem.field_names[field]} "
                f"changes direction in every step, by {share:.0%} of its range. Use a smaller dt, "
                "Theta(1.0) or SBP. After a jump with damping=0, the usual damping=2 is enough."
            )

    def _check_error(self, record: Sequence[_Entry], values: NDArray, step: Step) -> bool:
        """Warn if the recent errors add up to a gross one. Return whether this one is small."""
        (member, norm), interval, order = self._differential, record[-1].interval, self._order
        # The differences start anew at a jump. They are not smooth there, and that error decays.
        count = 1
        while count < len(record) and _continues(record[-count - 1], record[-count]):
            count += 1
        errors = np.zeros(norm.count)
        if order in (1, 2) and count >= order + 2:
            # The error constants are those of backward Euler and of the trapezoidal rule.
            differences = np.diff(values[-count:], order + 1, axis=0)
            difference = abs(differences[self._looked_at - self._steps :]).max(axis=0)[member]
            errors = norm(difference) * self._gap**order / (2 if order == 1 else 12)
        if step.error is not None and count > 1:
            errors = np.maximum(errors, norm(step.error[self._sample][member]))
        self._errors *= _FADING
        if count >= _CHANGES and (errors <= 0.01 * _NOTABLE * self._variations).all():
            self._quiet_at = self._steps
            return True
        first = self._first[member]
        means = (norm.sums(first) / np.maximum(norm.lengths, 1))[norm.fields]
        variations = norm(values[-1, member] - first), norm(first - means)
        self._variations = np.max([self._variations, *variations], axis=0)
        is_notable = errors > _NOTABLE * self._variations
        # The first steps out of rest have a large relative error, but a harmless one.
        if self._steps > self._quiet_at + 2 * _CHANGES:
            self._errors += errors * is_notable
        if (self._errors > _GROSS * self._variations).any():
            self._warn_of_error(record, step)
        return not is_notable.any() and (count >= _CHANGES or interval.is_edited)

    def _warn_of_error(self, record: Sequence[_Entry], step: Step) -> None:
        system, interval = self._system, record[-1].interval
        errors, self._errors = self._errors, 0 * self._errors
        is_gross = (errors > _GROSS * self._variations) & (not self._is_in_a_tail(interval))
        field = self._first_real(is_gross, errors, system.norm(step.state.u), interval)
        if field is not None:
            self._require_stable(record, step)
            self._may_err = False
            warn(
                f"dt = {interval.dt:g} is far too long at t = {interval.end:g}: the error in "
                f"{system.problem.field_names[field]} may be as large as its changes. {ADVICE}"
            )

    @cached_property
    def _differential(self) -> tuple[NDArray, Norm]:
        """The positions in the sample of the free unknowns with a rate, and their norm."""
        system = self._system
        member = np.flatnonzero((system.free & ~system.without_rate(system.start))[self._sample])
        return member, self._norm.on(self._norm.fields[member])

    def _is_in_a_tail(self, interval: Interval) -> bool:
        """Return whether a signal has barely begun to change.

        The response then grows very fast from zero, so its relative error is large but harmless.
        """
        signals, (t, stops) = self._system.signals, (interval.end, interval.stops)
        if not (signals and (end := min(stops.end, t + 4 * _PERIOD * interval.dt)) > t):
            return False
        first, now = signals(np.array([stops.start, t])).T
        so_far, later = abs(now - first), np.ptp(signals(signals.samples(t, end)), axis=1)
        return bool(((so_far > 0) & (so_far < _NOTABLE * later)).any())

    def _first_real(
        self, is_bad: NDArray, amounts: NDArray, sizes: NDArray, interval: Interval
    ) -> int | None:
        """Return the first bad field whose fault is more than the round-off of the other fields."""
        if not is_bad.any():
            return None
        if len(sizes) > 1:
            sizes = self._system.scaling(interval.t, interval.dt).scales(sizes)
        return next(iter(np.flatnonzero(is_bad & (amounts > _NOISE * sizes)).tolist()), None)


def _continues(before: _Entry, after: _Entry) -> bool:
    """Return whether a step is as long as the one before, with the same data and no jump."""
    is_even = before.interval.dt == after.interval.dt
    return is_even and not (after.has_jump or after.interval.is_edited)


def _growth(sizes: Iterator[float], window: int) -> float | None:
    """Return the factor by which the sizes grow in each step, or None if they stay bounded."""
    seen, has_exploded = list[float](), False
    for size in islice(sizes, 3 * window):
        seen.append(size)
        if has_exploded := size > _EXPLOSIVE * max(seen[:_CHANGES]) > 0:
            window = len(seen) // 2
            break
    if not has_exploded and len(seen) < 3 * window:
        return None
    late, early = max(seen[-window:]), max(seen[-2 * window : -window])
    is_unstable = early > 0 and (has_exploded or late > _UNSTABLE * early)
    return (late / early) ** (1 / window) if is_unstable else None
