"""Solves stages within bounds, by a semismooth Newton method.

With F the defect of a stage and d about the diagonal of its Jacobian, the variational inequality is

    d (clip(u + F / d) - u) = 0.

That is F = 0 at a node that stays inside, and u = bound at a node that F pushes outwards.
"""

import math

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.data.bounds import Bounds
from fe_dd.discrete.system import System
from fe_dd.linalg.sparse import combination, diagonal_matrix
from fe_dd.linalg.tolerance import InnerTolerance
from fe_dd.solvers.jacobians import Jacobians, StageEquation, StageFactors
from fe_dd.solvers.newton import Linearisation, Newton


class BoundedStages:
    """Newton's method for the stages of a system with bounds."""

    def __init__(self, system: System, bounds: Bounds, factors: StageFactors) -> None:
        self._system, self._bounds, self._factors = system, bounds, factors
        self._newton, self._shift = Newton(system, self._linearise), math.nan

    def solve(
        self, stage: StageEquation, x: PETSc.Vec, tolerance: InnerTolerance | None
    ) -> PETSc.Vec:
        """Do what `Newton.solve` does."""
        system, room = self._system, self._bounds.ends - stage.start.array_r
        np.clip(x.array_r, *room, out=x.array, where=system.free)
        if not math.isclose(self._shift, stage.shift):  # an old Jacobian needs its own d
            self._diagonal, self._shift = self._estimate(stage, x), stage.shift
        return self._newton.solve(_Bounded(system, stage, room, self._diagonal), x, tolerance)

    def _estimate(self, stage: StageEquation, x: PETSc.Vec) -> NDArray:
        """Return d. Its size hardly matters, but its sign tells which way an equation pushes."""
        latest, norm = self._factors.latest, self._system.norm
        slopes = stage.slopes(x, latest.slopes.rate if latest else None)
        stored, rate = (
            np.nan_to_num(one.getDiagonal().array_r, posinf=0, neginf=0) for one in slopes
        )
        signs = np.where(norm.sums(stored) != 0, norm.sums(stored), norm.sums(rate))
        sizes = abs(stored) + stage.shift * abs(rate)
        largest = norm.largest(sizes)
        sizes = np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1)[norm.fields])
        return np.where(signs[norm.fields] < 0, -sizes, sizes)

    def _linearise(self, stage: "_Bounded", x: PETSc.Vec, must_be_exact: bool) -> Linearisation:
        factored = self._factors.linearise(stage, x, must_be_exact)
        norm, inverse, whole = self._system.norm, stage.held / stage.diagonal, stage.jacobian

        def solve(rhs: PETSc.Vec, x: PETSc.Vec, sizes: NDArray, allowed: NDArray | None) -> None:
            moves = norm.vector(inverse * rhs.array_r)
            factored.solve(rhs - whole @ moves, x, sizes, allowed)
            x.axpy(1.0, moves)

        return Linearisation(solve, factored.scaling, whole)


class _Bounded(StageEquation):
    """A stage whose change must lie between the two rows of `room`.

    Attributes
    ----------
    held, jacobian
        The mask of the nodes on a bound and the Jacobian, at the last call of `matrix`.
    """

    held: NDArray

    def __init__(
        self, system: System, stage: StageEquation, room: NDArray, diagonal: NDArray
    ) -> None:
        self._system, self._stage, self._room, self.diagonal = system, stage, room, diagonal
        self.start, self.shift = stage.start, stage.shift
        self.middle, self.end = stage.middle, stage.end

    def defect(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._held(x, out)

    def slopes(self, change: PETSc.Vec, rate: PETSc.Mat | None = None) -> Jacobians:
        return self._stage.slopes(change, rate)

    def matrix(self, change: PETSc.Vec, slopes: Jacobians) -> PETSc.Mat:
        """Return the Jacobian without the columns of the held nodes, which keeps its symmetry."""
        system, matrix = self._system, slopes.shifted(self.shift)
        self.held = self._held(change, system.zeros())
        others = system.norm.vector(1.0 * ~self.held)
        own = diagonal_matrix(self.held * self.diagonal, system.comm)
        matrix.diagonalScale(L=others)
        self.jacobian = combination((1.0, matrix), (1.0, own))
        matrix.diagonalScale(R=others)
        return combination((1.0, matrix), (1.0, own))

    def fractions(self, x: PETSc.Vec, step: PETSc.Vec, jacobian: PETSc.Mat) -> NDArray | float:
        return np.where(self.held, 1.0, self._stage.fractions(x, step, jacobian))

    def stop_before_poles(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        self._stage.stop_before_poles(x, step)

    def is_spurious(self, x: PETSc.Vec) -> bool:
        return self._stage.is_spurious(x)

    def _held(self, x: PETSc.Vec, out: PETSc.Vec) -> NDArray:
        """Write the defect into `out`, and return the mask of the nodes that a bound holds."""
        self._stage.defect(x, out)
        wanted, (least, most) = out.array_r / self.diagonal, self._room - x.array_r
        held = ((wanted < least) | (wanted > most)) & self._system.free
        np.copyto(out.array, self.diagonal * wanted.clip(least, most), where=held)
        return held
