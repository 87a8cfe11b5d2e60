"""The method `ETD`: its options and its set-up."""

from dataclasses import dataclass, replace
from typing import ClassVar

from fe_dd.arguments import one_of, real
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.etd.integrator import ETDIntegrator
from fe_dd.solvers.constraints import Constraints


@dataclass(frozen=True)
class ETD(BuiltIn):
    """Exponential time differencing, which solves the linear part exactly in time.

    The equations are `M u' = R(u, t) = b - A u - N(u)`. With the phi functions taken at
    `-dt M^-1 A`, a step of ETD2 is::

        a  = u0 + dt phi_1 M^-1 R(u0, t0)
        u1 = a + dt phi_2 M^-1 (R(a, t1) - R(u0, t0) + A (a - u0))

    ETD1 stops at a, and takes the data at t1. Both follow Hoang, Ju and Wang. M need not be
    lumped, and the method needs no decomposition.

    A reaction N is explicit. The Jacobian at u0 takes the place of A if a nonlinear term has a
    derivative, is a point term or a contact, or stands in an equation without `Dt`.

    Parameters
    ----------
    order : {1, 2}, optional
        The order in time. Order 1 holds loads and boundary values at their values at the end of
        the step. Order 2, the default, interpolates them linearly.
    tol : float, optional
        The error of the phi functions in one step, relative to `u`, from 1e-12 to 1e-2. The
        default is 1e-10. Round-off limits it to about 1e-16 times the norm of `dt M^-1 A`. For
        diffusion, the phi functions need one factorisation and 15, 20 or 25 solves for 1e-6, 1e-8
        or 1e-10, whatever `dt / h**2` is. If the stepper has a tolerance, `tol` is replaced by
        `rtol / 1000`, kept between 1e-12 and 1e-6.

    Raises
    ------
    FeDDError
        If an argument is invalid.

    Notes
    -----
    Advection and growth need a polynomial of higher degree, and then up to 32 substeps.
    `stats.details["solves per phi"]` has the resulting cost. If that does not reach `tol`,
    building or stepping raises `StepError`.

    A step also raises `StepError` if the explicit reaction is too fast, from about
    `dt |N'| = 1.8`. Split a stiff reaction off with `SequentialSplitting`.

    Inside `Schwarz`, ETD is refused for Stokes flow and Biot's equations, where it would have
    only first order.
    """

    order: int = 2
    tol: float = 1e-10

    is_unsplit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("order", self.order, (1, 2))
        real("tol", self.tol, 1e-12, 1e-2)

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        if system.whole is not system and not Constraints(system.whole, system.start).is_solvable:
            raise FeDDError(
                "Inside Schwarz, ETD loses its order on this form, because its equations without "
                "Dt constrain the other fields. Use Theta or SBP as the local scheme, or ETD alone."
            )
        tolerance = float(self.tol)
        if rtol:
            tolerance = min(max(1e-3 * rtol, 1e-12), 1e-6)
            options = replace(system.options, tolerance=max(tolerance / 100, 1e-12))
            system = replace(system, options=options)
        return ETDIntegrator(system, self.order, tolerance, dt)
