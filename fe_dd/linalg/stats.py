"""What a run has cost so far."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from firedrake.petsc import PETSc


@dataclass
class Stats:
    """Counters of one stepper. Times and solver iterations are those of the calling rank.

    Attributes
    ----------
    method
        The method in use, as the call that makes it.
    steps
        Completed time steps.
    rejected
        Steps that were taken again: shorter under a tolerance, and otherwise in halves.
    iterations
        Outer iterations between subdomains. Zero for a method that does not iterate.
    linear_iterations
        Krylov iterations inside the subdomain solves. A direct solve counts as one.
    factorisations
        Factorisations or preconditioner set-ups. All blocks of a stage count as one, and so do
        incomplete factors and the exact ones that replace them.
    factored_unknowns
        The unknowns in all of those. Blocks that have not changed are not factored again.
    assemblies
        Forms assembled and boundary values interpolated.
    block_sizes
        Unknowns in each block, stage after stage.
    seconds
        Time in each phase. A phase does not include the phases inside it.
    history
        For each of the last thousand outer solves, its residual after each iteration.
    details
        What is particular to the method, such as the overlap that it chose.
    """

    steps: int = 0
    rejected: int = 0
    iterations: int = 0
    linear_iterations: int = 0
    factorisations: int = 0
    factored_unknowns: int = 0
    assemblies: int = 0
    block_sizes: list[int] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    history: deque[list[float]] = field(default_factory=lambda: deque(maxlen=1000))
    details: dict[str, Any] = field(default_factory=dict)
    method: str = ""

    def count(self, name: str, more: int = 1) -> None:
        """Add to one of the `details`."""
        self.details[name] = self.details.get(name, 0) + more

    def __str__(self) -> str:
        sizes = self.block_sizes
        rows: dict[str, Any] = {"steps": self.steps, "rejected": self.rejected or None}
        rows["iterations"] = self.iterations or None
        if sizes:
            spread = f"{min(sizes):,}" + (f" to {max(sizes):,}" if min(sizes) < max(sizes) else "")
            rows["blocks"] = f"{len(sizes)} of {spread} unknowns"
        rows |= {name: value for name, value in self.details.items() if not isinstance(value, list)}
        rows["factorisations"] = self.factorisations
        rows["seconds"] = ", ".join(f"{name} {time:.2f}" for name, time in self.seconds.items())
        return "\n".join(f"{name:<18}{text}" for name, text in rows.items() if text is not None)


class Phases:
    """Times the phases of a run into `Stats.seconds` and PETSc's log: `with phases("solve"):`."""

    def __init__(self, stats: Stats) -> None:
        self.stats = stats
        self._events: dict[str, PETSc.LogEvent] = {}
        self._open: list[str] = []
        self._since = 0.0

    def __call__(self, name: str) -> "Phases":
        self._charge()
        self._open.append(name)
        return self

    def __enter__(self) -> None:
        name = self._open[-1]
        if name not in self._events:
            self._events[name] = PETSc.Log.Event(f"fe_dd.{name}")
        self._events[name].begin()

    def __exit__(self, *_: object) -> None:
        self._charge()
        self._events[self._open.pop()].end()

    def _charge(self) -> None:
        now = perf_counter()
        if self._open:
            self.stats.seconds[self._open[-1]] += now - self._since
        self._since = now
