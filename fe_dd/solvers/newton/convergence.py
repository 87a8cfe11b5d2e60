"""Decides when Newton's method stops, and when it needs a new Jacobian."""

import math

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.errors import StepError
from fe_dd.linalg.norm import Norm, relative
from fe_dd.linalg.probing import noise
from fe_dd.solvers.newton.equation import Linearisation

REASONS = PETSc.SNES.ConvergedReason

_EPSILON = np.finfo(float).eps
_NEGLIGIBLE = 1e-10  # a relative correction that may be round-off, once convergence has slowed
_LARGEST_NOISE = 1e-3  # a larger relative correction never counts as round-off
_DIVERGENCE_RATIO = 1e12  # a change of this many times the size of the state counts as divergence
_STAGNATION_LIMIT = 3  # iterations without a new smallest residual or correction


def jacobian_serves(left: float, before: float) -> bool:
    """Return whether an old Jacobian may be kept: an iteration with it must gain a digit."""
    return left <= 0.1 * before


class Convergence:
    """The convergence test of one SNES solve.

    A field has converged when its residual has fallen by `snes_rtol`, or when its estimated error
    is below `snes_rtol` of its change or `snes_stol` of its size. All fields have converged when
    the corrections no longer shrink, and round-off in the terms of the residual can explain them.

    Parameters
    ----------
    sizes, peaks
        The norm of each field of the state, and its largest value in earlier solves.
    gives_up
        Whether to stop as soon as there is no progress.
    allowed
        Under error control, two rows with an entry for each field: the allowed error at any node,
        and the allowed sum of the defect. Otherwise None.

    Attributes
    ----------
    needs_jacobian
        Whether the last iteration was too slow.
    is_done
        For each field, whether it has converged.
    """

    def __init__(
        self, norm: Norm, sizes: NDArray, peaks: NDArray, gives_up: bool, allowed: NDArray | None
    ) -> None:
        self._allowed = None if allowed is None else allowed[0]
        self._imbalance = np.full(norm.count, np.inf) if allowed is None else allowed[1]
        self._largest = np.full(norm.count, np.inf)
        self._norm, self._sizes, self._peaks, self._gives_up = norm, sizes, peaks, gives_up
        self._scales = sizes
        self._residuals: list[NDArray] = []
        self._corrections = [np.full(norm.count, np.inf)] * 2
        self._is_exact, self.needs_jacobian, self.is_done = False, False, np.zeros(norm.count, bool)

    def note(self, correction: PETSc.Vec, is_exact: bool) -> None:
        """Record a full Newton step, and whether its Jacobian was evaluated at its own iterate."""
        self._corrections.append(self._norm(correction))
        self._is_exact = is_exact
        if self._allowed is not None:
            self._largest = self._norm.largest(correction)

    def test(
        self, snes: PETSc.SNES, defect: PETSc.Vec, moved: NDArray, jacobian: Linearisation
    ) -> int:
        """Return SNES's converged reason, from the unscaled defect and the norm of the change."""
        self._residuals.append(residual := self._norm(snes.getFunction()[0]))
        merits = np.linalg.norm(self._residuals, axis=1)
        iteration = len(merits) - 1
        # An infinite slope gives corrections of zero, far from any solution.
        if not (math.isfinite(merits[-1] + moved.sum()) and jacobian.scaling.is_finite):
            return REASONS.DIVERGED_FUNCTION_NANORINF
        if snes.atol and defect.norm() <= snes.atol:
            return REASONS.CONVERGED_FNORM_ABS
        scaling = jacobian.scaling
        if (
            merits[-1] > merits[0]
            and relative(moved, scaling.scales(self._sizes)) > _DIVERGENCE_RATIO
        ):
            return REASONS.DIVERGED_DTOL
        self._scales = scales = scaling.scales(sizes := self._sizes + moved)
        allowed = np.max([snes.stol * sizes, snes.rtol * moved, 8 * _EPSILON * scales], axis=0)
        has_fallen = residual <= snes.rtol * self._residuals[0]
        self.is_done = has_fallen | (self._error(merits) <= allowed)
        if self._allowed is not None and iteration:
            is_close = self._error_left(merits) <= self._allowed
            if is_close.any() and np.isfinite(self._imbalance).any():
                is_close &= abs(self._norm.sums(defect)) <= self._imbalance
            self.is_done |= is_close
        if self.is_done.all():
            return REASONS.CONVERGED_FNORM_RELATIVE
        reason = self._judge_progress(snes.rtol, merits, defect, jacobian)
        return reason or (REASONS.DIVERGED_MAX_IT if iteration >= snes.max_it else reason)

    def _judge_progress(
        self, rtol: float, merits: NDArray, defect: PETSc.Vec, jacobian: Linearisation
    ) -> int:
        """Return the reason, and tell round-off, divergence and a stale Jacobian apart."""
        steps = [relative(one, self._scales) for one in self._corrections]
        before, last = steps[-2:]
        is_slow = len(merits) > 1 and not jacobian_serves(merits[-1], merits[-2])
        has_stalled, self.needs_jacobian = last > before / 2, False
        if (has_stalled or (is_slow and last < _NEGLIGIBLE)) and self.is_round_off(
            jacobian, defect
        ):
            return REASONS.CONVERGED_SNORM_RELATIVE
        if not is_slow:
            return REASONS.ITERATING
        is_only_a_guess = len(steps) == 2
        is_stuck = min(len(one) - np.argmin(one) for one in (merits, steps)) > _STAGNATION_LIMIT + 1
        if self._gives_up and (is_only_a_guess or is_stuck):
            return REASONS.DIVERGED_DTOL
        if self._is_noise(jacobian, defect):
            self.needs_jacobian = not jacobian_serves(last, before)
        elif self._allowed is not None:  # keep it if one more such iteration would converge
            left = self._error_left(merits) * merits[-1] / merits[-2]
            self.needs_jacobian = bool((left > self._allowed)[~self.is_done].any())
        else:
            self.needs_jacobian = merits[-1] ** 2 > rtol * merits[0] * merits[-2]
        return REASONS.ITERATING

    def _is_noise(self, jacobian: Linearisation, defect: PETSc.Vec) -> bool:
        """Return whether the defect is at the round-off level of its terms."""
        weighted = self._norm(defect.array_r * jacobian.scaling.weights(self._scales))
        return all(weighted < 64 * _EPSILON)

    def _error(self, merits: NDArray) -> NDArray:
        """Estimate the error from the last correction and contraction rate (Hairer and Wanner)."""
        before, last = self._corrections[-2:]
        if not np.isfinite(before).all():
            return last
        rate = max(relative(last, before), merits[-1] / merits[-2])
        return last * rate / (1 - rate) if jacobian_serves(rate, 1) else last

    def _error_left(self, merits: NDArray) -> NDArray:
        """Estimate each field's largest nodal error from the rate at which its residual falls."""
        before, last = self._residuals[-2:]
        rates = np.maximum(np.nan_to_num(last / before), max(merits[-1] / merits[-2], 0.01))
        if len(self._corrections) > 3:
            steps = [relative(one, self._scales) for one in self._corrections[-2:]]
            rates = np.maximum(rates, steps[1] / (steps[0] or np.inf))
        # Cap the rates, since that of a field whose residual was already small means nothing.
        rates = np.minimum(rates, max(0.5, min(merits[-1] / merits[-2], 0.999)))
        return self._largest * rates / (1 - rates)

    def is_round_off(self, jacobian: Linearisation, defect: PETSc.Vec) -> bool:
        """Return whether round-off in the residual can explain the last correction."""
        norm, correction, scales = self._norm, self._corrections[-1], self._scales
        if correction[scales == 0].any():  # a field with a scale of zero has no round-off
            return False
        # Terms that cancel inside the form leave more round-off than its Jacobian shows.
        if self._is_exact and relative(correction, np.maximum(self._peaks, scales)) < _NEGLIGIBLE:
            return True
        if not relative(correction, scales) < _LARGEST_NOISE:
            return False
        errors, answer = noise(norm), norm.zeros()
        errors.array[:] = (2 * errors.array_r - 3) * (jacobian.scaling.row_sums @ scales) * _EPSILON
        try:
            jacobian.solve(errors, answer, 0 * scales, None)
        except StepError:  # an iterative solver cannot resolve noise either
            return self._is_noise(jacobian, defect)
        return all(correction <= 8 * norm(answer) + 8 * _EPSILON * scales)
