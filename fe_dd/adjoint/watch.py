"""Follows what a script does to u and the coefficients between steps, as the tape sees it."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable

from fe_dd.adjoint.blocks import Ban, Given
from fe_dd.adjoint.replay import arrays_of
from fe_dd.firedrake_internals import owner_on_tape
from fe_dd.linalg.parallel import anywhere


class Watch:
    """A `Function` changes on the tape when it gets a new variable, even with the same values.

    Values that were written without annotation get a variable of their own, and the one before
    them can no longer be a control.
    """

    def __init__(self, function: fd.Function | fd.Cofunction) -> None:
        self._function, self._owner = function, owner_on_tape(function)
        self._variable: BlockVariable | None = None

    def has_changed(self, tape: Tape, has_new_values: bool, bans: list[Ban]) -> bool:
        """Since the last call. Collective."""
        variable = self._owner.block_variable
        is_new = variable is not self._variable
        if self._is_stale(tape, variable) if is_new else has_new_values:
            self._record_values(tape, variable, bans)
        self.accept()
        return is_new or has_new_values

    def accept(self) -> None:
        self._variable = self._owner.block_variable

    @property
    def _values(self) -> Any:
        return getattr(self._owner, "coordinates", self._owner)

    def _is_stale(self, tape: Tape, variable: BlockVariable) -> bool:
        # After a replay, the tape rightly holds the values for other controls.
        if variable.checkpoint is None or tape.recompute_count:
            return False
        is_mesh = self._values is not self._owner
        saved = variable.checkpoint if is_mesh else variable.saved_output
        pairs = zip(arrays_of(saved), arrays_of(self._values), strict=True)
        is_same = all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
        return anywhere(self._values.function_space().mesh().comm, not is_same)

    def _record_values(self, tape: Tape, variable: BlockVariable, bans: list[Ban]) -> None:
        blocks = reversed(tape.get_blocks())
        if not any(variable in (*one.get_dependencies(), *one.get_outputs()) for one in blocks):
            variable.save_output()
            return
        tape.add_block(Given(self._owner, self._values))
        error = (
            f"{self._function.name()!r} depends on a control, and was then changed without "
            "annotation. Change it with assign or interpolate while annotation is on, and make "
            "the Control after the change."
        )
        bans.append(Ban(variable, error))
