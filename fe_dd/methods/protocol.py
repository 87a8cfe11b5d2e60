"""How a method meets the stepper."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import firedrake as fd
from firedrake.petsc import PETSc

from fe_dd.decomposition import Decomposition
from fe_dd.operators.system import System

History = dict[str, Any]


class Scheme(ABC):
    """A method, made ready for one problem.

    Attributes
    ----------
    fields
        Functions that are written to ParaView beside the solution.
    """

    fields: Sequence[fd.Function] = ()

    @abstractmethod
    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        """Move `u` from `t` to `t + dt`, in place. Collective.

        `u` is a copy, so a step that fails may leave anything in it: raise `StepError` on all
        ranks, or leave NaN on any. `dt` is shorter than usual at the end of a run.
        """

    def reset(self) -> None:  # noqa: B027
        """Forget earlier steps, because one has failed or the user has changed `u` or `t`."""

    def history(self) -> History:
        """What the scheme remembers of earlier steps: numbers, and vectors laid out like `u`."""
        return {}

    def restore(self, history: History) -> None:
        """Go back to a moment at which `history` was called."""
        self.reset()

    def complete(self, u: PETSc.Vec, t: float) -> None:  # noqa: B027
        """Fill in what `step` leaves out of `u`. Called whenever the user is about to see it."""


@runtime_checkable
class Method(Protocol):
    """A small immutable value that says how to step."""

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        """Do the set-up, or raise `FeDDError` for a problem that this method cannot solve."""
