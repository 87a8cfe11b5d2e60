"""When Newton's method stops, and when it needs a new Jacobian."""

import math

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.linalg.norm import Norm, relative
from fe_dd.linalg.scaling import Scaling

REASONS = PETSc.SNES.ConvergedReason

_EPSILON = np.finfo(float).eps
_NEGLIGIBLE = 1e-10  # a correction that is not worth another iteration, once round-off is near
_PATIENCE = 3  # iterations without a new smallest residual


def jacobian_serves(left: float, before: float) -> bool:
    """Whether an old Jacobian may be kept: an iteration with it must gain a digit."""
    return left <= 0.1 * before


class Convergence:
    """The test of one run of SNES.

    A field has converged when its residual has fallen by `snes_rtol`, or when its last correction
    is below `snes_rtol` of its change or `snes_stol` of its size. All have converged when the
    corrections no longer shrink and the residual is only the round-off of its terms.

    Parameters
    ----------
    sizes, peaks
        The norm of the state, and its largest value in earlier solves.
    gives_up
        Whether to stop as soon as the residual no longer falls.

    Attributes
    ----------
    needs_jacobian
        Whether the last iteration was too slow.
    is_done
        For each field, whether it has converged.
    """

    def __init__(self, norm: Norm, sizes: NDArray, peaks: NDArray, gives_up: bool) -> None:
        self._norm, self._sizes, self._peaks, self._gives_up = norm, sizes, peaks, gives_up
        self._residuals: list[NDArray] = []
        self._corrections = [np.full(norm.count, np.inf)] * 2
        self._is_exact, self.needs_jacobian, self.is_done = False, False, np.zeros(norm.count, bool)

    def note(self, correction: PETSc.Vec, is_exact: bool) -> None:
        """A full Newton step, and whether its Jacobian was that of its own iterate."""
        self._corrections.append(self._norm(correction))
        self._is_exact = is_exact

    def test(self, snes: PETSc.SNES, defect: PETSc.Vec, moved: NDArray, scaling: Scaling) -> int:
        """From the unscaled residual, the norm of the change so far, and the Jacobian's scaling."""
        self._residuals.append(residual := self._norm(snes.getFunction()[0]))
        merits = np.linalg.norm(self._residuals, axis=1)
        iteration = len(merits) - 1
        if not math.isfinite(merits[-1]):
            return REASONS.DIVERGED_FUNCTION_NANORINF
        if snes.atol and defect.norm() <= snes.atol:
            return REASONS.CONVERGED_FNORM_ABS
        scales = scaling.scales(sizes := self._sizes + moved)
        allowed = np.max([snes.stol * sizes, snes.rtol * moved, 8 * _EPSILON * scales], axis=0)
        has_fallen = residual <= snes.rtol * self._residuals[0]
        self.is_done = has_fallen | (self._corrections[-1] <= allowed)
        if self.is_done.all():
            return REASONS.CONVERGED_FNORM_RELATIVE
        self.needs_jacobian = False
        if iteration and not jacobian_serves(merits[-1], merits[-2]):
            is_noise = all(self._norm(defect.array_r * scaling.weights(scales)) < 64 * _EPSILON)
            before, last = (relative(one, scales) for one in self._corrections[-2:])
            if self._has_stalled(is_noise, before, last, scales):
                return REASONS.CONVERGED_SNORM_RELATIVE
            if len(self._corrections) == 2 and self._gives_up:  # the step was only a guess
                return REASONS.DIVERGED_DTOL
            if self._gives_up and not is_noise and merits.argmin() < iteration - _PATIENCE:
                return REASONS.DIVERGED_DTOL
            is_nearly_done = merits[-1] ** 2 <= snes.rtol * merits[0] * merits[-2]
            self.needs_jacobian = not (
                jacobian_serves(last, before) if is_noise else is_nearly_done
            )
        return REASONS.DIVERGED_MAX_IT if iteration >= snes.max_it else REASONS.ITERATING

    def _has_stalled(self, is_noise: bool, before: float, last: float, scales: NDArray) -> bool:
        if is_noise:
            return last > before / 2 or last < _NEGLIGIBLE
        # Terms that cancel inside the form leave more round-off than its Jacobian shows.
        is_small = relative(self._corrections[-1], np.maximum(self._peaks, scales)) < _NEGLIGIBLE
        return self._is_exact and is_small and last > before / 2
