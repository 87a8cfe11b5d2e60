"""The PETSc solver of one matrix, which stops iterating once a robust solver is cheaper."""

import math
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.options import SolverOptions
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import smooth_response
from fe_dd.linalg.sparse import local_rows
from fe_dd.solvers.choice import Choice, Costs
from fe_dd.solvers.guess import Guess

_REASONS = PETSc.KSP.ConvergedReason
_MOST_ITERATIONS = 1000  # in one solve with incomplete factors
_NEGLIGIBLE = 1e-13  # an iteration stops when its correction is this small relative to u
_CLOSE = 1e-3  # the relative residual below which a guess is passed to `_correct`
_MEASURED_EVERY = 16  # close guesses
# The ratio of two fields' scales above which the matrix is scaled: for Krylov norms, for pivots.
_DRIFT, _PIVOTING_DRIFT = 16, 1e4


class LinearSolver:
    """Solves with incomplete factors at first, and switches to a robust solver if that pays.

    The number of solves and the quality of their guesses are not known in advance. So a large
    matrix starts with incomplete factors, and a budget equal to the set-up cost of the robust
    solver (exact factors or multigrid). Each solve is charged what it costs beyond a robust solve,
    and the robust solver takes over when the budget is spent. Costs are counted in iterations and
    not in seconds, so that runs are reproducible.

    If the fields differ in size, the matrix K is replaced by R K S. The diagonal matrix S holds the
    scale of each field, so that the Krylov norm weighs the fields alike. R equilibrates the rows,
    so that pivots are chosen well, or equals S if the solver relies on symmetry.

    Parameters
    ----------
    largest
        The number of unknowns in the largest block.
    scales
        The scales of the fields in the last solve with a similar matrix.

    Attributes
    ----------
    reason, iterations
        PETSc's converged reason and the number of iterations, for the last solve.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        norm: Norm,
        options: SolverOptions,
        largest: int,
        scales: NDArray | None = None,
    ) -> None:
        self._norm, self._options, self._largest = norm, options, largest
        self._choice = self._unscaled = Choice(matrix, norm, options, largest)
        self._scales, self._weights = np.ones((2, norm.count))
        self._seen = np.zeros(norm.count)
        self._factors: tuple[PETSc.Vec, PETSc.Vec] | None = None
        self._budget = self._smooth_response = 0.0
        self._is_checked, self._close_guesses, self._rhs_per_x, self.iterations = False, 0, 1.0, 0
        if scales is not None:
            self._rescale(scales, _DRIFT)
        elif np.count_nonzero(norm.lengths) > 1 and not self._choice.is_definite:
            self._rescale(self._choice.scaling.scales(), _PIVOTING_DRIFT)
        self._set_up(may_be_incomplete=True)

    @property
    def iterates(self) -> bool:
        return self._guess is not None

    @property
    def scales(self) -> NDArray | None:
        """The scales of the fields in the latest iterative solves, or None if none were needed."""
        return self._seen if self._guess and self._seen.any() else None

    def solve(
        self, rhs: PETSc.Vec, x: PETSc.Vec, sizes: NDArray | float, allowed: NDArray | None
    ) -> None:
        """See `BlockSolver.solve`."""
        if self._guess and np.count_nonzero(self._norm.lengths) > 1:
            scales = self._unscaled.scaling.scales(sizes, self._norm(rhs))
            # Checking the row scales costs an iteration, so wait until a scale doubles or halves.
            if ((scales > 2 * self._seen) | (self._seen > 2 * scales)).any():
                self._seen = scales
                if self._rescale(scales, _DRIFT):
                    self._set_up(may_be_incomplete=self._costs is not None)
        floor = _NEGLIGIBLE * math.sqrt(self._norm.lengths @ (sizes / self._scales) ** 2)
        rhs = rhs * self._factors[0] if self._factors else rhs
        if self._smooth_response and allowed is not None:
            floor = max(floor, self._allowed_residual(rhs, allowed))
        self._solve(rhs, x, floor)
        if self._factors:
            x.pointwiseMult(x, self._factors[1])

    def solve_many(self, rhs: NDArray) -> NDArray:
        """Return the solution for each row of an array. MUMPS solves them all in one pass."""
        rows, columns = (one.array_r for one in self._factors) if self._factors else (1.0, 1.0)
        given, found = np.ascontiguousarray(rhs * rows), np.zeros(rhs.shape)
        if not self._costs or self._give_up_incomplete():
            sizes, comm = (self._choice.matrix.sizes[0], (None, len(rhs))), self._norm.comm
            b, x = (PETSc.Mat().createDense(sizes, array=a.T, comm=comm) for a in (given, found))
            self._ksp.setInitialGuessNonzero(False)
            self._ksp.matSolve(b, x)
            self.reason = self._ksp.getConvergedReason()
        return found * columns

    def refactor(self, matrix: PETSc.Mat) -> bool:
        """Factor new values with the same ordering and symbolic factors. Return True on success."""
        own, was_definite = self._choice.matrix, self._choice.is_definite
        if self.iterates or own != self._ksp.getOperators()[0]:
            return False
        patterns = ((rows.indptr, rows.indices) for rows in map(local_rows, (own, matrix)))
        if anywhere(self._norm.comm, not all(map(np.array_equal, *patterns))):
            return False
        matrix.copy(own, PETSc.Mat.Structure.SAME)
        if self._factors:
            own.diagonalScale(*self._factors)
        self._choice = Choice(own, self._norm, self._options, self._largest)
        try:
            return was_definite == self._choice.is_definite and self._choice.is_solved_by(self._ksp)
        except PETSc.Error:  # CHOLMOD fails on an indefinite matrix
            return False

    def _allowed_residual(self, rhs: PETSc.Vec, errors: NDArray) -> float:
        """Return the preconditioned residual norm at which the worst node meets its tolerance.

        The error that a Krylov solver leaves is smooth, so the residual understates it. That error
        is concentrated around the nodes where the right-hand side is large.
        """
        allowed = (errors / self._scales)[self._norm.lengths > 0].min()
        peak = rhs.norm(PETSc.NormType.NORM_INFINITY)
        nodes = (rhs.norm() / peak) ** 2 if 0 < peak < math.inf else 1.0
        nodes = min(max(nodes, 1 / self._smooth_response), self._norm.lengths.sum())
        return self._options.slack * allowed * self._smooth_response * math.sqrt(nodes)

    def _solve(self, rhs: PETSc.Vec, x: PETSc.Vec, floor: float) -> None:
        self.iterations = 0
        left = self._guess.fill(rhs, x) if self._guess else 1.0
        if math.isnan(left):
            self.reason = _REASONS.DIVERGED_NANORINF
            return
        if not (costs := self._costs):
            if self._smooth_response:
                self._ksp.setTolerances(atol=floor)
            self._run(rhs, x, left < 1)
        elif not self._solves_in_budget(costs, rhs, x, left, floor) and self._give_up_incomplete():
            self._run(rhs, x, False)
        if self._guess and self.reason > 0:
            self._guess.learn(x)

    def _run(self, rhs: PETSc.Vec, x: PETSc.Vec, has_guess: bool) -> None:
        self._ksp.setInitialGuessNonzero(has_guess)
        self._ksp.solve(rhs, x)
        self.reason = self._ksp.getConvergedReason()
        self.iterations += self._ksp.getIterationNumber()

    def _solves_in_budget(
        self, costs: Costs, rhs: PETSc.Vec, x: PETSc.Vec, left: float, floor: float
    ) -> bool:
        """Iterate within the budget, and return whether the solve converged."""
        ksp, matrix, self._budget = self._ksp, self._choice.matrix, self._budget + costs.solve
        ksp.setTolerances(atol=floor, max_it=int(max(1, min(self._budget, _MOST_ITERATIONS))))
        if left < _CLOSE:
            self._correct(rhs, x, floor)
        else:
            self._run(rhs, x, left < 1)
        self._budget = min(self._budget - self.iterations, costs.set_up)
        if self.reason > 0 and self.iterations and not self._is_checked:
            # Unstable incomplete factors can make a wrong solution look converged.
            self._is_checked, miss = True, (matrix @ x - rhs) / matrix.getDiagonal()
            return bool(miss.norm() <= 1e3 * max(ksp.rtol * x.norm(), floor))
        return self.reason > 0

    def _correct(self, rhs: PETSc.Vec, x: PETSc.Vec, floor: float) -> None:
        """Solve for the correction to a close guess x, with an absolute tolerance.

        For a relative tolerance PETSc would apply the preconditioner to `rhs`, which is a fifth of
        the work. So the norm of the preconditioned `rhs` is measured only occasionally.
        """
        (residual, correction), size = self._work, x.norm()
        if self._close_guesses % _MEASURED_EVERY == 0:
            self._ksp.getPC().apply(rhs, correction)
            self._rhs_per_x = min(correction.norm() / (size or 1), 1.0)
        self._close_guesses += 1
        self._ksp.setTolerances(atol=max(floor, self._ksp.rtol * self._rhs_per_x * size))
        self._choice.matrix.mult(x, residual)
        residual.aypx(-1.0, rhs)
        self._run(residual, correction, False)
        x.axpy(1.0, correction)

    def _rescale(self, scales: NDArray, drift: float) -> bool:
        """Rescale the matrix if the scales have drifted apart by `drift`. Return True if so."""
        norm, unscaled = self._norm, self._unscaled
        known = (norm.lengths > 0) & (scales > 0) & (scales < np.inf)
        columns = rows = np.where(
            known, scales / scales[known].max(initial=0 if known.any() else 1), self._scales
        )
        if not unscaled.needs_symmetry:
            terms = norm(unscaled.scaling.row_sums @ columns)
            rows = np.divide(
                1, terms, out=np.ones(norm.count), where=(terms > 0) & (terms < np.inf)
            )
        ratios = (columns / self._scales)[known], (rows / self._weights)[known]
        if not known.any() or all(ratio.max() <= drift * ratio.min() for ratio in ratios):
            return False
        # Powers of two add no round-off, so a symmetric matrix stays so.
        self._weights, self._scales = 2.0 ** np.log2([rows, columns]).round().clip(-300, 300)
        self._factors = norm.zeros(), norm.zeros()
        for vector, values in zip(self._factors, (self._weights, self._scales), strict=True):
            vector.array[:] = values[norm.fields]
        self._choice = unscaled.scaled(*self._factors)
        return True

    def _give_up_incomplete(self) -> bool:
        try:
            self._set_up(may_be_incomplete=False)
        except FeDDError:  # report it through `reason`, which reaches the other ranks
            self.reason = _REASONS.DIVERGED_PCSETUP_FAILED
            return False
        return True

    def _set_up(self, may_be_incomplete: bool) -> None:
        choice = self._choice
        incomplete = choice.incomplete() if may_be_incomplete else None
        self._ksp, self._manager = incomplete or choice.robust()
        self._costs = choice.robust_costs() if incomplete else None
        self._budget = self._costs.set_up if self._costs else 0.0
        self._work: Any = choice.matrix.createVecs() if incomplete else ()
        is_direct = self._ksp.getType() == "preonly"
        memory = self._options.is_brief, self._options.guesses
        self._guess = None if is_direct else Guess(self._norm.layout, self._ksp.rtol, *memory)
        # Block Jacobi reports a zero pivot only on the rank that has met it.
        has_failed = anywhere(self._norm.comm, self._ksp.getPC().getFailedReason())
        self.reason = _REASONS.DIVERGED_PCSETUP_FAILED if has_failed else 0
        self._smooth_response, options = 0.0, self._options
        if options.slack and not (is_direct or self.reason or options.names_a_solver):
            self._smooth_response = smooth_response(self._ksp)
            if "ksp_rtol" not in options.given:
                self._ksp.rtol = min(self._ksp.rtol, options.slack * self._smooth_response)
