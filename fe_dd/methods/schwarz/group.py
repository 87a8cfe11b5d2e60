"""A group of subdomains that take their steps together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.subdomains.overlap import BOUNDARY, INSIDE, OUTSIDE, Overlap
from fe_dd.discrete.subdomains.regions import Regions
from fe_dd.discrete.subdomains.subsystem import Selection, Stack
from fe_dd.discrete.subdomains.time_grids import TimeGrid
from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.methods.protocol import History, Method, StepResult, at_nodes
from fe_dd.methods.schwarz.robin import Robin


class _Mark(NamedTuple):
    """A group's state, traces and local history at the start of a window."""

    state: PETSc.Vec
    start: NDArray
    history: History


class Group:
    """Runs the local scheme on several subdomains at once, as one stacked system.

    The subdomains have the same step length and, in alternating sweeps, the same colour.

    Attributes
    ----------
    state
        The stacked solution.
    receivers
        The entries of `state` that get a trace from another subdomain.
    start, fields
        The trace of each receiver at the start of the present step, and its field.
    solution
        The entries of `state` that make up the global solution.
    grid
        The times in a step at which the group has traces.
    """

    def __init__(
        self,
        whole: System,
        grown: Overlap | Regions,
        member: NDArray,
        local: Method,
        robin: Robin | None,
        dt: float,
    ) -> None:
        dofs, numbers = (side[member[grown.members[1]]] for side in grown.members)
        self.blocks = Blocks(whole.norm, dofs, numbers)
        roles = self.blocks.deliver(dofs, numbers, grown.roles(dofs, numbers))
        is_owner = self.blocks.deliver(dofs, numbers, grown.owner[dofs] == numbers)
        on_boundary = (roles == BOUNDARY) & self.blocks.deliver(dofs, numbers, whole.free[dofs])
        solved = roles != OUTSIDE if robin else roles == INSIDE
        self.stack = Stack(whole, self.blocks, solved, grown.colours, on_boundary & bool(robin))
        self.receivers = self.stack.receivers
        self.system = self.stack.system(
            whole, robin.on(self.blocks, on_boundary) if robin else None
        )
        self.fields = self.blocks.norm.fields[self.receivers]
        self._prescribed = ~self.system.free[self.receivers]
        substeps = int(grown.rates[member][0])
        self.scheme = local.build(self.system, None, dt / substeps)
        self.grid = TimeGrid(tuple(self.scheme.nodes), substeps)
        self._knots, self._has_data = self.grid.knots, True
        self.solution = Selection(self.stack, is_owner)
        self.state, self.start = self.blocks.zeros(), np.zeros(len(self.receivers))

    def restrict(self, u: PETSc.Vec) -> None:
        """Set the state and the traces from a global vector."""
        self.blocks.restrict(u, self.state)
        self.start = self.state.array_r[self.receivers]

    def set_start(self, traces: NDArray) -> None:
        """Set the traces from which the next step starts."""
        self.start = traces.copy()
        self.state.array[self.receivers[self._prescribed]] = traces[self._prescribed]

    def mark(self) -> None:
        """Remember the present state for `rewind`."""
        self.marked = _Mark(self.state.copy(), self.start, self.scheme.history())

    def rewind(self, has_data: bool = True) -> None:
        """Return to the marked state.

        Without data, the state, the loads and the Dirichlet values are zero, so that the next sweep
        is linear in the traces.
        """
        state, start, history = self.marked
        self.state.axpby(float(has_data), 0.0, state)
        self.start, self._has_data = start * has_data, has_data
        self.scheme.restore(history)

    def advance(
        self, traces: NDArray, t: float, dt: float, record: Callable[[int, PETSc.Vec], None]
    ) -> StepResult | None:
        """Take all local steps within dt, and return the result of the last one.

        `traces` has a row for each time of the grid after the start. `record` is called with the
        number of each row, from 0 for the start, and the state at that time.
        """
        rows, grid, given = np.vstack([self.start, traces]), self.grid, self.stack.traces
        length, row = dt / grid.substeps, 0
        record(row, self.state)
        for substep in range(grid.substeps):
            now = t + substep * length
            given.give(now + length * self._knots, rows[grid.span(substep)], self._has_data)
            result = self.scheme.step(self.state, now, length)
            for state in at_nodes(result, self.state):
                record(row := row + 1, state)
        self.start = rows[-1]
        return result

    def predict(self, t: float, dt: float, record: Callable[[int, PETSc.Vec], None]) -> bool:
        """Record the local scheme's own first guess, and return whether it has one."""
        predict = getattr(self.scheme, "predict", None)
        if predict is None or self.grid.rows > 1:
            return False
        self.stack.traces.give(np.array([t, t + dt]), np.vstack([self.start, self.start]))
        has_guess = predict(guess := self.state.copy(), t, dt)
        record(0, self.state)
        record(1, guess)
        return bool(has_guess)
