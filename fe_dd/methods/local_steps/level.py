"""One level of the multirate recursion: the steps of a patch, and their refinement."""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.breakpoints import Breakpoints, Interval
from fe_dd.control.error_control import ErrorControl
from fe_dd.control.error_norm import ErrorNorm
from fe_dd.control.integrator import Estimate, Integrator, State, Step, require_finite
from fe_dd.control.interpolation import Polynomial
from fe_dd.control.loop import integrate
from fe_dd.control.step_length import StepProposal
from fe_dd.control.times import StopTimes
from fe_dd.discrete.subdomains.restricted import RestrictedSystem
from fe_dd.errors import MethodError, SingularError, StepError
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.stats import Stats
from fe_dd.methods.local_steps.breakpoints import MeshBreakpoints, PatchBreakpoints
from fe_dd.methods.local_steps.correction import correct, merged
from fe_dd.methods.local_steps.dense_output import DenseOutput
from fe_dd.methods.local_steps.esdirk import STAGES, esdirk
from fe_dd.methods.local_steps.linearised import LinearisedStep
from fe_dd.methods.local_steps.loads import LongStepLoads
from fe_dd.methods.local_steps.margin import Margin
from fe_dd.methods.local_steps.memory import LocalMemory, StepRecord
from fe_dd.methods.local_steps.pace import OVERHEAD, Work, stretched
from fe_dd.methods.local_steps.patch import Patch
from fe_dd.methods.local_steps.runge_kutta import FluxRegister, RungeKuttaStep, at_times
from fe_dd.methods.local_steps.tr_bdf2 import NODES, tr_bdf2
from fe_dd.methods.rates import SystemDynamics
from fe_dd.solvers.jacobians import Factored
from fe_dd.solvers.stage import StageSolver

# The next three are multiples of the allowed error. The threshold for refinement is small, because
# the error of a long step is smooth, so that it decays slowly and covers much of the mesh.
_ACTIVE = 0.02  # An unknown with a larger error takes shorter steps.
_CORRECTED = 0.4  # A larger flux correction shows that the patch was too narrow.
_ESCAPED = 4.0  # So does a larger difference from the long step at the edge of the patch.

_MOST_REFINED = 0.5  # the largest fraction of a patch that a long step may refine
_SMALLEST_PATCH = 4 * OVERHEAD  # Only a patch with more unknowns is refined again.
_WIDER, _WIDEST = 1.5, 16  # the least and the most by which a margin is widened for another try
_MOST_TRIES = 3  # patches that are tried for one long step
_MOST_STEPS = 5000  # of a patch within one long step, which keeps them all in memory
_TOO_LONG = 20.0  # the error ratio that is reported for a step with too much to refine
_ESTIMATE_SLACK = 3  # The solve for an error estimate may be this much less exact than others.


class _Tentative(NamedTuple):
    """A long step before refinement, with its error and the data inside it."""

    interval: Interval
    data: PatchBreakpoints
    step: RungeKuttaStep
    error: NDArray


class _Repeated(NamedTuple):
    """A long step that a patch has repeated up to the time t. `step` is None if t is early."""

    t: float
    memory: LocalMemory
    tolerance: ErrorNorm
    step: RungeKuttaStep | None = None


class Level(Integrator):
    """Steps the equations d/dt H + (M + C) u' = b - A u - N(u) on one `Patch`.

    A plain step is an ordinary adaptive step, which is rejected if its error is too large anywhere.
    A long step is refined there instead, after Savcenco, Hundsdorfer and Verwer:

    1. Tentative step. TR-BDF2 steps the linearised equations, without the part of the load that
       changes too fast. With J the Jacobian of its last stage, the error estimate is::

           e = J^-1 (truncation + gains - losses + missed load)

       The gains and losses are those of the true equations, so their difference is the error
       of the linearisation. The unknowns with a large e are called active.

    2. Refinement. The active unknowns and a margin around them form a patch. A new `Level` repeats
       the step there under its own `ErrorControl`, with boundary values from the tentative step.

    3. Flux correction. The totals of the patch replace those of the tentative step, which leaves an
       imbalance, mostly on the rim of the patch. One more solve removes it, so that the step is
       conservative::

           u += J^-1 (gains - losses)

    Parameters
    ----------
    depth
        0 for the whole mesh, and one more for each patch inside a patch.
    """

    estimates_error = True

    def __init__(self, patch: Patch, depth: int) -> None:
        self._patch, self._depth, self._system = patch, depth, (system := patch.system)
        self._solver, self._size = StageSolver(system), int(system.norm.lengths.sum())
        # A high order does not help if the storage has a kink, as at a melting point.
        is_smooth = not (system.stored or system.capacity or system.mass.depends_on_time)
        self._plain_method = (esdirk, STAGES, 3) if is_smooth else (tr_bdf2, NODES, 2)

    def refines(self, memory: LocalMemory) -> bool:
        """Return whether the next step is a long step."""
        is_large = not self._depth or self._size > _SMALLEST_PATCH
        return is_large and memory.has_spread and not memory.pace(self._depth).pause

    def first_dt(self, t: float, stops: StopTimes, longest: float) -> float | None:
        return longest

    def resolves(self, state: State, breakpoints: Breakpoints) -> Breakpoints:
        assert isinstance(breakpoints, PatchBreakpoints)
        return replace(breakpoints, followed=None) if self.refines(state.memory) else breakpoints

    def step(self, state: State, interval: Interval, tolerance: ErrorNorm | None) -> Step:
        assert tolerance
        memory = replace(state.memory, unknowns=state.memory.unknowns + self._size, last=None)
        take = self._long_step if self.refines(memory) else self._plain_step
        return take(replace(state, memory=memory), interval, tolerance)

    def _plain_step(self, state: State, interval: Interval, tolerance: ErrorNorm) -> Step:
        (take, nodes, order), t, dt = self._plain_method, interval.t, interval.dt
        loads = at_times(self._system, self._patch.load, t + dt * nodes)
        step = take(self._solver, loads, u := state.u.copy(), t, dt, tolerance.inner)
        require_finite(u)
        moving = [one for one in self._patch.moving if one]
        missed = sum(one.missed_peaks(t, dt, tolerance.extremes(u)) for one in moving)
        error = self._error(step.factored, step.truncation + missed, u, tolerance)
        ratio = (ratios := tolerance.ratios(error, u)).max()
        output, memory = DenseOutput(t, dt, step.knots, step.values), state.memory
        if ratio <= 1:
            if self._system.stored and not self._depth:
                correct(self._solver, step, u, t + dt, tolerance.inner, is_last=True)
            record = StepRecord(output, step.totals, Work.of_step(self._size, ratio, order))
            pace = memory.pace(self._depth).after_plain(dt)
            memory = replace(memory.with_pace(self._depth, pace), last=record)
        proposal = (stretched if self.refines(memory) else StepProposal)(ratio, order)
        estimate = Estimate(ratios, order, output, proposal, retry=state)
        return Step(State(interval.end, u, memory), error, estimate)

    def _long_step(self, state: State, interval: Interval, tolerance: ErrorNorm) -> Step:
        """Refine a tentative step. A patch that proves too narrow is widened and tried again."""
        system, memory, t, dt = self._system, state.memory, interval.t, interval.dt
        active, tentative = self._tentative_step(state.u, interval, tolerance)
        for _ in range(_MOST_TRIES if tentative else 0):
            assert tentative
            coupling, width = (
                tentative.step.factored.slopes.rate,
                memory.pace(self._depth).margin(dt),
            )
            margin = Margin(system, coupling, active, width)
            if (refined := self._fraction_of(margin.grown)) > _MOST_REFINED:
                break
            reached, memory, tolerance, step = self._repeated(tentative, margin, memory, tolerance)
            if not step:
                # The earlier the front has reached the edge, the wider the next margin must be.
                factor = min(max(dt / (reached - t), _WIDER), _WIDEST)
                memory = self._after_reach(memory, factor * width, dt)
                continue
            u = system.norm.vector(step.values[-1])
            if refined or not system.has_matrices:
                allowed, inner = tolerance.nodal(u), tolerance.inner
                reach = margin.reach(
                    abs(u.array_r - tentative.step.values[-1]) > _CORRECTED * allowed
                )
                change = abs(correct(self._solver, step, u, t + dt, inner, not self._depth))
                if anywhere(system.comm, not (change <= _CORRECTED * allowed).all()):
                    active |= change > _ACTIVE * allowed
                    memory = self._after_reach(memory, _WIDER * width, dt)
                    continue
                memory = self._after_reach(memory, reach, dt)
            return self._kept(State(interval.end, u, memory), tentative, refined, tolerance)
        return self._too_long(replace(state, memory=memory), interval)

    def _tentative_step(
        self, start: PETSc.Vec, interval: Interval, tolerance: ErrorNorm
    ) -> tuple[NDArray, _Tentative | None]:
        """Return the mask of the active unknowns, and the linearised step.

        The step is not taken, and is None, if too many unknowns are known to be active beforehand.
        """
        assert isinstance(interval.breakpoints, MeshBreakpoints)
        inside = interval.breakpoints.within(interval, tolerance.extent.expected)
        t, dt, mass = interval.t, interval.dt, self._system.total_mass(start, interval.t)
        data = LongStepLoads(self._patch, start, mass, t, dt, tolerance, inside.data.window)
        loads, missed, active = data.load()
        linearised = LinearisedStep(self._solver, start, mass, t, dt)
        # The estimate misses growth from tiny values, such as those ahead of a Fisher front.
        active |= linearised.growth > math.sqrt(tolerance.rtol)
        if self._fraction_of(active) > _MOST_REFINED:
            return active, None
        step = linearised.take(loads, u := start.copy(), tolerance.inner)
        also_missed, is_fast = data.missed_of_terms(u)
        rhs = step.truncation + step.totals.gains - step.totals.losses + missed + also_missed
        active |= is_fast | ~(is_finite := np.isfinite(rhs))
        error = self._error(step.factored, np.where(is_finite, rhs, 0), start, tolerance)
        active |= tolerance.at_nodes(error, start) > _ACTIVE
        return active, _Tentative(interval, inside, step, error)

    def _repeated(
        self, tentative: _Tentative, margin: Margin, memory: LocalMemory, tolerance: ErrorNorm
    ) -> _Repeated:
        """Repeat the step in a new patch, for as long as the front stays inside it.

        The memory's last record is then that of the long step, with the work of the patch alone.
        """
        interval, data, long_step, _ = tentative
        t, dt, end, depth = interval.t, interval.dt, interval.t + interval.dt, self._depth + 1
        if not self._fraction_of(margin.grown):
            step = long_step._replace(
                values=long_step.values.copy(), totals=long_step.totals.copy()
            )
            record = StepRecord(DenseOutput(t, dt, NODES, step.values), step.totals, Work())
            return _Repeated(end, replace(memory, last=record), tolerance, step)
        with self._system.phases("set-up"):
            active = self._patch.whole_subdomains(margin.grown)
            patch, link = self._patch.inner(active)
            level, norm = Level(patch, depth), patch.system.norm
        assert isinstance(patch.system, RestrictedSystem)
        predicted = Polynomial(t + dt * NODES, values := link.restricted(long_step.values))
        traces = Polynomial(predicted.times, values[:, patch.system.receivers])
        is_edge = link.restricted(margin.edge_of(active)) > 0
        state, local = State(t, norm.vector(values[0]), memory), replace(tolerance, norm=norm)
        controller = ErrorControl(level, local, SystemDynamics(patch.system), Stats())
        control = memory.pace(depth).control or controller.start(state.u)
        after_jump = control.after_jump or interval.after_jump
        control = replace(control, extent=tolerance.extent, longest=dt / 2, after_jump=after_jump)
        outputs, totals, work = [], FluxRegister.zeros(state.u.local_size), Work()
        steps = integrate(level, controller, data, state, control, StopTimes(t, end))
        try:
            with patch.system.receiving(traces):
                for _, accepted, control in islice(steps, _MOST_STEPS):
                    state, last = accepted.state, accepted.state.memory.last
                    outputs.append(last.output)
                    totals.add(last.totals)
                    work, local = work.plus(last.work), replace(local, extent=control.extent)
                    is_far = abs(state.u.array_r - predicted(state.t)) > _ESCAPED * local.nodal(
                        state.u
                    )
                    if anywhere(norm.comm, (is_far & is_edge).any()):
                        break
        except (MethodError, SingularError):
            raise
        except StepError as error:
            # A single-rate method can tell whether the problem is at fault.
            raise MethodError(f"in a patch, {error}") from None
        pace = replace(state.memory.pace(depth), control=control)
        memory = replace(state.memory.with_pace(depth, pace), last=None)
        if state.t < end:
            return _Repeated(state.t, memory, tolerance)
        step = merged(self._system, patch.system, link, long_step, state.u.array_r, totals, t, dt)
        record = StepRecord(
            DenseOutput(t, dt, NODES, step.values, link.only(patch.system.free), outputs),
            step.totals,
            work,
        )
        tolerance = replace(tolerance, extent=tolerance.extent.including(control.extent.bounds))
        return _Repeated(end, replace(memory, last=record), tolerance, step)

    def _kept(
        self, state: State, tentative: _Tentative, refined: float, tolerance: ErrorNorm
    ) -> Step:
        """Return the long step that has led to a state, with the proposal for the next."""
        memory, last = state.memory, state.memory.last
        if refined:
            # Without refinement, the whole mesh would take BDF steps of one solve each, and a patch
            # would take plain steps, priced at two. Assembling a moving load adds about two more.
            solves = 1 + (self._depth > 0) + 2 * any(self._patch.moving)
            pace, proposal = memory.pace(self._depth).after_long(
                self._size, refined, last.work, solves
            )
            memory, work = memory.with_pace(self._depth, pace), last.work.inside(self._size)
            ratios = np.ones(1)  # the patch was cut so that the rest uses the whole share
        else:
            ratios = tolerance.ratios(tentative.error, state.u)
            proposal, work = stretched(ratios.max(), 2), Work.of_step(self._size, ratios.max(), 2)
        memory = replace(memory, last=last._replace(work=work))
        estimate = Estimate(ratios, 2, last.output, proposal, extent=tolerance.extent)
        return Step(replace(state, memory=memory), tentative.error, estimate)

    def _too_long(self, state: State, interval: Interval) -> Step:
        """Return a step that will be rejected, since it had too much to refine."""
        pace, u = state.memory.pace(self._depth).after_miss(), state.u
        state = replace(state, memory=replace(state.memory.with_pace(self._depth, pace), last=None))
        ratios = np.full(self._system.norm.count, _TOO_LONG)
        estimate = Estimate(ratios, 2, lambda _: u.array_r, None, retry=state)
        return Step(replace(state, t=interval.end), np.zeros(u.local_size), estimate)

    def _after_reach(self, memory: LocalMemory, layers: float, dt: float) -> LocalMemory:
        return memory.with_pace(self._depth, memory.pace(self._depth).after_reach(layers, dt))

    def _fraction_of(self, mask: NDArray) -> float:
        return self._system.comm.allreduce(np.count_nonzero(mask)) / self._size

    def _error(
        self, factored: Factored, rhs: NDArray, u: PETSc.Vec, tolerance: ErrorNorm
    ) -> NDArray:
        """Return the error in u that a defect of the equations causes."""
        norm = self._system.norm
        return factored.solved(norm.vector(rhs), norm(u), tolerance.inner, _ESTIMATE_SLACK).array
