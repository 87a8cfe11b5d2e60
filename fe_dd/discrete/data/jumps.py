"""Finds the jumps in the data of a problem."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.discrete.assembly.assembler import Assembler
from fe_dd.discrete.data.loads import Boundary
from fe_dd.discrete.data.signals import Signals
from fe_dd.linalg.parallel import reduced
from fe_dd.problem.symbolic import coefficients

# Times within this fraction of a step are equal. The end of one step and the start of the next
# differ by round-off.
_TIME_TOLERANCE = 1e-9
_JUMP_RATIO = 4.0  # a change above this multiple of the last two changes is a jump


class Jumps:
    """Finds jumps in the data, from a `conditional` or table of time or from the user's script.

    If a script changes a value before every step, by similar amounts, it is taken to follow a
    smooth function. Any other change between steps is a jump.

    Attributes
    ----------
    signals
        The functions of time that are searched for jumps.
    watched
        The inputs of the form's coefficients and of the coordinates.
    boundary_rates
        The rates at which a script is changing the Dirichlet values, or 0 after a jump.
    """

    def __init__(self, assembler: Assembler, boundary: Boundary) -> None:
        self._inputs, self._norm, self._boundary = assembler.inputs, assembler.norm, boundary
        problem = assembler.problem
        items = [*problem.residual.items, *problem.contact_items]
        sources = [
            one for one in coefficients(items) if one not in (problem.u, problem.t, problem.clock)
        ]
        self.watched = [
            self._inputs.of(one) for one in (*sources, *(m.coordinates for m in problem.meshes))
        ]
        self.signals = Signals(self._inputs)
        self.reset()

    def reset(self) -> None:
        self._edits, self._last = self._inputs.edits, np.nan
        self._totals = self._total_changes()
        self._recent = np.zeros((2, len(self.watched) + self._norm.count))
        self._saved = 0 * self._recent[0]
        self.boundary_rates: NDArray | float = 0.0

    def begin_step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        """Decide whether the script's changes since the last step are a jump. Collective."""
        gaps, changes = self._changes(u, t)
        is_smooth = (self._recent > 0).all(axis=0) & (
            changes <= _JUMP_RATIO * self._recent.max(axis=0)
        )
        has_jumped = bool(changes[~is_smooth].any())
        self._last, self.boundary_rates = (t, 0.0) if has_jumped else (np.nan, gaps / dt)
        self._recent, self._saved = np.array([self._recent[1], changes]), 0 * changes
        if self._edits != self._inputs.edits:
            self._edits, self._totals = self._inputs.edits, self._total_changes()

    def within(self, t: float, dt: float) -> float | None:
        """Return the time of the last jump in a step, as a fraction of the step, or None."""
        times = self._switched(t - _TIME_TOLERANCE * dt, t + dt, t, dt)
        times += [self._last] if abs(self._last - t) <= _TIME_TOLERANCE * dt else []
        return (max(times) - t) / dt if times else None

    def inside(self, t: float, dt: float) -> tuple[float, float]:
        """Return the start and end of a step, each moved just inside if a jump lies on it.

        The data at these times belong to the step itself, whether a condition has > or >=.
        """
        start, end, slack = t, t + dt, _TIME_TOLERANCE * dt
        margin = 1e-14 * max(abs(start), abs(end))
        first = [at + margin for at in self._switched(start - slack, start + slack, t, dt)]
        last = [at - margin for at in self._switched(end - slack, end + slack, t, dt)]
        return max([start, *first]), min([end, *last])

    def _switched(self, start: float, end: float, t: float, dt: float) -> list[float]:
        if not self.signals.has_breaks:
            return []
        return self.signals.jumps(start, end, self.signals.near(t, t + dt, np.inf)).tolist()

    def history(self, u: PETSc.Vec, t: float) -> list[list[float]]:
        """Return the sizes of the script's recent changes, for a checkpoint."""
        return [*self._recent.tolist(), self._changes(u, t)[1].tolist()]

    def restore(self, history: list[list[float]]) -> None:
        self.reset()
        if np.shape(history) == (3, self._recent.shape[1]):
            self._recent, last = np.array(history[:2]), np.array(history[2])
            # The script may set its next values before the restart, where the change cannot be
            # measured. Assume that it is like the recent changes.
            self._saved = np.where(last > 0, last, self._recent.min(axis=0))

    def _total_changes(self) -> NDArray:
        return np.array([one.total_change for one in self.watched])

    def _changes(self, u: PETSc.Vec, t: float) -> tuple[NDArray | float, NDArray]:
        """Return what the script has changed since the last step.

        The first result is the change in the Dirichlet values. The second has the size of the
        change in each watched input, followed by that in the Dirichlet values of each field.
        """
        if self._edits == self._inputs.edits:
            return 0.0, self._saved
        dofs, values = self._boundary.dofs, self._boundary.values(t)
        gaps, of_fields = values - u.array_r[dofs], np.zeros(self._norm.count)
        np.maximum.at(
            of_fields, self._norm.fields[dofs], abs(gaps) * (abs(gaps) > 1e-12 * abs(values))
        )
        sizes = np.nan_to_num([*(self._total_changes() - self._totals), *of_fields])
        return gaps, np.maximum(self._saved, reduced(self._norm.comm, sizes, MPI.MAX))
