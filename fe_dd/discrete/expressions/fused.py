"""Evaluates nodal expressions in one compiled pass over memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl import classes as node
from ufl.classes import Expr

from fe_dd._internals.compiler import run
from fe_dd.discrete.expressions.features import dependent
from fe_dd.discrete.expressions.nodal_program import Program

_CALLED = node.Sqrt, node.Exp, node.Sin, node.Cos, node.Tan, node.Sinh, node.Cosh, node.Tanh
_IN_C: dict[type, str] = {
    node.Sum: "{0} + {1}", node.Product: "{0} * {1}", node.Division: "{0} / {1}",
    node.Abs: "fabs({0})", node.Ln: "log({0})", node.Power: "pow({0}, {1})",
    node.Conditional: "{0} ? {1} : {2}", node.NotCondition: "!{0}",
    node.MinValue: "({0} < {1}) | ({1} != {1}) ? {0} : {1}",
    node.MaxValue: "({0} > {1}) | ({1} != {1}) ? {0} : {1}",
    node.LT: "{0} < {1}", node.LE: "{0} <= {1}", node.GT: "{0} > {1}", node.GE: "{0} >= {1}",
    node.EQ: "{0} == {1}", node.NE: "{0} != {1}",
    node.AndCondition: "{0} * {1}", node.OrCondition: "{0} + {1} > 0",
    **{kind: kind.__name__.lower() + "({0})" for kind in _CALLED},
}  # fmt: skip
# The macro makes glibc declare its vectorised functions, and the pragma keeps their calls out of
# branches. The arithmetic stays exact.
_LOOP = """#define __FAST_MATH__
#pragma GCC optimize("no-tree-pre", "no-tree-sink", "no-thread-jumps")
#include <math.h>
void loop(long n, const double *restrict numbers{arguments}) {{
  for (long i = 0; i < n; i++) {{ {lines} }}
}}"""


class FusedProgram:
    """Evaluates expressions whose leaves are numbers or 1D arrays.

    NumPy evaluates the parts that are constant, and those that C has no function for.
    """

    def __init__(self, expressions: list[Expr], leaves: list[Expr]) -> None:
        varies = dependent(expressions, leaves).difference(leaves)
        inputs, names, lines = list[Expr](), dict[Expr, str](), list[str]()

        def name(part: Expr) -> str:
            if isinstance(part, node.Variable):
                return name(part.ufl_operands[0])
            if part not in names:
                template, operands = _template(part) if part in varies else (None, ())
                if template:
                    value = template.format(*map(name, operands))
                else:
                    value = f"{{{len(inputs)}}}"
                    inputs.append(part)
                names[part] = f"v{len(names)}"
                lines.append(f"const double {names[part]} = {value};")
            return names[part]

        self._results = [name(one) for one in expressions]
        self._inputs, self._lines = Program(inputs, leaves), " ".join(lines)
        self._loops: dict[tuple, str] = {}

    def add_to(self, outs: Sequence[NDArray], scale: float, *leaves: Any) -> None:
        """Add a multiple of each expression to its 1D array, which must not be a leaf."""
        inputs = [np.asarray(one, float) for one in self._inputs(*leaves)]
        strides = tuple(one.strides for one in (*outs, *inputs))
        if strides not in self._loops:
            self._loops[strides] = self._loop(strides)
        numbers = np.array([scale, *(one for one in inputs if not one.ndim)])
        run(self._loops[strides], len(outs[0]), numbers, *outs, *(a for a in inputs if a.ndim))

    def _loop(self, strides: tuple) -> str:
        """Return the code for these strides, which are fixed so that the loop can be vectorised."""
        entries, arguments, count = [], [], len(self._results)
        for number, stride in enumerate(strides):
            if stride:
                entries.append(f"x{number}[i * {stride[0] // 8}]")
                arguments.append(f", double *restrict x{number}")
            else:
                entries.append(f"numbers[{1 + number - len(arguments)}]")
        lines = self._lines.format(*entries[count:])
        for entry, result in zip(entries[:count], self._results, strict=True):
            lines += f" {entry} += numbers[0] * {result};"
        return _LOOP.format(arguments="".join(arguments), lines=lines)


def _template(part: Expr) -> tuple[str | None, Sequence[Expr]]:
    """Return the C expression of an operator, if there is one, and the operands that it takes."""
    operands = part.ufl_operands
    is_literal = isinstance(part, node.Power) and isinstance(operands[1], node.RealValue)
    if is_literal and float(operands[1]) in (2, 3, 4):
        return " * ".join(["{0}"] * int(operands[1])), operands[:1]
    return _IN_C.get(type(part)), operands
