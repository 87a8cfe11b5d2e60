"""Tells a listener of everything that goes on pyadjoint's tape, which has no hooks of its own."""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import Any, Protocol

import firedrake as fd
from firedrake.adjoint_utils.blocks import FunctionMergeBlock
from pyadjoint import Block, ReducedFunctional, Tape, annotate_tape, get_working_tape
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from fe_dd._internals.tape import is_borrowed


class BlockListener(Protocol):
    """Surrounds the two things that pyadjoint later does with one block."""

    def replaying(self, block: Block) -> AbstractContextManager: ...

    def differentiating(self, block: Block) -> AbstractContextManager: ...


class TapeListener(Protocol):
    """Hears of the blocks of one tape while they are made."""

    def before_use(self, value: Any, written_part: int | None) -> None:
        """A block is about to depend on the value, whose `written_part` it has just replaced."""

    def after_write(self, value: Any) -> None:
        """An annotated operation has written the value, and has given it a new variable."""

    def rewriting(self, function: Any, expression: Any) -> AbstractContextManager:
        """Surround a write of the expression, of which Firedrake tapes the inputs afterwards."""

    def listener_for(self, block: Block, checks_inputs: bool) -> BlockListener:
        """A block is added. Unless `checks_inputs`, the tape has other values of its inputs."""


def patch(owner: Any, *names: str) -> Callable[[Callable], None]:
    """Replace methods by the decorated function, whose first argument is the usual method."""

    def install(replacement: Callable) -> None:
        for name in names:
            setattr(owner, name, _wrapped(getattr(owner, name), replacement))

    return install


def _wrapped(usual: Callable, replacement: Callable) -> Callable:
    return wraps(usual)(lambda *arguments, **options: replacement(usual, *arguments, **options))


def listen(make: Callable[[], TapeListener]) -> Callable[[Tape], Any]:
    """Give each tape a listener from `make`, and return the function that finds a tape's listener.

    Call this once. A tape that is cleared gets a new listener.
    """

    def of(tape: Tape) -> TapeListener:
        known = vars(tape.get_blocks())  # a Tape has no room for another attribute
        if "listener" not in known:
            known["listener"] = make()
        return known["listener"]

    @patch(Block, "add_dependency")
    def _(usual: Callable, block: Block, dep: Any, no_duplicates: bool = False) -> None:
        part = getattr(block, "sub_idx", None) if isinstance(block, FunctionMergeBlock) else None
        of(get_working_tape()).before_use(dep, part)
        usual(block, dep, no_duplicates)

    @patch(Block, "add_output")
    def _(usual: Callable, block: Block, obj: Any) -> None:
        of(get_working_tape()).after_write(obj.output)
        usual(block, obj)

    @patch(Tape, "add_block")
    def _(usual: Callable, tape: Tape, block: Any) -> int:
        if hasattr(block, "__dict__"):
            listener = of(tape).listener_for(block, not isinstance(block, FunctionMergeBlock))
            around = partial(_around, weakref.ref(block))  # no cycle, so that a tape is freed
            block.recompute = partial(around, "recompute", listener.replaying)
            block.evaluate_adj = partial(around, "evaluate_adj", listener.differentiating)
        return usual(tape, block)

    @patch(fd.Cofunction, "assign")  # it makes its block before it writes
    def _(usual: Callable, function: fd.Cofunction, *arguments: Any, **options: Any) -> Any:
        before = function.block_variable
        usual(function, *arguments, **options)
        if annotate_tape() and function.block_variable is not before:
            of(get_working_tape()).after_write(function)
            if not is_borrowed(function.block_variable):  # a schedule has saved it too early
                function.block_variable.save_output()
        return function

    def rewrite(usual: Callable, function: Any, read: Any, *arguments: Any, **options: Any) -> Any:
        if not annotate_tape():
            return usual(function, *arguments, **options)
        with of(get_working_tape()).rewriting(function, read):
            return usual(function, *arguments, **options)

    def in_place(usual: Callable, function: Any, other: Any) -> Any:
        return rewrite(usual, function, function, other)

    patch(fd.Function, "__iadd__", "__isub__", "__imul__", "__itruediv__")(in_place)
    patch(fd.Cofunction, "__iadd__", "__isub__", "__imul__")(in_place)

    @patch(fd.Function, "interpolate")
    def _(usual: Callable, function: Any, expression: Any, *arguments: Any, **options: Any) -> Any:
        return rewrite(usual, function, expression, expression, *arguments, **options)

    _patch_replays()
    return of


def _patch_replays() -> None:
    """Mark the variables in a replay as for a derivative, and raise any block's `doubt` after it.

    A line search of `minimize` may try wild controls, and needs a value for them. So a doubt is
    raised only if it remains at the end of the search.
    """
    trials: list[object] = []

    def raise_doubt(reduced: Any) -> None:
        with reduced.tape.marked_functional_dependencies(reduced.functional):
            for block in reduced.tape.get_blocks():
                is_needed = any(one.is_functional_dependency for one in block.get_outputs())
                if is_needed and (doubt := getattr(block, "doubt", None)):
                    raise doubt

    @patch(ReducedFunctional, "__call__")
    def _(usual: Callable, reduced: ReducedFunctional, values: Any) -> Any:
        with (
            reduced.tape.marked_control_dependents(reduced.controls),
            reduced.tape.marked_functional_dependencies(reduced.functional),
        ):
            value = usual(reduced, values)
        if not trials:
            raise_doubt(reduced)
        return value

    @patch(ReducedFunctionalNumPy, "__call__")
    def _(usual: Callable, reduced: ReducedFunctionalNumPy, m_array: Any) -> Any:
        try:
            trials.append(reduced)
            return usual(reduced, m_array)
        finally:
            trials.clear()

    @patch(ReducedFunctionalNumPy, "set_controls")
    def _(usual: Callable, reduced: ReducedFunctionalNumPy, array: Any) -> Any:
        if isinstance(reduced.rf, ReducedFunctional):
            raise_doubt(reduced.rf)
        return usual(reduced, array)


def _around(
    reference: weakref.ref, name: str, context: Callable, *arguments: Any, **options: Any
) -> None:
    with context(block := reference()):
        getattr(type(block), name)(block, *arguments, **options)
