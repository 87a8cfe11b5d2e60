"""What the data allow a step to do, and the interval of a step that respects this."""

import math
from typing import NamedTuple

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.times import StopTimes, jump_width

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
        """Return whether the data jump at t, to within `jump_width`."""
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
        start = t + (2 * jump_width(t) + 1e-15 * dt) * (after_jump := self.has_jump(t, dt))
        found = self.next(start, dt, horizon)
        stop = found if found < stop - 4 * jump_width(found) else stop
        # A NumPy scalar times a PETSc vector would give an array.
        end = float(self.resolved(t, _towards(t, dt, stop, longest), horizon, shortest))
        length = end - 2 * jump_width(end) * self.has_jump(end, end - t) - start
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


def _towards(t: float, dt: float, stop: float, longest: float) -> float:
    """Return the end of the next step on the way to `stop`, 5% further if that saves a step."""
    count = (stop - t) / dt - (0.05 if 1.05 * dt <= longest else 1e-9)
    if count > EVEN_STEPS:
        return t + dt
    return stop if count <= 1 else t + (stop - t) / math.ceil(count)
