"""Evaluates the arithmetic of nodal expressions in one pass over memory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl import classes as node
from ufl.classes import Expr

from fe_dd._internals.compiler import compiled
from fe_dd.discrete.expressions.features import dependent
from fe_dd.discrete.expressions.nodal_program import Program

# All other operations are left to NumPy, whose exp and tanh are faster than those of C.
_IN_C: dict[type, str] = {
    node.Sum: "{0} + {1}", node.Product: "{0} * {1}", node.Division: "{0} / {1}",
    node.Abs: "fabs({0})", node.Conditional: "{0} ? {1} : {2}", node.NotCondition: "!{0}",
    node.MinValue: "{0} < {1} || {1} != {1} ? {0} : {1}",
    node.MaxValue: "{0} > {1} || {1} != {1} ? {0} : {1}",
    node.LT: "{0} < {1}", node.LE: "{0} <= {1}", node.GT: "{0} > {1}", node.GE: "{0} >= {1}",
    node.EQ: "{0} == {1}", node.NE: "{0} != {1}",
    node.AndCondition: "{0} && {1}", node.OrCondition: "{0} || {1}",
}  # fmt: skip
_LOOP = """#include <math.h>
void loop(long n, double *restrict out, {arguments}) {{
  for (long i = 0; i < n; i++) {{ {lines} out[i] = {result}; }}
}}"""


class FusedProgram(Program):
    """A `Program` whose leaves are numbers or 1D arrays. Each run of arithmetic is compiled."""

    def __init__(self, expressions: list[Expr], leaves: list[Expr]) -> None:
        self._varies, self._given = dependent(expressions, leaves), set(leaves)
        super().__init__(expressions, leaves)

    def _step(self, part: Expr) -> tuple[Callable[..., Any], Sequence[Expr]]:
        if not self._template(part):
            return super()._step(part)
        inputs, names, lines = list[Expr](), dict[Expr, str](), list[str]()

        def name(one: Expr) -> str:
            if one not in names:
                if template := self._template(one):
                    value = template.format(*map(name, one.ufl_operands[: _arity(one)]))
                else:
                    value = f"x{len(inputs)}[i * @{len(inputs)}@]"
                    inputs.append(one)
                names[one] = f"v{len(names)}"
                lines.append(f"const double {names[one]} = {value};")
            return names[one]

        result = name(part)
        arguments = ", ".join(f"const double *x{k}" for k in range(len(inputs)))
        return _Loop(
            _LOOP.format(arguments=arguments, lines=" ".join(lines), result=result)
        ), inputs

    def _template(self, part: Expr) -> str | None:
        if part in self._given or part not in self._varies:
            return None
        if isinstance(part, node.Power) and isinstance(
            power := part.ufl_operands[1], node.RealValue
        ):
            return " * ".join(["{0}"] * int(power)) if float(power) in (2, 3, 4) else None
        return _IN_C.get(type(part))


class _Loop:
    """A loop that is compiled for each combination of strides, so that it can be vectorised."""

    def __init__(self, code: str) -> None:
        self._code, self._functions = code, dict[tuple[int, ...], Any]()

    def __call__(self, *inputs: Any) -> NDArray:
        arrays = [np.asarray(one, float) for one in inputs]
        strides = tuple(one.strides[0] // 8 if one.ndim else 0 for one in arrays)
        if strides not in self._functions:
            code = self._code
            for number, stride in enumerate(strides):
                code = code.replace(f"@{number}@", str(stride))
            self._functions[strides] = compiled(code, 1 + len(arrays))
        out = np.empty(max(one.shape for one in arrays))
        self._functions[strides](out.size, *(one.ctypes.data for one in (out, *arrays)))
        return out


def _arity(part: Expr) -> int:
    return 1 if isinstance(part, node.Power) else len(part.ufl_operands)
