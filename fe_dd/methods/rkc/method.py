"""`RKC`, and the forms that it refuses."""

from dataclasses import dataclass, field
from typing import ClassVar

from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.subdomains.scope import refuse_for
from fe_dd.discrete.system import System
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.rkc.integrator import ChebyshevIntegrator
from fe_dd.methods.rkc.storage import why_not_lumped


@dataclass(frozen=True)
class RKC(BuiltIn):
    """Runge-Kutta-Chebyshev steps of order two, after Sommeijer, Shampine and Verwer.

    The steps are explicit, so they need no factors and no solver, and a rank exchanges values only
    with its neighbours. A step takes as many stages as it needs to be stable, which is about the
    root of 1.5 `dt` times the spectral radius of the equations. The method suits diffusion and
    reactions that are only mildly stiff. It takes fixed steps or `rtol`, and needs no
    decomposition.

    Parameters
    ----------
    _yields : bool, optional
        Only the default method sets this, so that `BDF` takes over when it would cost less.

    Notes
    -----
    The terms with `Dt` must be lumped, as by `dx(scheme="KMV", degree=1)`, and every equation must
    have one. A nonlinear quantity inside `Dt` is inverted node by node, and is conserved.

    Where advection dominates, a step is stable only up to a Courant number of about 1. Under a
    tolerance the steps then become that short. `stats.details["stages"]` counts the stages.
    """

    _yields: bool = field(default=False, repr=False, kw_only=True)

    is_conservative: ClassVar[bool] = True
    is_adaptive: ClassVar[bool] = True

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        refuse_for("RKC", why_not_lumped(system))
        return ChebyshevIntegrator(system, self._yields)
