"""Detects what a script does to u and the coefficients between steps, with or without the tape."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from numpy.typing import NDArray
from pyadjoint import AdjFloat, Block, Tape
from pyadjoint.block_variable import BlockVariable

from fe_dd._internals.firedrake import boundary_value, owner_on_tape
from fe_dd.adjoint.blocks import Ban, Given
from fe_dd.adjoint.chain_rule import entries
from fe_dd.adjoint.replay import arrays_of
from fe_dd.adjoint.schedules import has_schedule
from fe_dd.adjoint.snapshots import Snapshot, function_of
from fe_dd.adjoint.uniform import saved
from fe_dd.linalg.parallel import anywhere
from fe_dd.problem.symbolic import coefficients

# How far a recomputed result may differ from the first, relative to its largest value.
_ROUND_OFF, _SOLVER_ERROR = 1e-12, 1e-4
_SHARED_NODES = (
    "A control is in a Dirichlet value, and bc.apply(u) has set a node that a later condition of "
    "the problem overrides. Apply all the conditions in the problem's order, or none."
)


class Watch:
    """Compares one function with its variable on the tape.

    The function counts as changed when it gets a new variable, even with the same values. Values
    that were written without annotation get a variable of their own, and the variable before
    them must then not depend on a control.

    Parameters
    ----------
    conditions
        The problem's Dirichlet conditions, if the function is u. Firedrake does not tape
        `bc.apply(u)`, so the caller does that for the unknowns of `pop_applied`.
    """

    def __init__(
        self, function: fd.Function | fd.Cofunction, conditions: Sequence[fd.DirichletBC] = ()
    ) -> None:
        self._function, self._owner = function, owner_on_tape(function)
        self._values, self._snapshot = function_of(self._owner), Snapshot.of(self._owner)
        self._comm = self._values.function_space().mesh().comm
        self._conditions = list(conditions)
        self._variable: BlockVariable | None = None
        self._applied: list[int] = []  # numbers of conditions, in the script's order

    def has_changed(self, tape: Tape, has_new_values: bool, bans: list[Ban]) -> bool:
        """Return whether the function has changed since the last call. Collective.

        A change without annotation goes on the tape, and adds to `bans`.
        """
        self._find_applied(bans)
        variable = self._owner.block_variable
        is_new = variable is not self._variable
        if self._is_stale(tape, variable) if is_new else has_new_values:
            self._record_values(tape, variable, bans)
        self.accept()
        if is_new or has_new_values:
            self._snapshot.take(self._variable)
        return is_new or has_new_values

    def accept(self) -> None:
        """Take the function's present variable as known."""
        self._variable = self._owner.block_variable

    def pop_applied(self) -> NDArray | None:
        """Return the mask of the unknowns that `bc.apply` has set since the last call, or None."""
        applied, self._applied = self._applied, []
        return entries(self._marks(applied)) > 0 if applied else None

    def _find_applied(self, bans: list[Ban]) -> None:
        """List the conditions that the script has applied, if an `Apply` reproduces their values.

        Where conditions share a node, `Apply` takes the value of the last one in the problem.
        """
        if not (conditions := self._conditions):
            return
        listed = vars(self._function).pop("bcs", ())  # Firedrake notes each bc.apply here
        applied = self._applied + [conditions.index(bc) for bc in listed if bc in conditions]
        self._applied, everything = [], range(len(conditions))
        if not applied:
            return
        marks, last = (entries(self._marks(one)) for one in (applied, everything))
        if not self._has_values_of(applied, marks > 0):
            return
        overridden = (marks > 0) & (marks != last)
        for number, bc in enumerate(conditions, 1):
            if anywhere(self._comm, number in marks[overridden] or number in last[overridden]):
                sources = coefficients([boundary_value(bc)])
                owners = (
                    one if isinstance(one, fd.Constant) else owner_on_tape(one) for one in sources
                )
                bans += [Ban(one.block_variable, _SHARED_NODES) for one in owners]
        if self._has_values_of(everything, marks > 0):
            self._applied = applied

    def _marks(self, numbers: Iterable[int]) -> fd.Function:
        """Return at each node one plus the last of the numbered conditions that sets it, or 0."""
        marks = fd.Function(self._function.function_space())
        for number in numbers:
            self._conditions[number].set(marks, number + 1)
        return marks

    def _has_values_of(self, numbers: Iterable[int], where: NDArray) -> bool:
        """Return whether applying the numbered conditions would leave the masked unknowns alone."""
        expected = self._function.copy(deepcopy=True)
        for number in numbers:
            self._conditions[number].apply(expected)
        differs = entries(expected) != entries(self._function)
        return not anywhere(self._comm, differs[where].any())

    def _is_stale(self, tape: Tape, variable: BlockVariable) -> bool:
        """Return whether the function was written without annotation since it got the variable.

        The snapshot shows that exactly. The tape is consulted too where that is cheap and
        reliable, since it also shows such a write to an input of the variable's block.
        """
        snapshot = self._snapshot.arrays(variable)
        if snapshot is not None and self._differs(snapshot):
            return True
        # A replay leaves the values for other controls, and a schedule drops earlier time steps.
        is_intact = not tape.recompute_count and not (has_schedule(tape) and tape.latest_timestep)
        if snapshot is not None and tape.recompute_count:
            return False
        if self._values is not self._owner:  # the saved_output of a mesh would move it
            return variable.checkpoint is not None and self._differs(arrays_of(variable.checkpoint))
        block = _producer(tape, variable) if snapshot is None or is_intact else None
        is_solve = isinstance(block, GenericSolveBlock)
        if block is None or (is_solve and snapshot is not None):
            return self._differs_from_tape(variable)
        if not is_intact and any(map(_is_lost, block.get_dependencies())):
            return True
        with nullcontext() if is_intact else _with_present_inputs(block, variable):
            block.recompute()
            return self._differs_from_tape(variable, _SOLVER_ERROR if is_solve else _ROUND_OFF)

    def _differs_from_tape(self, variable: BlockVariable, rtol: float = 0.0) -> bool:
        return variable.checkpoint is not None and self._differs(arrays_of(saved(variable)), rtol)

    def _differs(self, expected: Sequence[NDArray], rtol: float = 0.0) -> bool:
        """Compare the function with some values, except where conditions were applied."""
        values, differs = arrays_of(self._values), False
        marks = arrays_of(self._marks(self._applied)) if self._applied else [0] * len(values)
        for old, new, mark in zip(expected, values, marks, strict=True):
            size = self._comm.allreduce(np.nanmax(abs(new), initial=0), max) if rtol else 0.0
            is_close = np.isclose(old, new, rtol=0, atol=rtol * size, equal_nan=True)
            differs |= not (is_close | (mark != 0)).all()
        return anywhere(self._comm, differs)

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
        if tape.recompute_count:
            error += " A replay for other controls can cause this too: tape the run on a new Tape."
        bans.append(Ban(variable, error))


def _producer(tape: Tape, variable: BlockVariable) -> Block | None:
    """Return the block that has the variable as an output, if there is one."""
    if variable.creation_timestep < 0:
        return None
    return next((one for one in reversed(tape.get_blocks()) if variable in one.get_outputs()), None)


def _is_present(variable: BlockVariable) -> bool:
    return variable.output.block_variable is variable


def _is_lost(variable: BlockVariable) -> bool:
    """Return whether neither the tape nor the script still has a function's former values."""
    is_function = isinstance(variable.output, fd.Function | fd.Cofunction)
    return is_function and variable.checkpoint is None and not _is_present(variable)


@contextmanager
def _with_present_inputs(block: Block, output: BlockVariable) -> Iterator[None]:
    """Let a block be recomputed from the script's own values, and then restore the tape's."""
    inputs = [
        one
        for one in block.get_dependencies()
        if isinstance(one.output, fd.Function | fd.Cofunction | AdjFloat)
        and one.checkpoint is not None
        and _is_present(one)
    ]
    checkpoints = [(one, one.checkpoint) for one in (*inputs, output)]
    for one in inputs:
        one.checkpoint = one.output
    if isinstance(output.checkpoint, fd.Function):  # a solve overwrites it in place
        output.checkpoint = output.checkpoint.copy(deepcopy=True)
    try:
        yield
    finally:
        for one, checkpoint in checkpoints:
            one.checkpoint = checkpoint
