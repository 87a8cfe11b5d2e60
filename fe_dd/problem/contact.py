"""How two regions that share no nodes are joined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from fe_dd.arguments import kind_of
from fe_dd.errors import FeDDError, explained


@dataclass(frozen=True, eq=False)
class Contact:
    """Joins two cell groups where they touch. With neither a conductance nor a flux, they are tied.

    Parameters
    ----------
    a, b
        The groups, by name or id. Their meshes need not match, and they must not share nodes.
    conductance
        The flux from `a` into `b` is this times `u_a - u_b`. It is a number or a UFL expression.
        A list has one for each field, where `None` ties that field and 0 keeps it from crossing.
    flux
        `flux(u_a, u_b)` gives the flux from `a` into `b` per area, as UFL with the shape of `u`.
        In a list of its components, `None` ties one.
    """

    a: int | str
    b: int | str
    conductance: Any = None
    flux: Callable[[Expr, Expr], Any] | None = None

    def __post_init__(self) -> None:
        for group in (self.a, self.b):
            if not isinstance(group, str | Integral):
                raise FeDDError(f"A Contact joins cell groups by name or id, not {kind_of(group)}.")
        if self.flux is not None and self.conductance is not None:
            raise FeDDError("A Contact takes a conductance or a flux, not both.")
        if self.flux is not None and not callable(self.flux):
            raise FeDDError("The flux of a Contact is a function: flux=lambda u_a, u_b: ...")
        for one in _entries(self.conductance):
            is_number = isinstance(one, Real) and 0 <= float(one) < np.inf
            if not (one is None or is_number or isinstance(one, Expr)):
                raise FeDDError(
                    f"A conductance must be a finite number from 0 on, or UFL, not {one!r}. "
                    "Leave it out to tie the two groups."
                )

    def __str__(self) -> str:
        return f"the Contact of {self.a!r} and {self.b!r}"

    def fluxes(self, u_a: Expr, u_b: Expr, widths: Sequence[int]) -> list[Expr | None]:
        """One for each component, or None where it is tied. Each field has `widths` of them."""
        count, jumps = sum(widths), _entries(u_a - u_b)
        if self.flux is None:
            given = _entries(self.conductance)
            given = given * count if len(given) == 1 else given
            if len(given) == len(widths):
                given = [one for one, n in zip(given, widths, strict=True) for _ in range(n)]
        else:
            with explained(f"The flux of {self} cannot be evaluated for UFL arguments"):
                given, jumps = _entries(self.flux(u_a, u_b)), [1] * count
        if len(given) != count or (self.flux and given == [None]):
            raise FeDDError(
                f"u has {count} component{'s' * (count > 1)}, and {self} needs a value for each."
            )
        with explained(f"A value of {self} is no scalar UFL expression"):
            pairs = zip(given, jumps, strict=True)
            return [None if one is None else _scalar(one) * jump for one, jump in pairs]


def _entries(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return [entry for one in value for entry in _entries(one)]
    if isinstance(value, Expr) and value.ufl_shape:
        return [value[index] for index in np.ndindex(value.ufl_shape)]
    return [value]


def _scalar(value: Any) -> Expr:
    return ufl.as_ufl(float(value) if isinstance(value, Real) else value)
