"""Two repairs of UFL, and the rebuilding of an expression from its operands."""

import firedrake as fd
from ufl.classes import Erf, Expr, MathFunction, all_ufl_classes

# If Irksome was imported before Firedrake, its Dt leaves a gap in this set, and UFL's
# expand_indices fails with an IndexError.
all_ufl_classes.update(Expr._ufl_all_classes_)

# UFL takes a Constant in erf for a literal number and fails, and fe_dd's clock is a Constant.
_usual_erf, Erf.__new__ = (
    Erf.__new__,
    lambda cls, f: MathFunction.__new__(cls) if isinstance(f, fd.Constant) else _usual_erf(cls, f),
)


def with_operands(expression: Expr, operands: list[Expr]) -> Expr:
    """Return the same UFL operation applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)
