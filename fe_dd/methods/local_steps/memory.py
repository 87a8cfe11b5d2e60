"""The memory of `LocalSteps`, which the steps of all levels pass on to each other."""

from dataclasses import replace
from typing import NamedTuple

from fe_dd.control.budget import ErrorBudget
from fe_dd.control.values import Value, transient
from fe_dd.methods.local_steps.dense_output import DenseOutput
from fe_dd.methods.local_steps.pace import Pace, Work
from fe_dd.methods.local_steps.runge_kutta import FluxRegister


class StepRecord(NamedTuple):
    """What the enclosing level needs of a step: u during it, its integrals, and its cost."""

    output: DenseOutput
    totals: FluxRegister
    work: Work


class LocalMemory(Value):
    """What the levels have learnt and counted.

    Attributes
    ----------
    paces
        The `Pace` of each depth, from the whole mesh down.
    budget
        The error budget that the patches of all depths share.
    has_spread
        Whether a field is known to have a spread. Without one, any error is too large.
    sufficient
        The length that the error of the latest plain step would have allowed.
    unknowns, steps
        The unknowns of all steps that were tried, and the shortest steps that were kept.
    last
        The record of the last step.
    """

    paces: tuple[Pace, ...] = ()
    budget: ErrorBudget = ErrorBudget()
    has_spread: bool = False
    sufficient: float = 0.0
    unknowns: int = 0
    steps: int = 0
    last: StepRecord | None = transient()

    def pace(self, depth: int) -> Pace:
        return self.paces[depth] if depth < len(self.paces) else Pace()

    def with_pace(self, depth: int, pace: Pace) -> "LocalMemory":
        outer = map(self.pace, range(depth))
        return replace(self, paces=(*outer, pace, *self.paces[depth + 1 :]))
