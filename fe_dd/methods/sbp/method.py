"""The public class `SBP`."""

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
from firedrake.petsc import PETSc

from fe_dd.arguments import one_of, whole
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.linalg.blocks import Blocks
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.sbp.integrator import SlabIntegrator
from fe_dd.methods.sbp.operators import ORDERS, Operator, equidistant, fewest_points, lobatto
from fe_dd.solvers.newton import Solve
from fe_dd.solvers.nullspace import factored

_DEFAULT_POINTS = {2: 3, 4: 8, 6: 4, 8: 5}


@dataclass(frozen=True)
class SBP(BuiltIn):
    """Step the whole domain implicitly with a summation-by-parts operator in time.

    Each step is a slab of several time points, which are solved for together, as in the work of
    Ålund and Nordström. `dt` is the length of the slab, not the spacing of its points. With
    ``D = P^-1 Q`` the operator on a slab of unit length, the values U at the points solve::

        M (D U)_i / dt + A U_i + N(U_i) = b(t_i) - delta_i0 M (U_0 - u0) / (P_00 dt)

    The last term imposes the initial value u0 weakly, and the last point starts the next slab.
    Dirichlet values hold exactly at each point. The scheme is L-stable and energy stable for any
    `dt`, takes any form and element, and needs no decomposition.

    Parameters
    ----------
    order : {2, 4, 6, 8}, optional
        The order in time. The default is 2.
    points : int, optional
        The number of time points in a slab, both ends included. ``order / 2 + 1`` gives the
        Gauss-Lobatto points, and so the Lobatto IIIC method. ``2 * order`` or more, or any number
        from 3 on at order 2, gives equidistant points and the operator SBP(order, order / 2). The
        default, None, is 3, 8, 4 and 5 points for the orders 2, 4, 6 and 8.

    Raises
    ------
    FeDDError
        If there is no operator for this order and number of points.

    Notes
    -----
    A slab costs about one spatial solve for each point, and half as many factorisations are kept.
    ``SBP(4, 3)`` is therefore the cheapest way to order 4 in memory and set-up.

    `stats.details` has the number of ``"time points"``. If the problem is nonlinear or its
    matrices depend on time, it also counts the ``"Newton iterations"``, and as
    ``"slab iterations"`` the iterations of GMRES on whole slabs.
    """

    order: int = 2
    points: int | None = None

    is_unsplit: ClassVar[bool] = True
    is_conservative: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("order", whole("order", self.order, 2), ORDERS)
        if self.points is None:
            return
        spectral, fewest = self.order // 2 + 1, fewest_points(self.order)
        points = whole("points", self.points, 2, 1000)  # the operator in time is factored densely
        if points != spectral and points < fewest:
            raise FeDDError(
                f"SBP(order={self.order}) needs {spectral} points (Gauss-Lobatto) or at least "
                f"{fewest} (equidistant), not {self.points}."
            )

    @property
    def operator(self) -> Operator:
        """The summation-by-parts operator on a slab of unit length.

        Its attributes are `nodes`, the time points from 0 to 1, `weights`, the diagonal of the norm
        P, `derivative`, the matrix D as a SciPy sparse array, and `order`.
        """
        points = self.points or _DEFAULT_POINTS[self.order]
        return lobatto(points) if points == self.order // 2 + 1 else equidistant(self.order, points)

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        @cache
        def blocks(block_size: int) -> Blocks:
            norm = system.norm.on(np.repeat(system.norm.fields, block_size))
            return Blocks.numbered(norm, np.repeat(system.block_of, block_size))

        def factors(matrix: PETSc.Mat, block_size: int) -> Solve:
            options = replace(system.options, block_size=block_size)
            return factored(system, blocks(block_size), matrix, options).solve

        system.stats.block_sizes = blocks(1).sizes.tolist()
        return SlabIntegrator(system, self.operator, factors, dt)
