"""Every use of a private Firedrake or Irksome name. Check this file after an upgrade."""

import firedrake as fd
from ufl.classes import Expr


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """The condition's present value as the user wrote it, not interpolated."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    if hasattr(update, "func"):
        return update.func.__self__.operand
    return update.__self__.source
