"""`BDF` and its options."""

from dataclasses import dataclass
from typing import ClassVar

from fe_dd.arguments import one_of, whole
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.bdf.differences import HIGHEST_ORDER
from fe_dd.methods.bdf.integrator import BDFIntegrator


@dataclass(frozen=True)
class BDF(BuiltIn):
    """Backward differentiation formulas of variable order and step length, on the whole domain.

    For the equations `d/dt H(u, t) = R(u, t)`, with `D^j` the backward difference of order j, a
    step of order k to `u1` at `t1` is one implicit solve of::

        sum over j = 1 ... k of D^j H(u1, t1) / j = dt R(u1, t1)

    The order and the step length are chosen to meet the stepper's `rtol`, so the method takes no
    fixed steps. When the step length changes, the past values are interpolated to the new spacing,
    as by Shampine and Reichelt.

    The method takes any form, including nonlinear storage and equations without `Dt`, and it has an
    adjoint. It needs no decomposition, and cannot serve inside `Schwarz` or a splitting.

    Parameters
    ----------
    order : int, optional
        The highest order to use, from 2 to 5. The default is 5. All orders damp infinitely fast
        modes at once, and orders 1 and 2 are L-stable. Where a higher order is unstable, as for an
        undamped wave, the error estimate lowers the order.
    """

    order: int = HIGHEST_ORDER

    is_conservative: ClassVar[bool] = True
    is_adaptive: ClassVar[bool] = True
    has_adjoint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("order", whole("order", self.order, 2), range(2, HIGHEST_ORDER + 1))

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        if not rtol:
            raise FeDDError(
                "BDF chooses its own steps: pass rtol=, with dt as the longest step if need be. "
                "Theta and SBP take fixed steps."
            )
        return BDFIntegrator(system, self.order)
