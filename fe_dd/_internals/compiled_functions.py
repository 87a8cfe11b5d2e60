"""Teaches UFL and TSFC a function that reads its values from an array in the kernel."""

from typing import Any

import firedrake as fd
import gem
import loopy
import numpy as np
from pymbolic.primitives import Variable
from tsfc import loopy as tsfc_loopy
from tsfc.fem import Translator
from ufl.classes import Expr, MathFunction


class KernelData(fd.Constant):
    """A `Constant` whose `layout` a kernel relies on.

    The layout is a part of the signature, so that Firedrake caches a kernel for each layout.
    """

    layout: tuple = ()

    def _ufl_signature_data_(self, renumbering: Any) -> Any:
        return super()._ufl_signature_data_(renumbering), self.layout


class CompiledFunction(MathFunction):
    """A function of one scalar that tells TSFC how to compute it from its `KernelData`.

    The operand must contain that `Constant`. Different functions must have different operands,
    because UFL compares expressions by their operands.
    """

    __slots__ = ()
    data: Any

    def __init__(self, operand: Expr) -> None:
        super().__init__("table", operand)

    def with_operand(self, operand: Expr) -> Expr:
        """Return the same function of another operand."""
        raise NotImplementedError

    def compiled(self, operand: gem.Node, data: gem.Node) -> gem.Node:
        """Return the GEM expression for the value, given those for the operand and the data."""
        raise NotImplementedError

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return self.with_operand(operand)


def gather(data: gem.Node, position: gem.Node) -> gem.Node:
    """Return the entry of a kernel's `Constant` at a position that is known only at run time."""
    (variable,) = (one for one in gem.node.traversal([data]) if isinstance(one, gem.Variable))
    return _Gather("gather", gem.Indexed(variable, (0,)), position)


class _Gather(gem.MathFunction):
    __slots__ = ()


@tsfc_loopy._expression.register(_Gather)
def _subscript(node: _Gather, context: Any) -> Any:
    first, position = node.children
    (variable,) = first.children
    index = loopy.TypeCast(np.int32, tsfc_loopy.expression(position, context))
    # NaN converts to an arbitrary integer, so clamp the index to the array.
    index = Variable("min")(Variable("max")(index, 0), int(variable.shape[0]) - 1)
    return tsfc_loopy.expression(variable, context)[(index,)]


def _math_function(translator: Translator, function: MathFunction, operand: gem.Node) -> gem.Node:
    if isinstance(function, CompiledFunction):
        return function.compiled(operand, translator.context.constant(function.data))
    return _usual_math_function(translator, function, operand)


_usual_math_function, Translator.math_function = Translator.math_function, _math_function
