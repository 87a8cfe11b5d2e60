"""The interface between the time loop and the controllers, which choose the steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.adjoint.operations import TapeEntry
from fe_dd.errors import StepError
from fe_dd.methods.protocol import History, Method, Scheme


class Goal(NamedTuple):
    """The times that the coming steps have to reach.

    Attributes
    ----------
    end
        The time that no step may pass. It may be infinite for a single step.
    times
        The output times that are still to come, in order.
    has_events
        Whether the search for an event may revisit any time within a step.
    """

    end: float
    times: NDArray
    has_events: bool = False

    @property
    def horizon(self) -> float:
        """The next output time, or the end if there is none."""
        return float(self.times[0]) if len(self.times) else self.end


class Controller(ABC):
    """Holds the present state, and advances it in time.

    Attributes
    ----------
    u, t
        The present state. If a step fails, they keep the last good step.
    """

    u: PETSc.Vec
    t: float
    method: Method

    @property
    @abstractmethod
    def scheme(self) -> Scheme: ...

    @property
    @abstractmethod
    def dt(self) -> float:
        """The length of the next step."""

    @property
    def is_between_steps(self) -> bool:
        """Whether the present time is the end of a step, and not a time within a step."""
        return True

    @abstractmethod
    def start(self, u: PETSc.Vec, t: float) -> None:
        """Start afresh from the given values."""

    @abstractmethod
    def sync_from_user(self, dt: float | None, is_new: bool) -> None:
        """Follow changes in the coefficients and in the user's `dt`.

        `is_new` says that the controller has just started afresh, so that it has no history to
        keep.
        """

    @abstractmethod
    def slack(self, t: float) -> float:
        """Return the distance within which another time counts as equal to t."""

    def has_reached(self, t: float) -> bool:
        return t - self.t <= self.slack(t)

    @abstractmethod
    def advance(self, goal: Goal) -> Sequence[TapeEntry]:
        """Advance to the end of a step or to the goal's horizon, whichever comes first.

        If the steps are taped, return the operations since the previous call or since the start.
        """

    @abstractmethod
    def revisit(self, t: float) -> None:
        """Set the present state to that at another time within the last step."""

    def end_step(self) -> None:  # noqa: B027
        """Discard the part of the last step that lies after the present time."""

    @abstractmethod
    def complete(self) -> None:
        """Fill in the parts of u that the steps leave open, before the user sees it."""

    @abstractmethod
    def history(self) -> History:
        """Return the controller's entries for a checkpoint, which include t but not u."""

    @abstractmethod
    def restore(self, saved: History) -> None: ...


@contextmanager
def failing_from(t: float) -> Iterator[None]:
    """Add the start of the step to the message of any `StepError` from the block."""
    try:
        yield
    except StepError as error:
        error.args = (f"The step from t = {t:g} failed: {error} u and t keep the last good step.",)
        raise
