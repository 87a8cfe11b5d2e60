"""The public class `ExplicitFlux`."""

from dataclasses import dataclass

from fe_dd.arguments import one_of, positive
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.subdomains.scope import beyond_cells, refuse_for
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.explicit_flux.integrator import ExplicitFluxIntegrator
from fe_dd.methods.explicit_flux.interfaces import Interfaces
from fe_dd.methods.explicit_flux.layout import MixedLayout
from fe_dd.methods.explicit_flux.mixed_form import MixedForm
from fe_dd.methods.explicit_flux.subdomain_steps import SubdomainSteps
from fe_dd.methods.explicit_flux.width import Width


@dataclass(frozen=True)
class ExplicitFlux(BuiltIn):
    """Take the interface fluxes from the last time level, then solve each subdomain implicitly.

    This is the domain decomposition of Dawson and Dupont. It needs a decomposition, but no overlap
    and no iteration, and it conserves mass. In return, the distance that diffusion covers in a step
    must fit in the subdomains. The problem must be a mixed form, with a lowest-order Raviart-Thomas
    flux q for each DG0 scalar p::

        K^-1 q + grad p = g,      c Dt(p) + div q + reaction = f

    The interface flux is found in one of two ways. The *average* is the published weighted average
    along grid lines. It applies when a rectangular grid is cut into boxes, the flux law is linear,
    and the flux mass matrix is diagonal, as ``dx(scheme="KMV", degree=1)`` makes it for a diagonal
    K. Everywhere else, the *correction* updates each interface flux by the jump in p that the last
    step has left there.

    Parameters
    ----------
    width : float, optional
        H, the distance on each side of an interface that its flux depends on. The default, None,
        is the smallest H with ``a dt / H^2 <= 1/4``, where ``a = K / c`` is the local diffusivity.
        The bound is 1/6 for ``time_order=2`` in 3D. A given width that breaks the bound, or for
        which the subdomains are too small, gets a warning.
    kernel_order : {2, 4}, optional
        The kernel of the average. The default, 2, is a hat of half-width H. The kernel of order 4
        reaches 2 H, and is refused where the average does not apply.
    time_order : {1, 2}, optional
        The default, 1, is backward Euler. 2 is the two-step backward difference formula, with one
        backward Euler step at the start and after each jump in the data. With the default width,
        its order in time is 1.5, or 2 with ``kernel_order=4`` and smooth coefficients.
    harmonic : bool, optional
        Whether the average takes the harmonic mean of the coefficient, which is exact across
        jumps. The default is True. False takes the coefficient on the interface, as published, and
        is refused where the average does not apply.

    Raises
    ------
    FeDDError
        If an argument has none of these values.

    Notes
    -----
    `stats.details` has these entries:

    ``"interface flux"``
        ``"average"`` or ``"correction"``.
    ``"width"``
        The largest H.
    ``"interface size"``
        The number of interface facets.

    With fixed steps, the stepper raises `StepError` in three cases: the default H does not fit in
    the subdomains, advection with velocity b has ``b^2 dt / a > 1`` on an interface, or the
    interface fluxes oscillate and grow. In the first two, the message gives the largest `dt` that
    works. Under a tolerance, the stepper shortens its steps instead, also where it
    would otherwise warn about a given width.
    """

    width: float | None = None
    kernel_order: int = 2
    time_order: int = 1
    harmonic: bool = True

    def __post_init__(self) -> None:
        if self.width is not None:
            object.__setattr__(self, "width", positive("width", self.width))
        one_of("kernel_order", self.kernel_order, (2, 4))
        one_of("time_order", self.time_order, (1, 2))
        one_of("harmonic", self.harmonic, (True, False))

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        if decomposition is None:
            raise FeDDError(
                "ExplicitFlux needs a decomposition, such as Decomposition.from_tags(mesh) or "
                "Decomposition.boxes(mesh, (4, 4)). Theta needs none."
            )
        refuse_for("ExplicitFlux", beyond_cells(system.problem, system.terms))
        form = MixedForm(system)
        layout = MixedLayout(form, decomposition)
        width = Width(self.width, dt, self.time_order, system.options.dimension, rtol is not None)
        steps = SubdomainSteps(layout)
        interfaces = Interfaces(steps, width, self.kernel_order, self.harmonic)
        return ExplicitFluxIntegrator(interfaces, steps, self.time_order, dt)
