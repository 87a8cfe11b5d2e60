"""Takes one step of a scheme, with the safeguards that all schemes share."""

import math
from functools import cached_property

from firedrake.petsc import PETSc

from fe_dd.adjoint.operations import PutBack, TapeEntry
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.storage import StorageChanges
from fe_dd.errors import NOT_FINITE, FeDDError, NewtonError, StepError
from fe_dd.methods.protocol import History, Scheme, StepResult, operations_of
from fe_dd.solvers.constraints import Constraints
from fe_dd.solvers.multipliers import Multipliers
from fe_dd.solvers.nullspace import Compatibility, null_parts, remove_null
from fe_dd.solvers.stage import StageSolver, put_back_stage
from fe_dd.stepping.ringing import Ringing

_MOST_HALVINGS = 5
_INSTANT = 1e-9  # this fraction of a step is negligible
_NO_RESULT = StepResult()


class Advance:
    """Wraps the steps of a scheme.

    It conserves the stored quantity when a coefficient inside `Dt` jumps, and completes the fields
    that have no time derivative. For fixed steps it also repeats a step in halves if Newton's
    method fails, and watches for ringing.
    """

    def __init__(self, system: System, scheme: Scheme) -> None:
        self._system, self._storage = system, StorageChanges(system)
        self._lost: PETSc.Vec | None = None
        self._has_stepped, self.compatibility = False, Compatibility(system)
        member = Constraints(system, system.start).multipliers if scheme.lacks_multipliers else None
        if member is not None and system.options.is_taped:
            raise FeDDError(
                "This method finds unknowns of index 2, such as a pressure, in a way that has no "
                "adjoint, and pyadjoint's annotation is on. Use Theta(1) or the default method."
            )
        shots = 1 if scheme.is_trapezoidal else 2  # one shot is enough for second order
        self._multipliers = None if member is None else Multipliers(system, member, shots)
        self._ringing = Ringing(system, member) if scheme.is_trapezoidal else None

    def start(self, u: PETSc.Vec, t: float) -> None:
        """Start afresh from u, which is taken to be consistent with the present coefficients."""
        self._lost, self._has_stepped = None, False
        self._storage.start_at(t)
        self._system.jumps.reset()
        self._null_parts = null_parts(self._system.null_vectors, u)
        if self._ringing:
            self._ringing.reset()

    def sync_from_user(self, u: PETSc.Vec, t: float) -> None:
        """Note what the script's changes have done to the stored quantity, for the next step."""
        if not self._has_stepped:
            self._storage.start_at(t)
        elif (lost := self._storage.lost(u, t)) is not None:
            self._lost = lost if self._lost is None else self._lost + lost

    def step(
        self, scheme: Scheme, before: PETSc.Vec, u: PETSc.Vec, t: float, dt: float, end: float
    ) -> StepResult:
        """Take a fixed step from `before` into u. `end` is t + dt without its round-off."""
        done: list[TapeEntry] = []
        before.copy(u)
        self._system.jumps.begin_step(u, t, dt)
        try:
            result = self._step_between_switches(scheme, u, t, dt, end, done)
            self.compatibility.require(u, end)
            if self._ringing:
                self._ringing.watch(before, u, t, dt)
        except BaseException:
            scheme.reset()
            self._storage.start_at(t)
            raise
        self.note_step(before, u, dt)
        result = result if isinstance(result, StepResult) else _NO_RESULT
        return result._replace(operations=done) if self._system.options.is_taped else result

    def conserve_storage(
        self, scheme: Scheme, u: PETSc.Vec, t: float, dt: float
    ) -> list[TapeEntry]:
        """Adjust u for changes in the storage coefficients, before a step without a switch."""
        instant = _instant(t, dt)
        done = self._put_back(scheme, self._lost, u, t, instant)
        self._lost = None
        return done + self._put_back(scheme, self._storage.lost(u, t), u, t, instant)

    def note_step(self, before: PETSc.Vec, u: PETSc.Vec, dt: float) -> None:
        """Take note of an accepted step from `before` to u."""
        self._lost, self._has_stepped = None, True
        if self._multipliers:
            self._multipliers.watch(before, u, dt)

    def complete(self, scheme: Scheme, u: PETSc.Vec, t: float, dt: float) -> None:
        """Fill in the parts of u that the steps leave open, before the user sees it."""
        scheme.complete(u, t)
        if self._multipliers:
            self._multipliers.recover(u, t, dt)
        if len(vectors := self._system.null_vectors):
            remove_null(vectors, u, keep=self._null_parts)

    def history(self, u: PETSc.Vec, t: float) -> History:
        lost = {} if self._lost is None else {"lost": self._lost}
        return {"changes": self._system.jumps.history(u, t), **lost}

    def restore(self, history: History, u: PETSc.Vec, t: float) -> None:
        self.start(u, t)
        self._lost, self._has_stepped = history.get("lost"), True
        self._system.jumps.restore(history.get("changes", []))

    def _step_between_switches(
        self, scheme: Scheme, u: PETSc.Vec, t: float, dt: float, end: float, done: list[TapeEntry]
    ) -> object:
        """Take a step in parts that end where a storage coefficient switches.

        Return the scheme's result for the last part, and append the operations to `done`.
        """
        instant = _instant(end, dt)
        has_split = False
        done += self._put_back(scheme, self._lost, u, t, instant)
        while (switch := self._storage.next_switch(t, end)) is not None:
            if switch - t > instant:
                self._step_or_halve(
                    scheme, u, t, dt if end - switch <= instant else switch - t, done
                )
                scheme.complete(u, switch)
                dt, has_split = end - switch, True
            done += self._put_back(scheme, self._storage.lost(u, t := switch), u, t, instant)
        if end - t > instant or not has_split:
            return self._step_or_halve(scheme, u, t, dt, done)
        return None

    def _put_back(
        self, scheme: Scheme, lost: PETSc.Vec | None, u: PETSc.Vec, t: float, instant: float
    ) -> list[TapeEntry]:
        """Adjust u so that it stores what it did before, and return the operations for the tape.

        A loss of zero is still taped, because it may be nonzero for other values of the controls.
        """
        is_taped = self._system.options.is_taped
        if lost is None or not (lost.norm() or is_taped):
            return []
        stage = put_back_stage(self._system, u, t, instant, lost)
        self._solver.solve(stage, change := self._system.zeros())
        u.axpy(1.0, change)
        scheme.reset()
        return [TapeEntry(PutBack(t, instant), [u.array_r.copy()])] if is_taped else []

    def _step_or_halve(
        self,
        scheme: Scheme,
        u: PETSc.Vec,
        t: float,
        dt: float,
        done: list[TapeEntry],
        depth: int = 0,
    ) -> object:
        """Take a step. If Newton's method fails, take it again in two halves, recursively."""
        # Newton's method cannot fail on constant matrices, so those need no copy of u.
        before = u if self._system.has_matrices and self._is_constant else u.copy()
        try:
            result: object = scheme.step(u, t, dt)
        except NewtonError as error:
            if depth == _MOST_HALVINGS:
                raise StepError(f"even in {2**depth} parts, {error}") from None
            self._system.stats.rejected += 1
            before.copy(u)
            scheme.reset()
            for start in (t, t + dt / 2):
                result = self._step_or_halve(scheme, u, start, dt / 2, done, depth + 1)
        else:
            if self._system.options.is_taped:
                done += operations_of(result, u.array_r.copy())
        if not math.isfinite(u.norm()):
            raise StepError(NOT_FINITE)
        return result

    @cached_property
    def _is_constant(self) -> bool:
        return not (self._system.mass.depends_on_time or self._system.operator.depends_on_time)

    @cached_property
    def _solver(self) -> StageSolver:
        return StageSolver(self._system)


def _instant(t: float, dt: float) -> float:
    """Return a length of time that is negligible beside dt, but does not vanish beside t."""
    return max(_INSTANT * dt, 4 * math.ulp(t))
