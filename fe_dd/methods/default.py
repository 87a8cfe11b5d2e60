"""The method for a user who names none."""

from fe_dd.decomposition import Decomposition
from fe_dd.methods.bdf import BDF
from fe_dd.methods.protocol import Method
from fe_dd.methods.rational_krylov import RationalKrylov
from fe_dd.methods.sbp import SBP
from fe_dd.methods.schwarz import Schwarz


def default_methods(decomposition: Decomposition | None, has_horizon: bool) -> list[Method]:
    """The fastest first. Each one that refuses the problem leaves it to the next.

    The steps of `RationalKrylov` do not follow the solution, so they need a time scale from the
    user: an end that is not left to an event, or a longest step.
    """
    if decomposition:
        return [Schwarz(SBP(order=4, points=3))]
    return [RationalKrylov(), BDF()] if has_horizon else [BDF()]
