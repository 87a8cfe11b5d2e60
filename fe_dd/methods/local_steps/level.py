"""The steps of one patch, each of which may be taken again in a smaller one."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.discrete.data import Sources
from fe_dd.discrete.system import System
from fe_dd.errors import NOT_FINITE, SingularError, StepError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.probing import used_rows
from fe_dd.methods.local_steps.long_step import Masked, long_step, losses
from fe_dd.methods.local_steps.pace import OVERHEAD, WIDEST, Paces, Work
from fe_dd.methods.local_steps.patch import Link, Patch
from fe_dd.methods.local_steps.span import Span
from fe_dd.methods.local_steps.tr_bdf2 import NODES, Step, tr_bdf2
from fe_dd.methods.protocol import Outlook
from fe_dd.methods.step_length import towards
from fe_dd.solvers.stage import Factored, Stage, StageSolver

_ACTIVE, _CORRECTED = 0.5, 2.0  # of the allowed error: to be refined, and in a flux correction
_NEGLIGIBLE = 0.01  # of the allowed error, in what a load that is left out would have brought
_SMALLEST = 200, 4 * OVERHEAD  # unknowns for local steps, in the whole mesh and in a patch
_TOO_LONG = 20.0  # the error ratio that stands for a step with too much to refine
_ROUGH, _TRIES, _MOST_STEPS = 3, 3, 5000


class Stalled(StepError):
    """The local steps get nowhere."""


class Trial(NamedTuple):
    """A step that is good if its `ratio` is at most one. See `Step` for `totals`."""

    ratio: float
    error: NDArray
    span: Span
    totals: NDArray
    inner: Work | None = None
    share: float = 0.0


class Level:
    """A plain step is rejected if its error is too large anywhere. A long one is mended there:

    1. It is taken on the linearised equations, without the part of a load that is too fast for it.
    2. The unknowns with a large error take shorter steps, with boundary values from the long one.
    3. The equations are integrated over the step, each cell on its finest level. What they leave,
       mostly at the rim, is the right-hand side of a last solve. So nothing is lost between levels.
    """

    def __init__(self, patch: Patch, paces: Paces, depth: int) -> None:
        self._patch, self._paces, self._depth, self._pace = patch, paces, depth, paces[depth]
        self._system = system = patch.system
        assert system.options.accuracy
        self.tolerance, self._solver = system.options.accuracy, StageSolver(system)
        self._size = int(system.norm.lengths.sum())

    def attempt(self, u: PETSc.Vec, t: float, dt: float) -> Trial:
        self._paces.count(self._size)
        is_long = self._may_refine and self._pace.refines
        return self._long(u, t, dt) if is_long else self._plain(u, t, dt)

    def accept(self, trial: Trial, ratio: float) -> Outlook:
        system, paces, span = self._system, self._paces, trial.span
        if not span.link:
            before, after = (self._vector(span.values[row]) for row in (0, -1))
            spreads, end = self.tolerance.spreads, span.t + span.dt
            paces.accumulation.add(system, before, after, end, span.dt, ratio, spreads)
            paces.accumulation.rescale(self.tolerance.growth(before, after))
            paces.shortest = span.dt
            paces.count(shortest_steps=1)
        if trial.inner is None:
            return self._pace.after_plain(ratio, self._may_refine)
        return self._pace.after_long(ratio, self._size, trial.share, trial.inner)

    def cover(self, u: PETSc.Vec, t: float, end: float) -> tuple[list[Span], NDArray, Work]:
        """Move u to a time, in steps of its own."""
        length, spans, totals = self._pace.length, list[Span](), np.zeros((3, u.local_size))
        length.dt, work, dt = float(np.fmin(length.dt, (end - t) / 2)), np.zeros(3), math.nan
        for _ in range(_MOST_STEPS):
            stop = towards(t, length.dt, end, may_stretch=True)
            dt = dt if math.isclose(dt, stop - t, rel_tol=1e-9) else stop - t
            if dt < 1e-12 * abs(end):
                break
            try:
                trial = self.attempt(after := u.copy(), t, dt)
            except (Stalled, SingularError):
                raise
            except StepError:
                length.fail(dt)
                continue
            if not trial.ratio <= 1:
                length.reject(dt, Outlook(trial.ratio, 2), not spans)
                continue
            length.accept(dt, self.accept(trial, trial.ratio))
            self.tolerance.observe(after.copy(u), self._paces.accumulation.share)
            spans.append(trial.span)
            totals += trial.totals
            cost, inner = self._size + OVERHEAD, trial.inner or Work()
            work += cost, cost + inner.total, inner.shortest_steps or 1
            if (t := stop) == end:
                return spans, totals, Work(*work.tolist())
        raise Stalled(f"the local steps do not get beyond t = {t:g}.")

    @property
    def _may_refine(self) -> bool:
        return self._size > _SMALLEST[self._depth > 0] and bool(self.tolerance.has_spread.any())

    def _plain(self, u: PETSc.Vec, t: float, dt: float) -> Trial:
        step = tr_bdf2(self._system, self._solver, u, t, dt)
        if not math.isfinite(u.norm()):
            raise StepError(NOT_FINITE)
        if watch := self._patch.watch:
            step.truncation.array[:] += watch.look(t, dt).missed
        error = self._solved(step.factored, step.truncation.array_r, u, _ROUGH)
        ratio = self.tolerance.ratios(error, u, self._paces.accumulation.share.whole).max()
        if self._system.stored and not self._depth and ratio <= 1:
            self._correct(step, u, t + dt)
        return Trial(ratio, error, Span(t, dt, step.values), step.totals)

    def _long(self, u: PETSc.Vec, t: float, dt: float) -> Trial:
        start, share, pace = u.copy(), self._paces.share(dt), self._pace
        system, omitted, active = self._without_fast_load(start, t, dt, share)
        step = long_step(system, self._solver, u, t, dt)
        rhs = step.truncation.array_r + step.totals[1] - step.totals[2] + omitted
        active |= ~np.isfinite(rhs)
        error = self._solved(step.factored, np.where(np.isfinite(rhs), rhs, 0), start, _ROUGH)
        ratios = self.tolerance.at_nodes(error, start, share)
        active |= ratios > _ACTIVE
        for _ in range(_TRIES):
            grown = self._grown(active, step.factored)
            if (part := self._system.comm.allreduce(grown.sum()) / self._size) > WIDEST:
                break
            mended = step._replace(values=step.values.copy(), totals=step.totals.copy())
            span, work = self._refine(mended, grown, t, dt) if part else (None, Work())
            u.array[:] = mended.values[-1]
            if part or not system.has_matrices:
                misses = self.tolerance.at_nodes(self._correct(mended, u, t + dt), u, share)
                if anywhere(system.comm, not (misses <= _CORRECTED).all()):
                    active |= misses > _ACTIVE
                    pace.widen()
                    continue
            ratio = 0.0 if part else self._system.norm.largest(ratios).max()
            span = span or Span(t, dt, mended.values)
            return Trial(ratio, error, span, mended.totals, work, part)
        pace.strike()
        start.copy(u)
        return Trial(_TOO_LONG, 1.0 * active, Span(t, dt, step.values), step.totals)

    def _without_fast_load(
        self, u: PETSc.Vec, t: float, dt: float, share: float
    ) -> tuple[System, NDArray | float, NDArray]:
        """Also gives a bound on what is left out, and the mask of where that matters."""
        system = self._system
        if not (watch := self._patch.watch):
            return system, 0.0, np.zeros(u.local_size, bool)
        view, masses = watch.look(t, dt), abs(system.total_mass(u, t).getDiagonal().array_r)
        gains = np.divide(view.total, masses, np.zeros_like(masses), where=system.free)
        counts = ~(self.tolerance.at_nodes(gains, u, share) <= _NEGLIGIBLE)
        kept = counts & ~view.is_fast
        parts = [system.load.separable]  # type: ignore[attr-defined]
        if anywhere(system.comm, kept.any()):
            parts.append(Masked(system.load.moving, kept))  # type: ignore[attr-defined]
        omitted = np.where(kept, 0, view.total)
        return replace(system, load=Sources(*parts)), omitted, counts & view.is_fast

    def _grown(self, active: NDArray, factored: Factored) -> NDArray:
        system = self._system
        active = active & system.free
        if anywhere(system.comm, active.any()):
            for _ in range(self._pace.margin):
                active = active | used_rows(factored.slopes.rate.mult, system.norm, active)
        return active & system.free

    def _refine(self, step: Step, active: NDArray, t: float, dt: float) -> tuple[Span, Work]:
        """Put the values and totals of shorter steps in place of the step's own."""
        with self._system.phases("set-up"):
            patch, link = self._patch.inner(active)
            inner, level = patch.system, Level(patch, self._paces, self._depth + 1)
        assert patch.stack
        values, integral = link.restricted(step.values), link.restricted(step.totals[0])
        traces = values[:, patch.stack.receivers]
        patch.stack.traces.give(t + dt * NODES, traces, is_polynomial=True)
        (u := inner.zeros()).array[:] = values[0]
        spans, totals, work = level.cover(u, t, t + dt)
        self.tolerance.include(level.tolerance)
        # The rim gets the fluxes of the cells that have taken the short steps.
        gains = np.where(inner.free, 0, totals[2] - losses(inner, values, integral, t, dt))
        step.totals[2] += link.extended(gains)
        step.totals[0] += (changes := link.extended(totals[0] - integral))
        if not inner.operator.depends_on_time:
            step.totals[2] += self._beyond_rim(inner, link, changes, t)
        for fine, coarse in zip(
            (u.array_r, *totals[1:]), (step.values[-1], *step.totals[1:]), strict=True
        ):
            link.put_back(fine, coarse)
        return Span(t, dt, step.values, link, spans), work

    def _beyond_rim(self, inner: System, link: Link, changes: NDArray, t: float) -> NDArray:
        """A constant matrix is cut and not assembled, so the rim's own rows are not a balance."""
        (within := inner.zeros()).array[:] = link.restricted(changes)
        known = link.extended((inner.operator.at(t) @ within).array_r)
        return (self._system.operator.at(t) @ self._vector(changes)).array_r - known

    def _correct(self, step: Step, u: PETSc.Vec, t: float) -> NDArray:
        """Move u by what the step's totals leave, and return that change."""
        system, factored, total = self._system, step.factored, np.zeros(u.local_size)
        if system.stored:  # its slope may have changed a hundredfold
            matrix = factored.slopes._replace(storage=system.total_mass(u, t)).shifted(
                factored.shift
            )
            factored = factored._replace(
                solver=self._solver.factorise(matrix, None, system.options)
            )
        for _ in range(1 + (system.stored is not None and not self._depth)):
            change = self._vector(self._solved(factored, step.totals[1] - step.totals[2], u, 1.0))
            gain = factored.shift * (factored.slopes.rate @ change)
            Stage(system, u, t, 0.0).add_storage(gain, 1.0, change)
            step.totals[0] += factored.shift * change.array_r
            step.totals[2] += gain.array_r
            u.axpy(1.0, change)
            total += change.array_r
        step.values[1:] += np.outer(NODES[1:], total)
        return total

    def _solved(self, factored: Factored, rhs: NDArray, u: PETSc.Vec, slack: float) -> NDArray:
        x = self._system.zeros()
        factored.solver.solve(self._vector(rhs), x, self._system.norm(u), slack)
        return x.array

    def _vector(self, values: NDArray) -> PETSc.Vec:
        (vector := self._system.zeros()).array[:] = values
        return vector
