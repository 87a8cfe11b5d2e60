"""The options of the method."""

from dataclasses import dataclass
from typing import ClassVar

from fe_dd.arguments import one_of, whole
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.bdf.differences import HIGHEST_ORDER
from fe_dd.methods.bdf.scheme import BDFScheme
from fe_dd.methods.protocol import Scheme


@dataclass(frozen=True)
class BDF:
    """Backward differentiation formulas on the whole domain. They take any form.

    The order and the step length follow from `rtol`. A step is one implicit solve.

    Parameters
    ----------
    order
        The highest order to use, from 2 to 5. All damp infinitely fast modes at once. Orders 1 and
        2 are L-stable, and the error estimate falls back on them where the others are unstable.
    """

    order: int = HIGHEST_ORDER

    is_conservative: ClassVar[bool] = True
    is_adaptive: ClassVar[bool] = True
    has_adjoint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("order", whole("order", self.order, 2), range(2, HIGHEST_ORDER + 1))

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        if not system.options.accuracy:
            raise FeDDError(
                "BDF chooses its own steps: pass rtol=, with dt as the longest step if need be. "
                "Theta and SBP take fixed steps."
            )
        return BDFScheme(system, system.options.accuracy, self.order)
