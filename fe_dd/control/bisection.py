"""The controller that covers one interval in equal parts, and halves them whenever one fails."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from fe_dd.control.breakpoints import Breakpoints, Interval
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.integrator import Integrator, State, Step
from fe_dd.control.loop import Accepted, Controller, integrate
from fe_dd.control.times import StopTimes
from fe_dd.errors import StepError, TooLongError


class Parts(NamedTuple):
    """The number of equal parts, and how many of them have been taken."""

    total: int = 1
    done: int = 0


class Bisection(Controller[Parts]):
    """Takes at most `most` parts. `on_failure` is called for each part that has to be halved."""

    def __init__(
        self,
        whole: Interval,
        most: int,
        tolerance: ErrorNorm | None = None,
        on_failure: Callable[[], None] = lambda: None,
    ) -> None:
        self._whole, self._most = whole, most
        self._tolerance, self._on_failure = tolerance, on_failure

    def steps(
        self, integrator: Integrator, state: State, parts: int = 1
    ) -> Iterator[Accepted[Parts]]:
        """Yield the steps that cover the interval, starting with so many parts."""
        stops = StopTimes(end=self._whole.end)
        return integrate(integrator, self, Breakpoints(), state, Parts(parts), stops)

    def propose(
        self, control: Parts, state: State, breakpoints: Breakpoints, stops: StopTimes
    ) -> tuple[Interval, Parts]:
        part = self._whole.part(control.done, control.total)
        return part._replace(usual_dt=self._whole.usual_dt), control

    def tolerance(self, control: Parts) -> ErrorNorm | None:
        return self._tolerance

    def adapt(
        self, control: Parts, state: State, interval: Interval, outcome: Step | StepError
    ) -> tuple[bool, Parts]:
        if isinstance(outcome, Step):
            return True, Parts(control.total, control.done + 1)
        if not isinstance(outcome, TooLongError):
            raise outcome
        if control.total >= self._most:
            raise StepError(f"even in {control.total} parts, {outcome}") from None
        self._on_failure()
        return False, Parts(2 * control.total, 2 * control.done)
