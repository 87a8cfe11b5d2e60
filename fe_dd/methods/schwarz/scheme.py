"""The step of `Schwarz`: solve for the traces of a window, and then step through the window."""

import math
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.adjoint.operations import Restore, restoration
from fe_dd.discrete.subdomains.overlap import Overlap
from fe_dd.errors import MethodError
from fe_dd.methods.protocol import History, Scheme, StepResult
from fe_dd.methods.schwarz.coarse import CoarseCorrection
from fe_dd.methods.schwarz.group import Group
from fe_dd.methods.schwarz.sweeps import Sweeps, Window
from fe_dd.solvers.constraints import Constraints
from fe_dd.solvers.fixed_point import FixedPoint


class SchwarzScheme(Scheme):
    """Schwarz waveform relaxation over windows of one or more steps.

    Let y be the traces over a window, and sweep(y) the traces that the subdomains compute from
    them. For each window::

        guess y
        solve y = sweep(y)
        sweep once more, one step for each call of `step`, to give u

    The last sweep lets a callback see every step although no step is stored. With fixed steps, the
    subdomains keep their own states from window to window. Under a tolerance each window starts
    from u, so that a rejected step is cheap to repeat.
    """

    def __init__(
        self,
        sweeps: Sweeps,
        fixed_point: FixedPoint,
        window: int,
        coarse_on: Overlap | None,
        dt: float,
    ) -> None:
        self.sweeps, self._system, self._fixed_point = sweeps, sweeps.system, fixed_point
        self._steps, self._usual_dt, self._coarse_on = window, dt, coarse_on
        self._coarse: CoarseCorrection | None = None
        self._t_end, local = math.inf, sweeps.groups[0].scheme
        self.is_trapezoidal, self.lacks_multipliers = local.is_trapezoidal, local.lacks_multipliers
        system, substeps = self._system, max(group.grid.substeps for group in sweeps.groups)
        self.order, self.widest_gap = local.order, local.widest_gap / substeps
        self._interfaces = [one.interface.at(0.0) for one in system.couplings]
        self._has_tolerance = system.options.rtol is not None
        needs_start = local.is_trapezoidal and system.has_constraints
        self._constraints = Constraints(system, system.start) if needs_start else None
        self.reset()

    def reset(self) -> None:
        self._window: Window | None = None
        self._is_fresh, self._is_restored = True, False
        self._slopes = {group: np.zeros(len(group.receivers)) for group in self.sweeps.groups}

    def look_ahead(self, t_end: float) -> None:
        self._t_end = t_end

    def change_dt(self, dt: float) -> bool:
        """Take a new step length. The overlap and the Robin parameter stay as they are."""
        self._usual_dt, self._coarse = dt, None
        return all(group.scheme.change_dt(dt / group.grid.substeps) for group in self.sweeps.groups)

    def step(self, u: PETSc.Vec, t: float, dt: float) -> StepResult:
        self._require_fixed_contacts(t)
        if self._is_restored and not self._matches(u, t):
            self._window = None
        self._is_restored, restored = False, []
        if not self._continues(t, dt):
            restored = self._set_initial_values(u, t)
            self._solve_window(self._next_window(t, dt))
        result = self._step_in_window()
        self._gather(u)
        # The tape gets the local operations without their results, which are stacked vectors.
        local = []
        return StepResult()

    def _require_fixed_contacts(self, t: float) -> None:
        if self._interfaces != [one.interface.at(t) for one in self._system.couplings]:
            raise MethodError(
                "Schwarz cannot follow a Contact whose mesh moves. Build the stepper again, or "
                "use Theta or BDF."
            )

    def _set_initial_values(self, u: PETSc.Vec, t: float) -> list[Restore]:
        """Prepare the subdomains for a new window, and return the operations for the tape."""
        if self._window is None:
            restored = self._restrict(u, t)
            if self._is_fresh:
                for group in self.sweeps.groups:
                    group.scheme.reset()
            self._is_fresh = False
            return restored
        self._end_window(self._window)
        if self._constraints and self._edits != self._system.edits:
            return self._restrict(u, t)
        if self._has_tolerance:
            for group in self.sweeps.groups:
                group.restrict(u)
        return []

    def _gather(self, u: PETSc.Vec) -> None:
        """Write the subdomains' solutions into u."""
        for group in self.sweeps.groups:
            group.solution.write(group.state, u)

    def _matches(self, u: PETSc.Vec, t: float) -> bool:
        """Return whether the subdomains' solutions agree with u.

        After `restore` they do not, if the script has changed the data since the checkpoint.
        """
        system = self._system
        self._gather(again := u.copy())
        gaps = system.norm((again - u).array_r * ~system.without_rate(t))
        return bool((gaps <= 1e-10 * system.norm(u)).all())

    def _restrict(self, u: PETSc.Vec, t: float) -> list[Restore]:
        """Start the subdomains from u, and return the operations on u for the tape.

        Algebraic equations couple all subdomains, so they are first solved on the whole mesh.
        """
        restored = restoration(self._constraints, u, t) if self._constraints else []
        for group in self.sweeps.groups:
            group.restrict(u)
        return restored

    def _continues(self, t: float, dt: float) -> bool:
        """Return whether this step is the next one of the solved window, with the same data."""
        if (window := self._window) is None:
            return False
        is_next = self._done < window.steps and abs(window.time(self._done) - t) < dt / 2
        return is_next and dt == window.dt and self._edits == self._system.edits

    def _next_window(self, t: float, dt: float) -> Window:
        """Return the window from t, shortened so that it does not pass the end of the run."""
        fitting = (self._t_end - t) / dt + 1e-6 if dt == self._usual_dt else 1
        return Window(t, dt, max(1, math.floor(min(self._steps, fitting))))

    def _solve_window(self, window: Window) -> None:
        """Solve for the traces, and rewind the subdomains for the last sweep."""
        sweeps = self.sweeps
        for group in sweeps.groups:
            group.mark()
        traces = self._solve_traces(window, self._guess_traces(window))
        self._window, self._done, self._edits = window, 0, self._system.edits
        self._old_traces = sweeps.views(traces, window.steps)
        self._new_traces = sweeps.views(traces.copy(), window.steps)
        self._system.stats.iterations += 1
        for group in sweeps.groups:
            group.rewind()

    def _step_in_window(self) -> StepResult | None:
        """Take the next step of the last sweep."""
        assert self._window
        result = self.sweeps.advance(self._window, self._done, self._old_traces, self._new_traces)
        self._done += 1
        return result

    def _end_window(self, window: Window) -> None:
        """Keep the last traces and their slopes, from which the next window is guessed."""
        for group, new in self._new_traces.items():
            last = new[self._done - 1, -1]
            before = new[self._done - 2, -1] if self._done > 1 else group.marked.start
            if window.dt == self._usual_dt:
                self._slopes[group] = (last - before) / window.dt
            group.set_start(last)

    def _guess_traces(self, window: Window) -> NDArray:
        """Return the local scheme's prediction, or else a linear extrapolation of the traces."""
        is_published = window.steps == 1 and self._fixed_point.acceleration == "none"
        if is_published and (predicted := self.sweeps.predict(window)) is not None:
            return predicted
        traces = self.sweeps.zeros(window.steps)
        for group, view in self.sweeps.views(traces, window.steps).items():
            elapsed = window.dt * (np.arange(window.steps)[:, None] + group.grid.times)
            view[:] = group.start + elapsed[:, :, None] * self._slopes[group]
        return traces

    def _solve_traces(self, window: Window, guess: NDArray) -> NDArray:
        """Return the solution of y = sweep(y)."""
        sweeps, fixed_point, coarse = self.sweeps, self._fixed_point, self._coarse_for(window)
        sweep, before = partial(sweeps.sweep, window), self._sizes(marked=True)

        def weigh(_: NDArray) -> NDArray:
            return fixed_point.weights(np.maximum(before, self._sizes()), window.start, window.dt)

        fields, without_data = sweeps.fields(window.steps), partial(sweep, has_data=False)
        return fixed_point.solve(sweep, guess, fields, before, weigh, without_data, coarse)

    def _sizes(self, marked: bool = False) -> NDArray:
        """Return the largest magnitude of each field, at present or at the window's start."""
        states = (
            (g.blocks.norm, g.marked.state if marked else g.state) for g in self.sweeps.groups
        )
        return np.max([norm.largest(state) for norm, state in states], axis=0)

    def _coarse_for(self, window: Window) -> CoarseCorrection | None:
        """Return the coarse correction for a window, or None if it gets none.

        The correction is only a preconditioner, so it is kept when the coefficients change.
        """
        if not self._coarse_on or window.dt != self._usual_dt:
            return None
        if not self._coarse or self._coarse.steps != window.steps:
            with self._system.phases("coarse set-up"):
                self._coarse = CoarseCorrection(self.sweeps, self._coarse_on, window)
        return self._coarse

    def history(self) -> History:
        """Return the state at the start of the present window, which `restore` solves again.

        Under a tolerance every window starts from u, so the local schemes' histories are enough.
        """
        if self._is_fresh:
            return {}
        if self._has_tolerance:
            groups = enumerate(self.sweeps.groups)
            return {"local": {str(number): group.scheme.history() for number, group in groups}}
        assert self._window
        window = self._window
        history: dict[str, Any] = {"window": [window.start, window.dt, window.steps, self._done]}
        for number, group in enumerate(self.sweeps.groups):
            state, start, local = group.marked
            arrays = {"state": state.array_r, "start": start, "slope": self._slopes[group]}
            history[f"{number} local"] = local
            # Subdomains of one colour share no unknown, so each colour fits in a global vector.
            for name, values in arrays.items():
                stacked = group.blocks.zeros()
                stacked.array[_entries(group, name)] = values
                for colour, entries in enumerate(group.stack.colours):
                    history[f"{number} {name} {colour}"] = whole = self._system.zeros()
                    entries.write(stacked, whole)
        return history

    def restore(self, history: History) -> None:
        if "local" in history:
            self._is_fresh = False
            for group, local in zip(self.sweeps.groups, history["local"].values(), strict=True):
                group.scheme.restore(local)
            return
        self.reset()
        if not history:
            return
        self._is_fresh = False
        for number, group in enumerate(self.sweeps.groups):
            arrays = {}
            for name in ("state", "start", "slope"):
                stacked = group.blocks.zeros()
                for colour, entries in enumerate(group.stack.colours):
                    entries.read(history[f"{number} {name} {colour}"], stacked)
                arrays[name] = stacked.array_r[_entries(group, name)].copy()
            group.state.array[:], group.start, self._slopes[group] = arrays.values()
            group.scheme.restore(history[f"{number} local"])
        start, dt, steps, done = history["window"]
        self._solve_window(Window(start, dt, int(steps)))
        for _ in range(int(done)):
            self._step_in_window()
        self._is_restored = True

    def carry_on(self, history: History, growth: float) -> None:
        if "local" not in history:
            self.reset()
            return
        self._is_fresh = False
        for group, local in zip(self.sweeps.groups, history["local"].values(), strict=True):
            group.scheme.carry_on(local, growth)


def _entries(group: Group, name: str) -> NDArray | slice:
    """Return the stacked entries that the array with this name in the history has values for."""
    return slice(None) if name == "state" else group.receivers
