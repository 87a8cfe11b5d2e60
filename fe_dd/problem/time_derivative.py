"""Irksome's `Dt`, or advice when it cannot be imported."""

from importlib.util import find_spec

from fe_dd.errors import FeDDError


class SetupError(FeDDError, ImportError):
    """fe_dd cannot be imported here."""


if find_spec("firedrake") is None:
    raise SetupError(
        "fe_dd needs Firedrake: activate its environment, or install it by "
        "https://www.firedrakeproject.org/install.html"
    )

import firedrake  # noqa: E402  (Irksome adjusts what Firedrake has registered with UFL)

if firedrake.utils.complex_mode:
    raise SetupError(
        "fe_dd needs a Firedrake with real numbers, and this one is built with complex ones. "
        "Activate a real build, and write a complex field as a vector of two components."
    )

try:
    from irksome import Dt
except Exception as error:
    # The class of this error lives in the package that has just failed to import.
    if type(error).__name__ != "IrksomeImportOrderException":
        raise
    raise SetupError(
        "fe_dd was imported too late: UFL has already processed an expression, and Irksome's Dt "
        "cannot be added after that. Move `import fe_dd` to the top of the script, next to "
        "`from firedrake import *`. In a notebook, restart the kernel first."
    ) from None

__all__ = ["Dt"]
