"""Warns of fixed steps that miss a pulse in the data, or are far too long."""

import math

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.integrator import Integrator, Step
from fe_dd.discrete.system import System
from fe_dd.linalg.parallel import warn

_SAMPLE = 2048  # about this many of a rank's unknowns are checked
# As fractions of a field's variation: the error of one step that counts, and the sum of the recent
# errors that gives a warning.
_NOTABLE, _GROSS = 0.02, 0.25
_ERROR_DECAY = 0.9  # the factor on that sum in each step
_AHEAD = 256  # the signals are scanned this many steps ahead
_PULSE_REACH = 0.75  # a signal is compared with its values this many gaps before and after
# A pulse counts if it has these fractions of the signal's range and of its integral.
_PULSE_HEIGHT, _PULSE_AREA = 0.35, 0.02
_AROUND = np.outer([-1, 1], 0.5 ** np.arange(32)).ravel()  # offsets that sample any width of pulse
_SKIPPED_STEPS = 28  # steps without a check, after an error that is far below _NOTABLE
_ADVICE = "Let fe_dd choose the steps: pass rtol=1e-3 to TimeStepper, or --rtol 1e-3 to fe-dd."


class StepCheck:
    """Checks fixed steps, and warns at most once of each of the two faults.

    The error of a step is estimated from differences in time of a sample of the unknowns. If the
    scheme gives its own estimate, the larger of the two counts.
    """

    def __init__(self, system: System, integrator: Integrator) -> None:
        self._order, self._gap = integrator.order or 0, integrator.widest_gap
        self._system, self._sample = system, slice(None, None, len(system.free) // _SAMPLE | 1)
        self._is_differential = (
            system.free[self._sample] & ~system.without_rate(system.start)[self._sample]
        )
        self._norm = system.norm.on(system.norm.fields[self._sample][self._is_differential])
        self._checks_pulses = self._checks_errors = True

    def start(self, u: PETSc.Vec, t: float) -> None:
        self._first, self._values, self._dt = self._sampled(u.array_r), list[NDArray](), math.nan
        self._errors, self._variations = np.zeros((2, self._norm.count))
        self._seen_until, self._pulse, self._origin = -math.inf, math.inf, t
        self._version = self._steps_to_skip = -1

    def watch(self, before: PETSc.Vec, interval: Interval, step: Step) -> None:
        """Check a step. Collective."""
        t, dt, end = interval.t, interval.dt, interval.stops.end
        if self._checks_pulses and self._system.jumps.signals:
            self._check_pulses(t, dt, dt * self._gap, end)
        self._steps_to_skip -= 1
        if interval.is_edited:
            self._values = []
        if self._checks_errors and self._steps_to_skip < 0:
            self._check_error(step, step.state.u, t, dt, end)

    def _check_error(self, result: Step, u: PETSc.Vec, t: float, dt: float, end: float) -> None:
        system, values = self._system, self._sampled(u.array_r)
        # Start the differences anew at a jump. They are not smooth there, and that error decays.
        if dt != self._dt or system.jumps.within(t, dt) is not None:
            self._values, self._dt = [], dt
        self._values, order = [*self._values[-3:], values], self._order
        errors = np.zeros(self._norm.count)
        if order in (1, 2) and len(self._values) >= order + 2:
            # The error constants are those of backward Euler and of the trapezoidal rule.
            difference = np.diff(self._values, order + 1, axis=0)[-1]
            errors = self._norm(difference) * self._gap**order / (2 if order == 1 else 12)
        if result.error is not None and len(self._values) > 1:
            errors = np.maximum(errors, self._norm(self._sampled(result.error)))
        self._errors *= _ERROR_DECAY
        if len(self._values) == 4 and (errors <= 0.01 * _NOTABLE * self._variations).all():
            self._values, self._steps_to_skip = [], _SKIPPED_STEPS
            return
        self._variations = np.maximum(self._variations, self._variation(values))
        self._errors += errors * (errors > _NOTABLE * self._variations)
        is_gross = self._errors > _GROSS * self._variations
        if is_gross.any() and self._is_in_a_tail(t + dt, min(end, t + _AHEAD * dt)):
            self._errors[:] = 0
        elif is_gross.any():  # ignore a field that is only round-off
            sizes = system.scaling(t, dt).scales(system.norm(u))
            for field in np.flatnonzero(is_gross & (self._errors > 1e-6 * sizes))[:1]:
                self._checks_errors = False
                warn(
                    f"dt = {dt:g} is far too long at t = {t + dt:g}: the error in "
                    f"{system.problem.field_names[field]} may be as large as its changes. {_ADVICE}"
                )
            self._errors[:] = 0

    def _is_in_a_tail(self, t: float, end: float) -> bool:
        """Return whether a signal has barely begun to change.

        The response then grows very fast from zero, so its relative error is large but harmless.
        """
        signals = self._system.jumps.signals
        if not (signals and end > t):
            return False
        first, now = signals(np.array([self._origin, t])).T
        so_far, later = abs(now - first), np.ptp(signals.scan(t, end).values, axis=1)
        return bool(((so_far > 0) & (so_far < _NOTABLE * later)).any())

    def _variation(self, values: NDArray) -> NDArray:
        """Return the larger of each field's change so far and its initial variation in space."""
        norm = self._norm
        means = (norm.sums(self._first) / np.maximum(norm.lengths, 1))[norm.fields]
        return np.maximum(norm(values - self._first), norm(self._first - means))

    def _sampled(self, values: NDArray) -> NDArray:
        return values[self._sample][self._is_differential]

    def _check_pulses(self, t: float, dt: float, gap: float, end: float) -> None:
        """Warn if the step reaches a pulse that is short beside the `gap` between data samples."""
        signals = self._system.jumps.signals
        is_stale = signals.version != self._version and t > self._seen_until - 0.75 * _AHEAD * dt
        if t + dt > self._seen_until or is_stale:
            self._seen_until, self._version = t + _AHEAD * dt, signals.version
            self._pulse = self._first_pulse(t, min(self._seen_until, end + dt), gap)
            self._seen_until = min(self._seen_until, end + dt / 2)
        if t + dt >= self._pulse:
            self._checks_pulses = False
            warn(
                f"Steps of dt = {dt:g} are too long for the data, which have a pulse or a wave at "
                f"t = {self._pulse:g} that is shorter than a step. Its effect is lost or "
                f"exaggerated. {_ADVICE}"
            )

    def _first_pulse(self, start: float, end: float, gap: float) -> float:
        """Return the time of the first pulse that the steps cannot resolve, or infinity.

        A pulse is a place where a signal lies above, or below, its values on both sides.
        """
        signals = self._system.jumps.signals
        window = signals.scan(start, end)
        times = np.union1d(
            window.times, np.add.outer(window.peaks[:_AHEAD], gap * _AROUND).clip(start, end)
        )
        middles, lengths = (times[1:] + times[:-1]) / 2, np.diff(times)
        before, values, after = (
            signals(middles + side * _PULSE_REACH * gap) for side in (-1, 0, 1)
        )
        with np.errstate(invalid="ignore"):
            rises, falls = values - before, values - after
            heights = np.nan_to_num(np.minimum(abs(rises), abs(falls)) * (rises * falls > 0))
        found = [math.inf]
        for row, height in zip(np.nan_to_num(values), heights, strict=True):
            order = np.argsort(row)
            usual = row[order[np.searchsorted(np.cumsum(lengths[order]), lengths.sum() / 2)]]
            if height @ lengths > _PULSE_AREA * (abs(row - usual) @ lengths):
                least = _PULSE_HEIGHT * np.ptp(row) + 1e-9 * abs(usual)
                found += middles[height > least][:1].tolist()
        return min(found)
