"""Tells whether what a script has changed between two steps is a jump."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.control.integrator import State
from fe_dd.control.values import Value, transient
from fe_dd.discrete.system import System
from fe_dd.linalg.parallel import reduced
from fe_dd.problem.symbolic import coefficients

_JUMP_RATIO = 4.0  # a change above this multiple of the last two changes is a jump


class Changes(Value):
    """The size of the script's change to each coefficient, and to each field's Dirichlet values.

    Attributes
    ----------
    recent
        The sizes before each of the last two steps.
    sizes
        The sizes since the last step, as far as they have been measured.
    edits, totals
        The count of all edits, and the sum of their sizes on this rank, at the last step.
    """

    recent: NDArray
    sizes: NDArray
    edits: int = transient(0)
    totals: NDArray = transient()

    @property
    def is_jump(self) -> bool:
        """Whether the changes are sudden. Similar changes before every step are smooth."""
        is_usual = self.sizes <= _JUMP_RATIO * self.recent.max(axis=0)
        return bool(self.sizes[~(is_usual & (self.recent > 0).all(axis=0))].any())


class ChangeWatch:
    """Measures the `Changes` of one system.

    Attributes
    ----------
    watched
        The inputs of the form's coefficients and of the coordinates.
    """

    def __init__(self, system: System) -> None:
        self._system, self._inputs, problem = system, system.assembler.inputs, system.problem
        sources = coefficients([*problem.residual.items, *problem.contact_items])
        sources = [one for one in sources if one not in (problem.u, problem.t, problem.clock)]
        sources += [mesh.coordinates for mesh in problem.meshes]
        self.watched = [self._inputs.of(one) for one in sources]

    def none(self) -> Changes:
        """Return the record of a script that has changed nothing so far."""
        zeros = np.zeros((3, len(self.watched) + self._system.norm.count))
        return self.from_now(Changes(zeros[:2], zeros[2]))

    def from_now(self, changes: Changes) -> Changes:
        """Return the same record, against which only later edits are measured."""
        totals = np.array([one.total_change for one in self.watched])
        return replace(changes, edits=self._inputs.edits, totals=totals)

    def is_edited(self, changes: Changes) -> bool:
        return changes.edits != self._inputs.edits

    def measured(self, changes: Changes, state: State) -> Changes:
        """Return the record with the sizes of the edits since the last step. Collective."""
        if not self.is_edited(changes):
            return changes
        boundary, norm = self._system.boundary, self._system.norm
        values, of_fields = boundary.values(state.t), np.zeros(norm.count)
        gaps = abs(values - state.u.array_r[boundary.dofs])
        gaps = np.where(gaps > 1e-12 * abs(values), gaps, 0)
        np.maximum.at(of_fields, norm.fields[boundary.dofs], gaps)
        sizes = np.nan_to_num([*(self.from_now(changes).totals - changes.totals), *of_fields])
        return replace(changes, sizes=np.maximum(changes.sizes, reduced(norm.comm, sizes, MPI.MAX)))

    def after_step(self, changes: Changes) -> Changes:
        """Return the record for the next step, from the measured one of this step."""
        return self.from_now(
            Changes(np.array([changes.recent[1], changes.sizes]), 0 * changes.sizes)
        )
