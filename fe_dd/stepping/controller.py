"""What the time loop asks of whatever chooses the steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.adjoint.operations import Done
from fe_dd.errors import StepError
from fe_dd.methods.protocol import History, Method, Scheme


class Goal(NamedTuple):
    """Where the steps are going.

    Attributes
    ----------
    end
        Infinite for a single step.
    times
        Those at which the user is still to see u, in order.
    has_events
        Whether any time of a step may have to be revisited.
    """

    end: float
    times: NDArray
    has_events: bool = False

    @property
    def horizon(self) -> float:
        """When the user next sees u."""
        return float(self.times[0]) if len(self.times) else self.end


class Controller(ABC):
    """Holds the present state, and moves it in time.

    Attributes
    ----------
    u, t
        The present state. They keep the last good step if one fails.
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
        """False while the present is a time inside a step."""
        return True

    @abstractmethod
    def start(self, u: PETSc.Vec, t: float) -> None:
        """Begin afresh from the user's values."""

    @abstractmethod
    def take_up_changes(self, dt: float | None, is_new: bool) -> None:
        """Follow the coefficients, and the user's `dt`."""

    @abstractmethod
    def slack(self, t: float) -> float:
        """Times this close to t are equal to it."""

    def has_reached(self, t: float) -> bool:
        return t - self.t <= self.slack(t)

    @abstractmethod
    def advance(self, goal: Goal) -> Sequence[Done]:
        """Go to the end of a step or to the goal's horizon, whichever comes first.

        If the steps are taped, it returns the operations since the last call or the start.
        """

    @abstractmethod
    def revisit(self, t: float) -> None:
        """Make the present another time of the last step."""

    def end_step(self) -> None:  # noqa: B027
        """Make the present the end of the last step."""

    @abstractmethod
    def complete(self) -> None:
        """Make u ready for the user."""

    @abstractmethod
    def history(self) -> History:
        """What a checkpoint holds beside u and t."""

    @abstractmethod
    def restore(self, saved: History) -> None: ...


@contextmanager
def failing_from(t: float) -> Iterator[None]:
    try:
        yield
    except StepError as error:
        error.args = (f"The step from t = {t:g} failed: {error} u and t keep the last good step.",)
        raise
