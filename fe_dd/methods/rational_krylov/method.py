"""The method `RationalKrylov`: its options, and the forms that it refuses."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fe_dd.arguments import real
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.data.loads import Boundary, Load
from fe_dd.discrete.subdomains.scope import refuse_for
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.probing import is_symmetric
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.rational_krylov.integrator import KrylovIntegrator
from fe_dd.methods.rational_krylov.weights import weighted_rows, why_not_separable
from fe_dd.problem.symbolic import interpolations_of
from fe_dd.solvers.constraints import require_no_constraints


@dataclass(frozen=True)
class RationalKrylov(BuiltIn):
    """Projection of a linear problem onto a rational Krylov space, solved exactly in time.

    The equations must have the form::

        M u' + A u = sum_j g_j(t) f_j

    with M and A constant in time, and Dirichlet values that are also sums of products g(t) f(x).
    The solution stays close to the space that is spanned by u0, the f_j, and repeated solves with
    `M + gamma A`. The method takes the Galerkin projection onto a few dozen such vectors, and
    solves the small system by its matrix exponential. Each vector costs one solve, and serves for
    many steps.

    The error depends on `tol` and not on `dt`, so `dt` only sets how often `u` is computed. The
    method needs no decomposition, and is the stepper's default for the problems that it accepts.

    Parameters
    ----------
    tol : float, optional
        The error in time with fixed steps, from 1e-10 to 1e-2. The default is 1e-8. It is measured
        in the norm of M, relative to the larger of `u` and a thousandth of the largest `u` so far.
        Fields whose sizes differ by more than a factor of 32 are weighted to count alike. An
        offset such as 293 K counts as part of `u`, and a material of low capacity counts little,
        so keep the default for copper beside air. The error is estimated from a smaller space,
        and is not a bound. If the stepper has a tolerance, the method meets that at every node
        and ignores `tol`.

    Raises
    ------
    FeDDError
        If `tol` is invalid. Building the stepper raises it for nonlinear terms, coefficients that
        depend on `t`, data that are not sums of products, equations without `Dt`, and terms in
        `Dt(u)` that are not symmetric. The method cannot be used inside `Schwarz` or a splitting.

    Notes
    -----
    The basis has up to 160 vectors, or about 30 for each load and boundary value if that is more.
    When it is full, or the script changes a `Constant` or `Function`, a new projection starts from
    `u`. The errors of successive projections add up. `stats.details` has the `"basis size"` and the
    number of `"projections"`.

    Krylov solvers default to a `ksp_rtol` of `tol / 100`. A looser one adds an error that the
    estimate does not see. If rates differ by about 1e9 or more, as with a penalty in place of a
    `DirichletBC`, round-off limits the accuracy, and fixed steps give a warning.
    """

    tol: float = 1e-8

    is_unsplit: ClassVar[bool] = True
    is_adaptive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        real("tol", self.tol, 1e-10, 1e-2)

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        load, boundary = system.load, system.boundary
        if not (system.has_summands and isinstance(load, Load) and isinstance(boundary, Boundary)):
            raise FeDDError(
                "RationalKrylov cannot be a part of another method, which would change its data "
                "in every step. Use Theta, ETD or SBP there."
            )
        refuse_for("RationalKrylov", _why_not_linear(system))
        require_no_constraints(system, "RationalKrylov")
        signed = weighted_rows(system, system.mass.at(system.start), np.ones(system.norm.count))
        if not is_symmetric(signed, system.norm):
            refuse_for("RationalKrylov", "its terms in Dt(u) are not symmetric")
        refuse_for("RationalKrylov", why_not_separable(system))
        return KrylovIntegrator(system, float(self.tol), rtol, dt)


def _why_not_linear(system: System) -> str | None:
    """Return why the system is not linear with constant coefficients, or None if it is."""
    if system.stored or system.capacity:
        return "its storage term is not a constant multiple of u"
    if system.nonlinear:
        is_interpolated = interpolations_of(system.problem.state, system.terms.nonlinear)
        if is_interpolated or system.terms.dual_nonlinear:
            return "u appears inside interpolate, or in a term that is no integral"
        return "it is nonlinear in u"
    if not system.has_constant_matrices:
        return "a coefficient depends on time"
    return None
