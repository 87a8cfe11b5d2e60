"""The part of the mesh that takes shorter steps, as a system of its own."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.data import Load
from fe_dd.discrete.subsystem import Stack
from fe_dd.discrete.system import System
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.sparse import as_indices, distinct, routed
from fe_dd.methods.local_steps.moving_load import MovingLoad, Watch


class Link:
    """Moves values between the layout of a patch and that of the one around it.

    Attributes
    ----------
    solved
        The mask of the inner unknowns that are solved for.
    """

    def __init__(self, outer: System, inner: System, positions: NDArray) -> None:
        self._outer, self._inner, self.solved = outer.norm, inner.norm, inner.free
        wanted = PETSc.IS().createGeneral(as_indices(positions), comm=outer.comm)
        self._scatter = PETSc.Scatter().create(outer.zeros(), wanted, inner.zeros(), None)

    def restricted(self, values: NDArray) -> NDArray:
        """For a row, or several."""
        if values.ndim > 1:
            return np.array([self.restricted(row) for row in values])
        (outer := self._outer.zeros()).array[:] = values
        self._scatter.scatter(outer, inner := self._inner.zeros())
        return inner.array

    def extended(self, values: NDArray) -> NDArray:
        """By zeros."""
        (inner := self._inner.zeros()).array[:] = values
        self._scatter.scatter(inner, outer := self._outer.zeros(), mode=PETSc.ScatterMode.REVERSE)
        return outer.array

    def put_back(self, inner: NDArray, outer: NDArray) -> None:
        """The values that were solved for."""
        np.copyto(outer, self.extended(inner), where=self._covered)

    @cached_property
    def _covered(self) -> NDArray:
        return self.extended(self.solved) > 0


class Patch:
    """The whole mesh, or some unknowns with the rim that gives them their boundary values.

    They are shared out evenly among the ranks, and need not be connected.
    """

    def __init__(self, patches: "Patches", system: System, stack: Stack | None) -> None:
        self._patches, self.system, self.stack = patches, system, stack
        self._dofs = stack.blocks.dofs if stack else patches.dofs

    @cached_property
    def watch(self) -> Watch | None:
        load = self._patches.moving_load
        return Watch(load, self._dofs, self.system.norm.fields) if load else None

    def inner(self, active: NDArray) -> tuple["Patch", Link]:
        """For a mask of its free unknowns."""
        whole, stack = self._patches.system, self._patches.stack(self._dofs[active])
        dofs, tolerance = stack.blocks.dofs, self.system.options.accuracy
        assert tolerance
        options = replace(whole.options, accuracy=tolerance.on(stack.blocks.norm), is_brief=True)
        system = replace(stack.system(whole, None), options=options)
        positions = self.stack.blocks.positions(0 * dofs, dofs) if self.stack else dofs
        return Patch(self._patches, system, stack), Link(self.system, system, positions)


class Patches:
    """What all patches of a problem share."""

    def __init__(self, system: System) -> None:
        self.system, size = system, len(system.free)
        self.dofs = np.arange(size) + (system.comm.exscan(size) or 0)
        forms = system.terms.total_mass, system.terms.linearised, system.terms.nonlinear
        kinds = {one.integral_type() for form in forms for one in form.integrals()}
        self._kinds = ["cell", *sorted(kind for kind in kinds if "interior" in kind)]

    @property
    def whole(self) -> Patch:
        return Patch(self, self.system, None)

    @cached_property
    def moving_load(self) -> MovingLoad | None:
        load = self.system.load
        assert isinstance(load, Load)
        return None if load.moving_form.empty() else MovingLoad(self.system, load.moving_form)

    def stack(self, solved: NDArray) -> Stack:
        """From sorted global unknowns."""
        system, reached = self.system, [solved]
        for kind in self._kinds:
            parts = system.kernels.everywhere(kind)
            entities = distinct(
                np.concatenate([one.around(solved, 0 * solved)[0] for one in parts])
            )
            reached += [one.unknowns_of(entities).ravel() for one in parts]
        dofs, solved = self._owned(distinct(np.concatenate(reached))), self._owned(solved)
        blocks, is_solved = Blocks(system.norm, dofs, 0 * dofs), np.zeros(len(dofs), bool)
        is_solved[np.searchsorted(dofs, solved)] = True
        is_solved = blocks.deliver(dofs, 0 * dofs, is_solved)
        return Stack(system, blocks, is_solved, np.zeros(1, int), np.zeros_like(is_solved))

    def _owned(self, dofs: NDArray) -> NDArray:
        return distinct(np.concatenate(routed(dofs, len(self.dofs), self.system.comm)))
