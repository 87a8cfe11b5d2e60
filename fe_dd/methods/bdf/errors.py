"""Propagates the errors of the BDF steps through the linearised equations.

With S the Jacobian of the storage and W the Jacobian of a step, the global error E obeys::

    W E = (the formula's known terms in S E) + (the truncation error)

The second term alone gives the local error. Where the equations are stiff, as at a node that has
just frozen, that error is far below the usual estimate from the correction. Each of the two errors
costs one solve.
"""

from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.system import System
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.methods.bdf.differences import HARMONIC, Differences
from fe_dd.solvers.jacobians import Factored

_SOLVE_SLACK = 32  # a solve for an error may be this many times less accurate than a solve for u


class ErrorTransport:
    """The errors of one step to u, given its corrections to the predictions of u and of H."""

    def __init__(
        self,
        system: System,
        step: Factored,
        u: PETSc.Vec,
        order: int,
        corrections: list[NDArray],
        tolerance: InnerTolerance | None,
    ) -> None:
        self._norm, self._step, self._order = system.norm, step, order
        self._sizes, self._tolerance = system.norm(u), tolerance
        truncation = system.mass.at(step.t) @ (correction := system.norm.vector(corrections[0]))
        if system.capacity:
            system.capacity.add_to(truncation, 1.0, step.t, u, correction)
        self._truncation = sum(corrections[1:], truncation.array_r) / (order + 1)

    def local(self) -> NDArray:
        """Return the local error."""
        return self._solved(self._truncation).array

    def accumulated(self, past: Differences) -> tuple[NDArray, Differences]:
        """Return the global error, and the differences of S E after the step from those before."""
        guess, lead = past.predict(self._order)
        error = self._solved(guess - lead + self._truncation / HARMONIC[self._order])
        stored = (self._step.slopes.storage @ error).array
        return error.array, past.appended(self._order, stored, stored - guess)

    def _solved(self, rhs: NDArray) -> PETSc.Vec:
        return self._step.solved(self._norm.vector(rhs), self._sizes, self._tolerance, _SOLVE_SLACK)
