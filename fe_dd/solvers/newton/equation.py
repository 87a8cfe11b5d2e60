"""The nonlinear equation and its factored Jacobian, as Newton's method receives them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.norm import Norm
from fe_dd.linalg.scaling import Scaling
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.solvers.nullspace import remove_null

Solve = Callable[[PETSc.Vec, PETSc.Vec, NDArray, NDArray | None], None]  # as `BlockSolver.solve`


class Equation(ABC):
    """The equation defect(x) = 0 for a change x to a state. Its Jacobian is that of -defect.

    Attributes
    ----------
    start
        That state. Round-off is relative to its size.
    shift
        The step length that the Jacobian contains. An old one is tried only if this is unchanged.
    """

    start: PETSc.Vec
    shift: float

    @abstractmethod
    def defect(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Write the right side minus the left into `out`. The prescribed rows do not matter."""

    def fractions(self, x: PETSc.Vec, step: PETSc.Vec, jacobian: Any) -> NDArray | float:
        """Return the fraction of a Newton step from x that each unknown should take."""
        return 1.0

    def stop_before_poles(self, x: PETSc.Vec, step: PETSc.Vec) -> None:  # noqa: B027
        """Shorten a Newton step from x at each unknown that it would carry across a pole."""

    def is_spurious(self, x: PETSc.Vec) -> bool:
        """Return whether a root lies on another branch than the start."""
        return False


class Linearisation(NamedTuple):
    """A Jacobian that is ready for solves.

    Attributes
    ----------
    matrix
        The exact Jacobian, with `mult` and `multTranspose`, or None if `solve` approximates it.
    lagged
        A cheaper `solve` for later equations, for which this Jacobian is inexact anyway.
    """

    solve: Solve
    scaling: Scaling
    matrix: Any = None
    lagged: Solve | None = None


class NewtonLayout(NamedTuple):
    """The layout of x, the mask of its free entries, and the null vectors of the Jacobian.

    `has_roots` is that of the problem.
    """

    norm: Norm
    free: NDArray
    null_vectors: NDArray
    has_roots: bool

    def defect(self, equation: Equation, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Write the part of the defect that the free unknowns can remove into `out`."""
        equation.defect(x, out)
        np.copyto(out.array, 0, where=~self.free)
        remove_null(self.null_vectors, out)


class Task(NamedTuple):
    """What all attempts at one equation share.

    Attributes
    ----------
    linearise
        Returns the Jacobian at an iterate. It may approximate unless its second argument is True.
    x, defect
        The first iterate, and its defect.
    sizes, peaks
        The norm of each field of the state, and its largest value in earlier solves.
    tolerance, slack
        What the step allows under error control, and the fraction of it that the solve may leave.
    error
        With fixed steps, the relative error of each field's change, of which it may leave as much.
    """

    equation: Equation
    unknowns: NewtonLayout
    linearise: Callable[[PETSc.Vec, bool], Linearisation]
    x: PETSc.Vec
    defect: PETSc.Vec
    sizes: NDArray
    peaks: NDArray
    tolerance: InnerTolerance | None
    slack: float
    error: NDArray | float
