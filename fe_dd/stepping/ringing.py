"""Warns of ringing, in which the solution changes direction in every step."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Interval
from fe_dd.control.integrator import Step
from fe_dd.discrete.system import System
from fe_dd.linalg.parallel import anywhere, warn

_CHANGES = 4  # ringing is this many alternating changes in a row. A pulse or a front makes fewer.
_VISIBLE = 0.01  # smaller swings than this fraction of the field's spread are ignored
_WATCHED, _PERIOD = 6, 64  # all unknowns are checked in the first 6 of every 64 steps
_SAMPLE = 4096  # about this many of a rank's unknowns are checked in the other steps


class Ringing:
    """Watches the steps of a trapezoidal scheme for ringing.

    The trapezoidal rule flips the sign of the stiff part of rough data in each step, and hardly
    damps it. Since ringing persists, it is enough to check all unknowns for a few steps at a time:
    after each jump in the data, when a sample of the unknowns reverses, and periodically.

    Parameters
    ----------
    ignored
        The mask of the unknowns that are recomputed before the user sees them.
    """

    def __init__(self, system: System, ignored: NDArray | None) -> None:
        self._system, self._ignored, self._has_warned = system, ignored, False
        self._low, self._high = np.full((2, system.norm.count), [[np.inf], [-np.inf]])
        self._steps, self._changes = 0, list[NDArray]()
        self._sample = slice(None, None, len(system.free) // _SAMPLE | 1)
        self._sampled = np.zeros_like(system.free[self._sample], float)

    def start(self, u: PETSc.Vec, t: float) -> None:
        self._reset()

    def _reset(self) -> None:
        self._steps = 0
        self._changes.clear()

    def watch(self, before: PETSc.Vec, interval: Interval, step: Step) -> None:
        """Check the step from t, and warn at most once. Collective."""
        if self._has_warned:
            return
        last, after, t, dt = self._sampled, step.state.u, interval.t, interval.dt
        self._sampled = after.array_r[self._sample] - before.array_r[self._sample]
        has_turned = self._steps >= _WATCHED and self._turns_back(last, self._sampled)
        if has_turned or interval.after_jump or self._system.jumps.within(t, dt) is not None:
            self._reset()
        self._steps = self._steps % _PERIOD + 1
        if self._steps > _WATCHED:
            self._changes.clear()
            return
        if self._steps == 1:
            self._widen(before)
        self._changes = [*self._changes[1 - _CHANGES :], after.array_r - before.array_r]
        if len(self._changes) == _CHANGES:
            self._widen(after)
            self._check(t, dt)

    def _turns_back(self, last: NDArray, change: NDArray) -> bool:
        """Return whether a sampled unknown has visibly reversed its direction. Collective."""
        norm, sizes = self._system.norm, np.maximum(self._high, -self._low)
        visible = np.maximum(_VISIBLE * (self._high - self._low), 1e-6 * sizes)
        swings = np.minimum(abs(last), -np.sign(last) * change)
        return anywhere(norm.comm, (swings > visible[norm.fields[self._sample]]).any())

    def _widen(self, u: PETSc.Vec) -> None:
        """Extend the recorded range of each field to include u."""
        low, high = self._system.norm.bounds(u)
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)

    def _check(self, t: float, dt: float) -> None:
        """Warn if the stored changes of some unknown alternate in sign by a visible amount."""
        system, signs, swings = self._system, np.sign(self._changes[0]), abs(self._changes[0])
        for change in self._changes[1:]:
            signs *= -1
            np.minimum(swings, signs * change, out=swings)
        if self._ignored is not None:
            swings[self._ignored] = 0
        amplitudes = np.maximum(system.norm.bounds(swings)[1], 0)
        spreads, sizes = (
            np.maximum(self._high - self._low, amplitudes),
            np.maximum(self._high, -self._low),
        )
        rings = amplitudes > np.maximum(_VISIBLE * spreads, 1e-6 * sizes)
        if rings.any():  # the Dirichlet values themselves may alternate
            rings &= amplitudes > 2 * system.norm.bounds(swings * ~system.free)[1]
        if rings.any() and len(sizes) > 1:  # a field may be only round-off from another field
            rings &= amplitudes > 1e-6 * system.scaling(t, dt).scales(sizes)
        if rings.any():
            self._has_warned, field = True, int(rings.argmax())
            warn(
                f"The solution rings at t = {t + dt:g}: {system.problem.field_names[field]} "
                f"changes direction in every step, by {amplitudes[field] / spreads[field]:.0%} of "
                "its range. If the data have a jump, use damping=2. Otherwise use a smaller dt, "
                "Theta(1.0) or SBP."
            )
