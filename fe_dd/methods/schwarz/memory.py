"""What `Schwarz` remembers between steps, and the form that this has in a checkpoint."""

from dataclasses import replace
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.serialisation import packed, unpacked
from fe_dd.control.values import Value, transient
from fe_dd.linalg.parallel import anywhere
from fe_dd.methods.schwarz.group import GroupState, SubdomainGroup
from fe_dd.methods.schwarz.sweeps import States, Sweeps, TimeWindow


class SchwarzSettings(Value):
    """The settings that follow from the data at the start of a run, and then stay as they are.

    `robin` has the Robin parameter of each component, if there is one.
    """

    overlap: int = 0
    has_coarse: bool = False
    robin: tuple[fd.Function, ...] = ()

    def equals(self, other: "SchwarzSettings") -> bool:
        """Return whether two settings have the same values. Collective."""
        return (self.overlap, self.has_coarse) == (other.overlap, other.has_coarse) and not any(
            anywhere(p.comm, not np.array_equal(p.dat.data_ro, q.dat.data_ro))
            for p, q in zip(self.robin, other.robin, strict=True)
        )


class StoredGroup(Value):
    """A `GroupState` at the start of a window, in a form that does not depend on the ranks.

    Subdomains of one colour share no unknown, so each colour fits into a global vector. The
    local method's `memory` is packed, and refers to its `vectors` by number.
    """

    memory: Any
    u: tuple[PETSc.Vec, ...] = ()
    trace: tuple[PETSc.Vec, ...] = ()
    slope: tuple[PETSc.Vec, ...] = ()
    vectors: tuple[tuple[PETSc.Vec, ...], ...] = ()

    @classmethod
    def of(cls, group: SubdomainGroup, state: GroupState) -> Self:
        system, stacked = group.system, np.zeros((3, len(group.system.free)))
        stacked[0], stacked[1:, system.receivers] = state.u.array_r, (state.trace, state.slope)
        rows = list(stacked)

        def store(values: NDArray, _: object) -> dict[str, Any]:
            rows.append(values)
            return {"vector": len(rows) - len(stacked) - 1}

        memory, vector = packed(state.memory, store), system.whole.norm.vector
        u, trace, slope, *vectors = (
            tuple(vector(colour.extended(row)) for colour in system.colours) for row in rows
        )
        return cls(memory, u, trace, slope, tuple(vectors))

    def loaded(self, group: SubdomainGroup) -> GroupState:
        system = group.system

        def stacked(wholes: tuple[PETSc.Vec, ...]) -> PETSc.Vec:
            vector = system.zeros()
            for colour, whole in zip(system.colours, wholes, strict=False):
                colour.restrict(whole, vector)
            return vector

        memory = unpacked(self.memory, lambda entry: stacked(self.vectors[entry["vector"]]))
        trace, slope = (stacked(one).array_r[system.receivers] for one in (self.trace, self.slope))
        return GroupState(stacked(self.u), memory, trace, trace, slope)


class SchwarzMemory(Value):
    """The position in the last sweep of a window.

    Attributes
    ----------
    settings
        Those of the `sweeps`. None stands for the settings that the method has been built with.
    start
        The states of the groups at the start of the window, as a `StoredGroup` in a checkpoint.
    window, done
        The window and the number of its steps that have been taken. After its last step there is
        no window, and `start` is the start of the next.
    sweeps, traces, present
        The groups, the solution for the traces, and the states after `done` steps. A checkpoint has
        no room for the traces of every step, so the window is solved again after a restart.
    """

    settings: SchwarzSettings | None
    start: tuple
    window: TimeWindow | None = None
    done: int = 0
    sweeps: Sweeps | None = transient()
    traces: NDArray = transient()
    present: States = transient(())

    def for_checkpoint(self) -> "SchwarzMemory":
        if not self.sweeps:
            return self
        return replace(self, start=tuple(map(StoredGroup.of, self.sweeps.groups, self.start)))
