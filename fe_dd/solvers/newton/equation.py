"""The nonlinear equation and its Jacobian, as Newton's method receives them."""

from collections.abc import Callable
from typing import NamedTuple

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.norm import Norm
from fe_dd.linalg.probing import Product
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.tolerance import InnerTolerance

Solve = Callable[[PETSc.Vec, PETSc.Vec, NDArray, NDArray | None], None]  # as `BlockSolver.solve`


class Linearisation(NamedTuple):
    """A factored Jacobian.

    Attributes
    ----------
    products
        The actions of the Jacobian and of its transpose.
    lagged
        A cheaper `solve` for later equations, for which this Jacobian is inexact anyway.
    limit
        Returns the fraction of a Newton step that each unknown should take.
    """

    solve: Solve
    scaling: Scaling
    products: tuple[Product, ...]
    lagged: Solve | None = None
    limit: Callable[[PETSc.Vec], NDArray] | None = None


class Equation(NamedTuple):
    """The equation defect(x) = 0, where the defect is zero on the prescribed unknowns.

    Attributes
    ----------
    linearise
        Returns the Jacobian of minus the defect at an iterate. If its second argument is False, a
        cheaper approximation is acceptable.
    start, first
        The first iterate, and its defect.
    sizes
        The norm of each field of the whole state, of which x may be only a change.
    """

    defect: Product
    linearise: Callable[[PETSc.Vec, bool], Linearisation]
    start: PETSc.Vec
    first: PETSc.Vec
    sizes: NDArray
    norm: Norm
    free: NDArray
    tolerance: InnerTolerance | None
