"""The public class `InterfaceSystem`."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.arguments import one_of, whole
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.subdomains.scope import beyond_cells, refuse_for
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.interface_system.broken import BrokenSpace
from fe_dd.methods.interface_system.differences import FiniteDifferences
from fe_dd.methods.interface_system.elements import Elements
from fe_dd.methods.interface_system.integrator import BrokenIntegrator
from fe_dd.methods.interface_system.lifted import broken_system
from fe_dd.methods.interface_system.scope import (
    is_discontinuous,
    require_grid_points,
    require_penalties_apply,
)
from fe_dd.methods.interface_system.solver import InterfaceSolver
from fe_dd.methods.sbp import SBP
from fe_dd.methods.sbp.integrator import SlabIntegrator
from fe_dd.methods.sbp.operators import ORDERS
from fe_dd.solvers.newton import Solve


@dataclass(frozen=True)
class InterfaceSystem(BuiltIn):
    """Solve on subdomains that are joined by penalties, through a system for their interfaces.

    This is the domain decomposition of Ålund and Nordström, with summation by parts in time. It
    needs a decomposition, but no overlap and no iteration, and it is energy stable for any `dt`.
    Each subdomain has its own copy of the unknowns on its interfaces, and penalty terms join the
    copies. A slab takes local solves, one solve for the interface unknowns, and local solves again
    for the back-substitution.

    The scheme keeps the jumps between the copies from step to step, and in checkpoints. `u` gets
    the mean of the copies, weighted by their diagonal entries of the mass matrix. Changing `u` sets
    all copies to it. A discontinuous space needs no penalties beyond the form's own `dS` terms, and
    the result is then that of `SBP`.

    Parameters
    ----------
    time : SBP, optional
        The method in time. The default is ``SBP()``. `dt` is the length of its slab.
    space_order : {None, 2, 4, 6, 8}, optional
        The default, None, keeps the finite elements of `u`. A number takes summation-by-parts
        finite differences of that interior order, with the vertices as grid points. `u` must then
        be in ``"CG", 1`` on a flat mesh of quadrilaterals. Each subdomain must be a structured
        block with four corners and at least ``2 * space_order`` points each way (2 at order 2),
        and the blocks must meet corner to corner.
    interface : {None, "direct", "gmres"}, optional
        How the interface system is solved. ``"direct"`` forms and factors its matrix, which takes
        one local solve for each interface unknown around a block. ``"gmres"`` does not form it, and
        is faster for a few slabs. The default, None, is direct while no block touches more than
        2,000 interface unknowns, and the blocks of a rank add at most 40 million entries to the
        interface matrix.

    Raises
    ------
    FeDDError
        If an argument has none of these values.

    Notes
    -----
    The stepper's `solver_parameters` apply to the subdomain solves, and `stats.iterations` includes
    the iterations of GMRES on the interface. `stats.details` has the entries of `SBP`, and these:

    ``"interface"``
        The number of interface unknowns.
    ``"interface solve"``
        ``"direct"`` or ``"gmres"``, if there is an interface.
    ``"energy"``
        The discrete energy ``u^T M u`` of all copies. A discontinuous space does not have it.

    The stepper raises `FeDDError` for nonlinear storage, a nullspace, a `Contact`, fields on
    several meshes, an unknown in the space R, and a term in `u` that is an interpolation or not an
    integral. Unless the space is discontinuous, it also refuses:

    - a space that is not all continuous, such as Raviart-Thomas;
    - nonlinear diffusion or advection;
    - `dS` terms, second derivatives, and derivatives in the ``Dt(u)`` term, as in SUPG;
    - a `Cofunction`, a point source, `interpolate` and `subdomain_data`.
    """

    time: SBP = field(default_factory=SBP)
    space_order: int | None = None
    interface: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.time, SBP):
            raise FeDDError(f"time must be a value such as SBP(order=4), not {self.time!r}.")
        if self.space_order is not None:
            one_of("space_order", whole("space_order", self.space_order, 2), ORDERS)
        one_of("interface", self.interface, (None, "direct", "gmres"))

    @staticmethod
    def subdomains_per_side(points: int) -> int:
        """Return Ålund and Nordström's rule for the number of subdomains along a square grid.

        With N points along each side and M by M subdomains, the rule makes one subdomain about as
        large as the interface system. M is the root of ``M^3 - M^2 = N / 2``, rounded.

        Parameters
        ----------
        points : int
            N, the number of grid points along each side.

        Returns
        -------
        int
            M, the number of subdomains along each side. It is 3 for 48 points.
        """
        return round(np.roots([1, -1, 0, -whole("points", points, 1, math.inf) / 2]).real.max())

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        if decomposition is None:
            raise FeDDError(
                "InterfaceSystem needs a decomposition, such as Decomposition.from_tags(mesh). "
                "SBP needs none."
            )
        if len(system.null_vectors):
            raise FeDDError("InterfaceSystem takes no nullspace. Use SBP or Theta, which do.")
        refuse_for("InterfaceSystem", beyond_cells(system.problem, system.terms))
        parts, space = decomposition, system.problem.space
        if self.space_order:
            require_grid_points(space, parts.mesh)
        elif is_discontinuous(space, parts):  # The form's own dS terms join the subdomains.
            return self._slabs(system, BrokenSpace(space, parts).subdomain, dt)
        require_penalties_apply(system.problem)
        broken = BrokenSpace(space, parts)

        def build(dt: float) -> tuple[System, Integrator]:
            if self.space_order:
                in_space: Elements = FiniteDifferences(space, parts, broken, self.space_order)
            else:
                in_space = Elements(space, parts, broken)
            options = replace(system.options, wide=(self.space_order or 0) > 2)
            coupled = replace(broken_system(system, in_space), options=options)
            return coupled, self._slabs(coupled, broken.subdomain, dt)

        return BrokenIntegrator(system, broken, build, dt)

    def _slabs(self, system: System, subdomain: NDArray, dt: float) -> Integrator:
        """Return the integrator in time, which solves each matrix by an `InterfaceSolver`."""
        subdomain = np.where(system.free, subdomain, -1)

        def factors(matrix: PETSc.Mat, block_size: int) -> Solve:
            return InterfaceSolver(system, subdomain, self.interface, matrix, block_size).solve

        return SlabIntegrator(system, self.time.operator, factors, dt)
