"""Private parts of pyadjoint's variables and of Firedrake's blocks."""

import math
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import (
    AssembleBlock,
    GenericSolveBlock,
    NonlinearVariationalSolveBlock,
)
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint, maybe_disk_checkpoint
from pyadjoint import Block, Tape, no_annotations
from pyadjoint.block_variable import BlockVariable


def owner_on_tape(value: Any) -> Any:
    """Return the object under which pyadjoint records changes to a value.

    This is the mixed function for a subfunction, the mesh for its coordinates, and otherwise the
    value itself.
    """
    is_part = isinstance(value, fd.Function | fd.Cofunction) and value._ad_args
    return value._ad_args[0] if is_part else value


def as_checkpoint(function: fd.Function) -> Any:
    """Return what pyadjoint should keep of a result: the function, or its checkpoint on disk."""
    return maybe_disk_checkpoint(function)


def has_schedule(tape: Tape) -> bool:
    return math.isfinite(tape.latest_checkpoint)


class _Kept(BlockVariable):
    @BlockVariable.checkpoint.setter
    def checkpoint(self, value: object) -> None:
        # That of a DirichletBC is the variable of its value, which a schedule restores wrongly.
        if value is not None and not isinstance(self.checkpoint, BlockVariable):
            BlockVariable.checkpoint.fset(self, value)


def keep(variable: BlockVariable) -> None:
    """Keep a checkpoint schedule from ever dropping the variable's values."""
    variable.__class__ = _Kept


def is_borrowed(variable: BlockVariable) -> bool:
    """Return whether the variable only refers to the one that was assigned to it.

    A schedule may drop that one, and it may be a single number where the variable is a field.
    """
    return isinstance(variable.checkpoint, DelegatedFunctionCheckpoint)


@no_annotations
def stop_borrowing(variable: BlockVariable) -> None:
    if is_borrowed(variable):
        own = fd.Function(variable.output.function_space()).assign(variable.saved_output)
        variable.checkpoint = as_checkpoint(own)


def forms_of(block: Block) -> list[ufl.BaseForm]:
    """Return the forms of an `assemble`, `interpolate`, `solve` or `project`.

    Firedrake replays them with the present values of their `Constant`s.
    """
    if not isinstance(block, AssembleBlock | GenericSolveBlock):
        return []
    forms = (getattr(block, name, None) for name in ("form", "lhs", "rhs", "problem_J"))
    return [one for one in forms if isinstance(one, ufl.BaseForm)]


def conditions_of(block: Block) -> list[fd.DirichletBC]:
    conditions = block.bcs if isinstance(block, GenericSolveBlock) else ()
    return [bc for bc in conditions if isinstance(bc, fd.DirichletBC)]


def follows_value(block: Block, bc: fd.DirichletBC) -> bool:
    """Return whether Firedrake replays and differentiates the value of a block's condition.

    It must be a plain `Function`, in a call of `solve`. One in R is summed over one rank only.
    """
    value = bc._ad_args[1] if len(bc._ad_args) > 1 else None
    if isinstance(block, NonlinearVariationalSolveBlock) or not isinstance(value, fd.Function):
        return False
    return value.ufl_element().family() != "Real" or value.comm.size == 1


def has_new_value(bc: fd.DirichletBC) -> bool:
    """Return whether `set_value` has been called, which the tape does not see."""
    return len(bc._ad_args) > 1 and bc._original_arg is not bc._ad_args[1]
