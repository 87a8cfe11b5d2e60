"""Fixes the value of t in the user's own blocks.

Firedrake replays a form with the present values of its `Constant`s, so it would use the last t.
"""

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock, GenericSolveBlock
from pyadjoint import Block, Tape

from fe_dd._internals.firedrake import boundary_value
from fe_dd.adjoint.blocks import Copy
from fe_dd.errors import FeDDError
from fe_dd.problem.symbolic import terminals


def freeze_time(tape: Tape, t: fd.Constant | fd.Function, start: int) -> None:
    """Give the blocks from `start` on a `Constant` of their own for t, before t moves on."""
    if not isinstance(t, fd.Constant):
        return
    blocks = tape.get_blocks()
    now: float | None = float(t)
    for index in reversed(range(start, len(blocks))):
        block = blocks[index]
        if any(variable.output is t for variable in block.get_outputs()):
            # The script assigned t here. Earlier blocks have the time that was last published.
            shown = (_time_shown(one, t) for one in reversed(blocks[:index]))
            if (now := next((at for at in shown if at is not None), None)) is None:
                return
        elif _time_shown(block, t) is not None:
            return
        elif isinstance(block, AssembleBlock) and t in terminals(block.form):
            block.form = ufl.replace(block.form, {t: fd.Constant(now)})
        elif isinstance(block, GenericSolveBlock):
            forms = [one for one in (block.lhs, block.rhs) if isinstance(one, ufl.BaseForm)]
            values = [boundary_value(bc) for bc in block.bcs if isinstance(bc, fd.DirichletBC)]
            if any(t in terminals(one) for one in (*forms, *values)):
                raise FeDDError(
                    "A solve or a projection on the tape has the Constant t in it, and Firedrake "
                    "would replay it at the wrong time. Make t a Function in the space R: "
                    't = Function(FunctionSpace(mesh, "R", 0)).'
                )


def _time_shown(block: Block, t: fd.Constant) -> float | None:
    """Return the time that the block published to this `t`, and None for any other block."""
    is_ours = isinstance(block, Copy) and block.shown and block.shown[0] is t
    return block.shown[1] if is_ours else None
