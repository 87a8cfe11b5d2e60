"""A sweep, which maps the traces over a window to the traces that the subdomains compute."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.subdomains.time_grids import projection
from fe_dd.discrete.system import System
from fe_dd.linalg.garbage import clear_queue
from fe_dd.linalg.sparse import as_indices, fetch
from fe_dd.methods.protocol import StepResult
from fe_dd.methods.schwarz.group import Group


@dataclass(frozen=True)
class Window:
    """Consecutive steps of equal length that are iterated on together."""

    start: float
    dt: float
    steps: int

    def time(self, step: int) -> float:
        """Return the time at which a step of the window starts."""
        return self.start + step * self.dt


class Link:
    """Sends the values that one group owns to the receivers of another group, or of itself."""

    def __init__(self, source: Group, target: Group, columns: NDArray, entries: NDArray) -> None:
        self.source, self.target, self.columns = source, target, columns
        comm = source.blocks.comm
        self._buffer = PETSc.Vec().createMPI((len(columns), None), comm=comm)
        wanted = PETSc.IS().createGeneral(as_indices(entries), comm=comm)
        self._scatter = PETSc.Scatter().create(source.state, wanted, self._buffer, None)
        self._rows = np.zeros((1 + source.grid.rows, len(columns)))
        self._projection = (
            None if source.grid == target.grid else projection(source.grid, target.grid)
        )

    def record(self, row: int, state: PETSc.Vec) -> None:
        """Keep the values that the target needs from one row of the source's time grid."""
        self._scatter.scatter(state, self._buffer)
        self._rows[row] = self._buffer.array_r

    def deliver(self, traces: NDArray, start: NDArray) -> None:
        """Write the recorded step into the target's traces, projected onto its time grid.

        `start` has the target's traces at the start of the step.
        """
        if self._projection is None:
            traces[:, self.columns] = self._rows[1:]
        else:
            of_source, of_start = self._projection
            traces[:, self.columns] = of_source @ self._rows + of_start * start[self.columns]


class Sweeps:
    """All groups of subdomains, and the links between them.

    The traces of a window are one flat array. Each group has a part of it, with the shape (steps,
    rows of its time grid, receivers). Nothing else is stored for each step of a window, so
    memory grows with the interface alone.
    """

    def __init__(self, system: System, groups: list[Group], alternates: bool) -> None:
        self.system, self.groups, self._alternates = system, groups, alternates
        self._links: list[list[Link]] = [[] for _ in groups]
        for source, links in zip(groups, self._links, strict=True):
            entry, where = source.blocks.zeros(), system.zeros()
            entry.array[:] = np.arange(*entry.getOwnershipRange())
            where.set(-1)
            source.solution.write(entry, where)
            for target in groups:
                entries = fetch(where.array_r, target.blocks.dofs[target.receivers], system.comm)
                (columns,) = np.nonzero(entries >= 0)
                if system.comm.allreduce(len(columns)):
                    links.append(Link(source, target, columns, entries[columns]))

    def zeros(self, steps: int) -> NDArray:
        """Return zero traces for a window of so many steps."""
        return np.zeros(steps * sum(g.grid.rows * len(g.receivers) for g in self.groups))

    def fields(self, steps: int) -> NDArray:
        """Return the field of each entry of the traces."""
        return np.concatenate([np.tile(g.fields, steps * g.grid.rows) for g in self.groups])

    def views(self, traces: NDArray, steps: int) -> dict[Group, NDArray]:
        """Return each group's part of the traces, without a copy."""
        shapes = [(steps, group.grid.rows, len(group.receivers)) for group in self.groups]
        parts = np.split(traces, np.cumsum(np.prod(shapes, axis=1))[:-1])
        return {g: p.reshape(s) for g, p, s in zip(self.groups, parts, shapes, strict=True)}

    def sweep(
        self, window: Window, traces: NDArray, has_data: bool = True, counts: bool = True
    ) -> NDArray:
        """Solve the window from the marked state with given traces, and return the new traces.

        `counts` says whether the sweep is added to `stats.iterations`.
        """
        self.system.stats.iterations += counts
        for group in self.groups:
            group.rewind(has_data)
        new_traces = traces.copy()
        old, new = self.views(traces, window.steps), self.views(new_traces, window.steps)
        for step in range(window.steps):
            self.advance(window, step, old, new)
        clear_queue(self.system.comm)
        return new_traces

    def advance(
        self, window: Window, step: int, old: dict[Group, NDArray], new: dict[Group, NDArray]
    ) -> StepResult | None:
        """Take one step of every group, and return the last group's result.

        The groups read the `old` traces and write the `new` ones. In an alternating sweep, each
        group reads the new traces that earlier groups have written.
        """
        starts = {g: new[g][step - 1, -1] if step else g.start for g in self.groups}
        for group, links in zip(self.groups, self._links, strict=True):
            traces = (new if self._alternates else old)[group][step]
            result = group.advance(traces, window.time(step), window.dt, partial(_record, links))
            for link in links:
                link.deliver(new[link.target][step], starts[link.target])
        return result

    def predict(self, window: Window) -> NDArray | None:
        """Return the local scheme's guess for a window of one step, or None if it has none."""
        traces = self.zeros(1)
        views = self.views(traces, 1)
        for group, links in zip(self.groups, self._links, strict=True):
            if not group.predict(window.start, window.dt, partial(_record, links)):
                return None
            for link in links:
                link.deliver(views[link.target][0], link.target.start)
        return traces


def _record(links: list[Link], row: int, state: PETSc.Vec) -> None:
    for link in links:
        link.record(row, state)
