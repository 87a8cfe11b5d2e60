"""What the data allow a step to do, and the interval of a step that respects this."""

import math
from typing import NamedTuple

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.times import StopTimes, jump_width, time_epsilon

EVEN_STEPS = 16  # this many steps before a stop get equal lengths, and so share their factors


class Breakpoints:
    """The switches, jumps and pulses of the data in time. This base class stands for none."""

    def ahead(self, t: float, dt: float, stops: StopTimes) -> "Breakpoints":
        """Return the breakpoints for a step of about dt from t, which may be looked up anew."""
        return self

    def switches(self) -> "Breakpoints":
        """Return only the switches, for a method that follows any data between them."""
        return self

    def next(self, t: float, dt: float, horizon: float) -> float:
        """Return the first time within the next few steps that a step must land on, or infinity.

        `horizon` is the time by which the result must meet the tolerance.
        """
        return math.inf

    def resolved(self, t: float, end: float, horizon: float, shortest: float) -> float:
        """Return `end`, or an earlier time up to which the data are close to a polynomial."""
        return end

    def has_jump(self, t: float, dt: float) -> bool:
        """Return whether the data jump at t, to within round-off."""
        return False

    def spreads(self, u: PETSc.Vec, t: float, horizon: float, is_flat: bool) -> NDArray | float:
        """Return a spread that the data will at least have given each field by `horizon`.

        It is worth estimating only if `is_flat` says that some field has no spread yet.
        """
        return 0.0

    def interval(
        self, t: float, dt: float, stop: float, horizon: float, shortest: float, longest: float
    ) -> "Interval":
        """Return a step of about dt from t towards `stop`, which resolves the data."""
        after_jump, found = self.has_jump(t, dt), self.next(t, dt, horizon)
        stop = found if found < stop - time_epsilon(found) else stop
        # A NumPy scalar times a PETSc vector would give an array.
        end = float(self.resolved(t, _towards(t, dt, stop, longest), horizon, shortest))
        start, length, end = _clear_of_jumps(t, end, after_jump, self.has_jump(end, end - t))
        return Interval(start, length, end, length, after_jump=after_jump, breakpoints=self)


class Interval(NamedTuple):
    """What a controller asks of one step.

    Attributes
    ----------
    t, dt
        The start and the length of the step. They stay just clear of a jump at either end.
    end
        The time of the result, which is t + dt but for that margin and round-off.
    usual_dt
        The length that the steps have unless they are cut short, as at the end of a run.
    is_edited
        Whether the script has changed a coefficient or u since the last step.
    after_jump
        Whether the solution is not smooth at t, so that earlier steps say nothing about this one.
    attempt
        The number of longer steps from t that have been rejected.
    stops, breakpoints
        The times that the run has yet to reach, and the data on the way there.
    """

    t: float
    dt: float
    end: float
    usual_dt: float
    is_edited: bool = False
    after_jump: bool = False
    attempt: int = 0
    stops: StopTimes = StopTimes()
    breakpoints: Breakpoints = Breakpoints()

    def part(self, index: int, count: int) -> "Interval":
        """Return one of `count` equal parts, as for a method that always takes that many."""
        dt, is_first = self.dt / count, index == 0
        return self._replace(
            t=self.t + index * dt,
            dt=dt,
            end=self.end if index + 1 == count else self.t + (index + 1) * dt,
            usual_dt=self.usual_dt / count,
            is_edited=self.is_edited and is_first,
            after_jump=self.after_jump and is_first,
        )


def _clear_of_jumps(t: float, end: float, first: bool, last: bool) -> tuple[float, float, float]:
    """Return the start, the length and the end of a step that sees only its own side of a jump.

    `first` and `last` say whether the data jump at t and at `end`. The step leaves out a margin
    there. If t is so large that the loss would show, the step is shifted by the margin instead.
    """
    length = end - t
    margin = min(2 * max(jump_width(t), jump_width(end)), length / 1000) + 1e-15 * length
    margin = min(max(margin, 2 * time_epsilon(t), 2 * time_epsilon(end)), length / 3)
    if margin <= 1e-10 * length or not (first or last):
        return t + first * margin, end - last * margin - (t + first * margin), end
    if first and last and end - (middle := t + length / 2) > 2 * time_epsilon(end):
        return _clear_of_jumps(t, middle, True, False)
    return t + (margin if first else -margin), length - 2 * margin * (first and last), end


def _towards(t: float, dt: float, stop: float, longest: float) -> float:
    """Return the end of the next step on the way to `stop`, 5% further if that saves a step."""
    count = (stop - t) / dt - (0.05 if 1.05 * dt <= longest else 1e-9)
    if count > EVEN_STEPS:
        return t + dt
    return stop if count <= 1 else t + (stop - t) / math.ceil(count)
