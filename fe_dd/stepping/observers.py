"""What looks at a run: frames, probes, the callback, checkpoints and the progress bar."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mpi4py import MPI
from tqdm import tqdm


class Moment(NamedTuple):
    """A time that a run stops at.

    Attributes
    ----------
    number
        Its place among the user's `times`, or among the steps if there are none. None for a time
        that the user has not asked to see.
    steps
        The steps so far, or None inside a step.
    is_last
        Whether it is the last that the user has asked to see.
    """

    t: float
    number: int | None
    steps: int | None
    is_last: bool


class Observer(Protocol):
    def __call__(self, moment: Moment) -> None:
        """Act, if the moment is one of its own."""


@dataclass
class AtTimes:
    """Acts at the times that the user has asked to see, or at every so many and the last."""

    act: Callable[[], None]
    every: int = 1

    def __call__(self, moment: Moment) -> None:
        if moment.number is not None and (moment.number % self.every == 0 or moment.is_last):
            self.act()


@dataclass
class AfterSteps:
    """Acts after every so many steps, except at the end."""

    act: Callable[[], None]
    every: int
    end: float

    def __call__(self, moment: Moment) -> None:
        if moment.steps is not None and moment.steps % self.every == 0 and moment.t != self.end:
            self.act()


class ProgressBar:
    """It shows only on a terminal."""

    def __init__(self, start: float, end: float, comm: MPI.Comm) -> None:
        self._start, self._length = start, (end - start) or 1.0
        layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
        self._bar = tqdm(total=1.0, leave=False, bar_format=layout, disable=comm.rank > 0 or None)

    def __call__(self, moment: Moment) -> None:
        if not self._bar.disable:
            self._bar.set_description_str(f"t = {moment.t:.4g}", refresh=False)
            share = min(max((moment.t - self._start) / self._length, 0), 1 - 1e-9)
            self._bar.update(share - self._bar.n)

    def close(self) -> None:
        self._bar.close()
