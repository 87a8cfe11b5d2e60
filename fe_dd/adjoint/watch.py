"""Follows what a script does to u and the coefficients between steps, as the tape sees it."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from fe_dd.adjoint.blocks import Ban, Given
from fe_dd.adjoint.replay import arrays_of
from fe_dd.adjoint.schedules import has_schedule
from fe_dd.adjoint.uniform import saved
from fe_dd.firedrake_internals import owner_on_tape
from fe_dd.linalg.parallel import anywhere

Conditions = Sequence[fd.DirichletBC]


def with_conditions(function: fd.Function, bcs: Conditions) -> fd.Function:
    function = function.copy(deepcopy=True) if bcs else function
    for bc in bcs:
        bc.apply(function)
    return function


class Watch:
    """A `Function` changes on the tape when it gets a new variable, even with the same values.

    Values that were written without annotation get a variable of their own, and the one before
    them can no longer be a control.
    """

    def __init__(self, function: fd.Function | fd.Cofunction) -> None:
        self._function, self._owner = function, owner_on_tape(function)
        self._variable: BlockVariable | None = None

    def has_changed(
        self, tape: Tape, has_new_values: bool, bans: list[Ban], applied: Conditions = ()
    ) -> bool:
        """Since the last call. The caller tapes the `applied` conditions itself. Collective."""
        variable = self._owner.block_variable
        is_new = variable is not self._variable
        if self._is_stale(tape, variable, applied) if is_new else has_new_values:
            self._record_values(tape, variable, bans)
        self.accept()
        return is_new or has_new_values

    def accept(self) -> None:
        self._variable = self._owner.block_variable

    @property
    def _values(self) -> Any:
        return getattr(self._owner, "coordinates", self._owner)

    def _is_stale(self, tape: Tape, variable: BlockVariable, applied: Conditions) -> bool:
        # After a replay, the tape rightly holds the values for other controls.
        if tape.recompute_count:
            return False
        is_mesh, leeway = self._values is not self._owner, 0.0
        if not is_mesh and (block := self._maker(tape, variable)):
            # Firedrake saves a result only at its first use, and so with any change since.
            block.recompute()
            leeway = 1e-4 if isinstance(block, GenericSolveBlock) else 1e-12
        if variable.checkpoint is None:
            return False
        comm, values = self._values.function_space().mesh().comm, arrays_of(self._values)
        taped = arrays_of(
            variable.checkpoint if is_mesh else with_conditions(saved(variable), applied)
        )
        sizes = [comm.allreduce(np.nanmax(abs(one), initial=0), max) for one in values]
        is_same = all(
            np.allclose(a, b, rtol=0, atol=leeway * size, equal_nan=True)
            for a, b, size in zip(taped, values, sizes, strict=True)
        )
        return anywhere(comm, not is_same)

    def _maker(self, tape: Tape, variable: BlockVariable) -> Block | None:
        """The block that gave the variable, if it can be done again now and at little cost."""
        if variable.creation_timestep < 0 or (has_schedule(tape) and tape.latest_timestep):
            return None
        makers = (one for one in reversed(tape.get_blocks()) if variable in one.get_outputs())
        block = next(makers, None)
        return None if isinstance(block, GenericSolveBlock) and self._variable else block

    def _record_values(self, tape: Tape, variable: BlockVariable, bans: list[Ban]) -> None:
        blocks = reversed(tape.get_blocks())
        if not any(variable in (*one.get_dependencies(), *one.get_outputs()) for one in blocks):
            variable.save_output()
            return
        tape.add_block(Given(self._owner, self._values))
        error = (
            f"{self._function.name()!r} depends on a control, and was then changed without "
            "annotation, as by .dat, restart or steps inside stop_annotating(). Use "
            "assign or interpolate with annotation on, or make the Control after the change."
        )
        bans.append(Ban(variable, error))
