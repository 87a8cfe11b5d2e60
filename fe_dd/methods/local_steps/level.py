"""One level of the multirate recursion: the steps of a patch, and their refinement."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.interpolation import lagrange
from fe_dd.control.step_length import StepProposal
from fe_dd.discrete.data.signals import Window
from fe_dd.errors import NOT_FINITE, SingularError, StepError
from fe_dd.linalg.parallel import anywhere
from fe_dd.methods.local_steps.correction import correct, merge
from fe_dd.methods.local_steps.esdirk import STAGES, esdirk
from fe_dd.methods.local_steps.linearised import LinearisedStep
from fe_dd.methods.local_steps.loads import LongStepLoads
from fe_dd.methods.local_steps.margin import Margin
from fe_dd.methods.local_steps.pace import MOST_REFINED, OVERHEAD, Paces, Work
from fe_dd.methods.local_steps.patch import Patch
from fe_dd.methods.local_steps.plan import Plan
from fe_dd.methods.local_steps.span import DenseOutput
from fe_dd.methods.local_steps.step import FluxRegister, Step, at_times
from fe_dd.methods.local_steps.tr_bdf2 import NODES, tr_bdf2
from fe_dd.solvers.stage import Factored, StageSolver

# The next three are multiples of the allowed error. The threshold for refinement is small, because
# the error of a long step is smooth, so that it decays slowly and covers much of the mesh.
_ACTIVE = 0.02  # An unknown with a larger error takes shorter steps.
_CORRECTED = 0.4  # A larger flux correction shows that the patch was too narrow.
_ESCAPED = 4.0  # So does a larger difference from the long step at the edge of the patch.

_SMALLEST_MESH, _SMALLEST_PATCH = 200, 4 * OVERHEAD  # Only more unknowns than this are refined.
_WIDER, _WIDEST = 1.5, 16  # the least and the most by which a margin is widened for another try
_MOST_TRIES = 3  # patches that are tried for one long step
_MOST_STEPS = 5000  # steps that a patch may try within one long step
_TOO_LONG = 20.0  # the error ratio that is reported for a step with too much to refine
_ESTIMATE_SLACK = 3  # The solve for an error estimate may be this much less exact than others.


class Stalled(StepError):
    """The steps of a patch cannot reach the end of the long step around them."""


class _Escaped(Exception):
    """At the time t, the region that needs short steps has reached the edge of its patch."""

    def __init__(self, t: float) -> None:
        self.t = t


class Trial(NamedTuple):
    """An attempted step of one level.

    Attributes
    ----------
    ratio
        The error over the allowed error. The step is acceptable if this is at most one.
    error, order
        The error estimate for each of this rank's unknowns, and its order.
    span
        The solution during the step.
    totals
        The integrals over the step, each cell taken on its finest level.
    inner
        The work of the shorter steps inside it. It is None for a plain step, and for a long step
        that had too much to refine.
    refined
        The fraction of the unknowns that took shorter steps, or that would have needed them.
    """

    ratio: float
    error: NDArray
    span: DenseOutput
    totals: FluxRegister
    inner: Work | None = None
    refined: float = 0.0
    order: int = 2


class _Tentative(NamedTuple):
    """A long step before refinement. `ratios` is its nodal error over the allowed error."""

    t: float
    dt: float
    step: Step
    error: NDArray
    ratios: NDArray


class Level:
    """Steps the equations d/dt H + (M + C) u' = b - A u - N(u) on one `Patch`.

    A plain step is an ordinary adaptive step, which is rejected if its error is too large anywhere.
    A long step is refined there instead, after Savcenco, Hundsdorfer and Verwer:

    1. Tentative step. TR-BDF2 steps the linearised equations, without the part of the load that
       changes too fast. With J the Jacobian of its last stage, the error estimate is::

           e = J^-1 (truncation + gains - losses + missed load)

       The gains and losses are those of the true equations, so their difference is the error
       of the linearisation. The unknowns with a large e are called active.

    2. Refinement. The active unknowns and a margin around them form a patch. A new `Level` repeats
       the step there in shorter steps, with boundary values from the tentative step.

    3. Flux correction. The totals of the patch replace those of the tentative step, which leaves an
       imbalance, mostly on the rim of the patch. One more solve removes it, so that the step is
       conservative::

           u += J^-1 (gains - losses)

    Parameters
    ----------
    depth
        0 for the whole mesh, and one more for each patch inside a patch.
    """

    def __init__(self, patch: Patch, paces: Paces, depth: int) -> None:
        self._patch, self._paces, self._depth, self._pace = patch, paces, depth, paces[depth]
        self._system = system = patch.system
        assert system.options.accuracy
        self.tolerance, self._solver = system.options.accuracy, StageSolver(system)
        self._size = int(system.norm.lengths.sum())
        # A high order does not help if the storage has a kink, as at a melting point.
        is_smooth = not (system.stored or system.capacity or system.mass.depends_on_time)
        self._plain_method = (esdirk, STAGES, 3) if is_smooth else (tr_bdf2, NODES, 2)

    @property
    def is_large(self) -> bool:
        """Whether the patch has enough unknowns for refinement to pay."""
        return self._size > (_SMALLEST_PATCH if self._depth else _SMALLEST_MESH)

    @property
    def refines(self) -> bool:
        """Whether the next step is a long step."""
        # A long step has a stricter threshold, and would refine where a plain step is accurate.
        is_short = self._depth and self._pace.length.dt <= self._paces.sufficient
        return self._may_refine and self._pace.refines and not is_short

    def attempt(self, u: PETSc.Vec, t: float, dt: float, plan: Plan) -> Trial:
        """Move u by a long or a plain step. The step counts only if `accept` follows."""
        self._paces.count(self._size)
        return self._long_step(u, t, dt, plan) if self.refines else self._plain_step(u, t, dt)

    def accept(self, trial: Trial, ratio: float) -> StepProposal:
        """Record an accepted step, and return the outlook that sets the length of the next."""
        system, paces, span = self._system, self._paces, trial.span
        if not span.link:
            before, after = (system.norm.vector(span.values[row]) for row in (0, -1))
            spreads, end = self.tolerance.spreads, span.t + span.dt
            paces.accumulation.add(system, before, after, end, span.dt, ratio, spreads)
            paces.accumulation.rescale(self.tolerance.growth(before, after))
            paces.shortest = span.dt
            paces.count(shortest_steps=1)
        if trial.inner is None:
            paces.sufficient = span.dt * min(StepProposal(ratio, trial.order).growth, 4)
            return self._pace.after_plain(ratio, trial.order, self._may_refine)
        # Without refinement, the whole mesh would take BDF steps of one solve each, and a patch
        # would take plain steps, priced at two. Assembling a moving load adds about two more.
        solves = 1 + (self._depth > 0) + 2 * any(self._patch.moving)
        return self._pace.after_long(ratio, self._size, trial.refined, trial.inner, solves)

    def subcycle(
        self, u: PETSc.Vec, plan: Plan, check: Callable[[float, PETSc.Vec], None]
    ) -> tuple[list[DenseOutput], FluxRegister, Work]:
        """Move u through a long step of the enclosing level, in adaptive steps of this level.

        Return the solution during each step, and the sums of their totals and their work. `check`
        gets the time and u after each step but the last, and may raise an exception to stop.
        """
        length, spans, totals = (
            self._pace.length,
            list[DenseOutput](),
            FluxRegister.zeros(u.local_size),
        )
        t, end, work, dt = plan.start, plan.end, np.zeros(3), math.nan
        length.dt = float(np.fmin(length.dt, (end - t) / 2))
        for _ in range(_MOST_STEPS):
            start, last, stop = plan.next_step(t, length.dt, self.refines)
            # Keep a dt that differs only by round-off, to keep its factors, except at a jump.
            if (start, last) != (t, stop) or not math.isclose(dt, last - start, rel_tol=1e-11):
                dt = last - start
            if dt < 1e-12 * abs(end):
                break
            try:
                trial = self.attempt(after := u.copy(), start, dt, plan)
            except (Stalled, SingularError):
                raise
            except StepError:
                length.fail(dt)
                continue
            if not trial.ratio <= 1:
                length.reject(dt, StepProposal(trial.ratio, trial.order), not spans or start != t)
                continue
            length.accept(dt, self.accept(trial, trial.ratio))
            self.tolerance.observe(after.copy(u), self._paces.accumulation.share)
            spans.append(trial.span)
            totals.add(trial.totals)
            work += Work.of_step(self._size, trial.ratio, trial.order, trial.inner)
            if (t := stop) == end:
                return spans, totals, Work(*work.tolist())
            check(t, u)
        raise Stalled(f"the local steps cannot advance beyond t = {t:g}.")

    @property
    def _may_refine(self) -> bool:
        return self.is_large and bool(self.tolerance.has_spread.any())

    def _plain_step(self, u: PETSc.Vec, t: float, dt: float) -> Trial:
        take, nodes, order = self._plain_method
        loads = at_times(self._system, self._patch.load, t + dt * nodes)
        step = take(self._solver, loads, u, t, dt)
        if not math.isfinite(u.norm()):
            raise StepError(NOT_FINITE)
        moving = [one for one in self._patch.moving if one]
        missed = sum(one.missed_peaks(t, dt, self.tolerance.extremes(u)) for one in moving)
        error = self._error(step.factored, step.truncation + missed, u)
        ratio = self.tolerance.ratios(error, u, self._paces.accumulation.share.whole).max()
        if self._system.stored and not self._depth and ratio <= 1:
            correct(self._solver, step, u, t + dt, is_last=True)
        return Trial(
            ratio, error, DenseOutput(t, dt, step.knots, step.values), step.totals, order=order
        )

    def _long_step(self, u: PETSc.Vec, t: float, dt: float, plan: Plan) -> Trial:
        start, share = u.copy(), self._paces.share(dt)
        active, tentative = self._tentative_step(start, u, t, dt, share, plan.window)
        if tentative and (trial := self._refined_step(tentative, active, u, share, plan)):
            return trial
        return self._too_long(active, start.copy(u), t, dt)

    def _tentative_step(
        self,
        start: PETSc.Vec,
        u: PETSc.Vec,
        t: float,
        dt: float,
        share: float,
        window: Window | None,
    ) -> tuple[NDArray, _Tentative | None]:
        """Move u, which equals `start`, by the linearised step.

        Return the mask of the active unknowns, and the step. The step is not taken, and is None, if
        too many unknowns are known to be active beforehand.
        """
        mass = self._system.total_mass(start, t)
        data = LongStepLoads(self._patch, start, mass, t, dt, share, window)
        loads, missed, active = data.load()
        linearised = LinearisedStep(self._solver, u, mass, t, dt)
        # The estimate misses growth from tiny values, such as those ahead of a Fisher front.
        active |= linearised.growth > math.sqrt(self.tolerance.rtol)
        if self._fraction_of(active) > MOST_REFINED:
            return active, None
        step = linearised.take(loads, u)
        also_missed, is_fast = data.missed_of_terms(u)
        rhs = step.truncation + step.totals.gains - step.totals.losses + missed + also_missed
        active |= is_fast | ~(is_finite := np.isfinite(rhs))
        error = self._error(step.factored, np.where(is_finite, rhs, 0), start)
        ratios = self.tolerance.at_nodes(error, start, share)
        return active | (ratios > _ACTIVE), _Tentative(t, dt, step, error, ratios)

    def _refined_step(
        self, tentative: _Tentative, active: NDArray, u: PETSc.Vec, share: float, plan: Plan
    ) -> Trial | None:
        """Repeat the step in a patch around the active unknowns, and apply the flux correction.

        A patch that proves too narrow is widened and tried again, and `active` may then grow in
        place. Return None if the patch gets too large, or is too narrow in all tries.
        """
        system, pace, (t, dt, long_step, error, ratios) = self._system, self._pace, tentative
        for _ in range(_MOST_TRIES):
            margin = Margin(system, long_step.factored.slopes.rate, active, pace.margin(dt))
            if (refined := self._fraction_of(margin.grown)) > MOST_REFINED:
                break
            step = long_step._replace(
                values=long_step.values.copy(), totals=long_step.totals.copy()
            )
            span, work = DenseOutput(t, dt, NODES, step.values), Work()
            try:
                if refined:
                    span, work = self._repeat_in_patch(step, margin, plan.within(t, dt), share)
            except _Escaped as escape:
                # The earlier the front has reached the edge, the wider the next margin must be.
                pace.note_reach(margin.width * min(max(dt / (escape.t - t), _WIDER), _WIDEST), dt)
                continue
            u.array[:] = step.values[-1]
            if refined or not system.has_matrices:
                allowed = self.tolerance.nodal(u, share)
                reach = margin.reach(abs(u.array_r - long_step.values[-1]) > _CORRECTED * allowed)
                change = abs(correct(self._solver, step, u, t + dt, is_last=not self._depth))
                if anywhere(system.comm, not (change <= _CORRECTED * allowed).all()):
                    active |= change > _ACTIVE * allowed
                    pace.note_reach(_WIDER * margin.width, dt)
                    continue
                pace.note_reach(reach, dt)
            ratio = 0.0 if refined else system.norm.largest(ratios).max()
            return Trial(ratio, error, span, step.totals, work, refined)
        return None

    def _too_long(self, active: NDArray, u: PETSc.Vec, t: float, dt: float) -> Trial:
        """Return a trial that will be rejected, for a long step with too much to refine."""
        self._pace.note_no_gain()
        span = DenseOutput(t, dt, np.zeros(1), u.array_r[None].copy())
        refined = self._fraction_of(active)
        return Trial(_TOO_LONG, 1.0 * active, span, FluxRegister.zeros(0), refined=refined)

    def _fraction_of(self, mask: NDArray) -> float:
        return self._system.comm.allreduce(np.count_nonzero(mask)) / self._size

    def _repeat_in_patch(
        self, step: Step, margin: Margin, plan: Plan, share: float
    ) -> tuple[DenseOutput, Work]:
        """Repeat the step in a new patch, and merge the patch's values and totals into `step`."""
        with self._system.phases("set-up"):
            active = self._patch.whole_subdomains(margin.grown)
            patch, link = self._patch.inner(active)
            level = Level(patch, self._paces, self._depth + 1)
        assert patch.stack
        t, dt, values = plan.start, plan.end - plan.start, link.restricted(step.values)
        traces = values[:, patch.stack.receivers]
        is_edge = link.restricted(margin.edge_of(active)) > 0

        def check(now: float, u: PETSc.Vec) -> None:
            gaps = abs(u.array_r - lagrange(NODES, (now - t) / dt) @ values)
            is_far = gaps > _ESCAPED * level.tolerance.nodal(u, share)
            if anywhere(self._system.comm, (is_far & is_edge).any()):
                raise _Escaped(now)

        u = patch.system.norm.vector(values[0])
        with patch.stack.receiving(lambda now: lagrange(t + dt * NODES, now) @ traces):
            spans, totals, work = level.subcycle(u, plan, check)
        self.tolerance.include(level.tolerance)
        merge(self._system, patch.system, link, step, u.array_r, totals, t, dt)
        return DenseOutput(t, dt, NODES, step.values, link, spans), work

    def _error(self, factored: Factored, rhs: NDArray, u: PETSc.Vec) -> NDArray:
        """Return the error in u that a defect of the equations causes."""
        norm = self._system.norm
        return factored.solved(norm.vector(rhs), norm(u), _ESTIMATE_SLACK).array
