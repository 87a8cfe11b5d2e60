"""`compare`, which tries the methods on the user's own problem."""

import math
import time
import warnings
from collections.abc import Iterable
from contextlib import ExitStack

import firedrake as fd
from mpi4py import MPI
from pyadjoint import no_annotations

from fe_dd.arguments import positive, real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError, FeDDWarning
from fe_dd.linalg.garbage import collect_garbage
from fe_dd.linalg.parallel import warn
from fe_dd.methods.bdf import BDF
from fe_dd.methods.douglas import DouglasGunn, DouglasKim
from fe_dd.methods.etd import ETD
from fe_dd.methods.explicit_flux import ExplicitFlux
from fe_dd.methods.interface_system import InterfaceSystem
from fe_dd.methods.local_steps import LocalSteps
from fe_dd.methods.protocol import Method, description
from fe_dd.methods.rational_krylov import RationalKrylov
from fe_dd.methods.sbp import SBP
from fe_dd.methods.schwarz import Schwarz
from fe_dd.methods.splitting import IterativeSplitting, SequentialSplitting
from fe_dd.methods.theta import Theta
from fe_dd.output.files import File
from fe_dd.output.pictures import Picture
from fe_dd.problem import Problem
from fe_dd.stepping.checks import check_parts
from fe_dd.stepping.limits import MOST_STEPS
from fe_dd.stepping.stepper import TimeStepper
from fe_dd.stepping.trials import DEFAULT_NAME, Comparison, Trial

_BASELINE, _REFERENCE = Theta(damping=2), SBP(order=4, points=3)
_CANDIDATES = (
    _BASELINE,
    DouglasGunn(),
    DouglasKim(),
    ETD(tol=1e-8),
    Schwarz(_BASELINE),
    ExplicitFlux(),
    SBP(points=2),
    _REFERENCE,
    RationalKrylov(tol=1e-6),
    InterfaceSystem(),
    SequentialSplitting("reaction", strang=True),
    IterativeSplitting(),
    LocalSteps(),
)
_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-6
_LONGER_TRIAL = 8  # how much longer a method runs whose first steps cost the most
_TARGET_FACTOR = 1.5  # the default target, over the error of the baseline


@no_annotations
def compare(
    problem: Problem,
    decomposition: Decomposition | None = None,
    *,
    dt: float | None = None,
    steps: int = 16,
    t_end: float | None = None,
    error: float | None = None,
    methods: Iterable[Method] | None = None,
    picture: File | None = None,
) -> Comparison:
    """Run several methods for a short time, print their errors and costs, and recommend one.

    The trial starts from the present `u` and `t`, and covers the time of `steps` steps of `dt`. The
    reference solution is that of `SBP(order=4, points=3)` with `dt` / 4. Each candidate covers the
    trial with 2 `dt`, `dt` and `dt` / 2. The default method, `BDF` and `LocalSteps` instead run
    without the decomposition, at an `rtol` of 1e-2, 1e-3, 1e-4 and 1e-6. The methods are ranked by
    their time at the target error.

    The table that is printed ends with a line to paste into a script. `u` and `t` are left as they
    were. The call is collective.

    Parameters
    ----------
    problem : Problem
        The problem to try the methods on.
    decomposition : Decomposition, optional
        The subdomains. Without them, the methods that need subdomains are skipped.
    dt : float, optional
        The step length around which the methods are tried. The default is a hundredth of the time
        until `t_end`, so one of the two must be given.
    steps : int, optional
        The length of the trial in steps of `dt`, at least 2. The default is 16. The trial stops at
        `t_end` if that comes first.
    t_end : float, optional
        The end of the real run. The measured times are extrapolated to it, with the set-up counted
        once. By default they are those of the trial.
    error : float, optional
        The target error. The default is 1.5 times the error of `Theta(damping=2)` at `dt`.
    methods : iterable of Method, optional
        The candidates. By default these are the default method, `Theta(damping=2)`,
        `DouglasGunn()`, `DouglasKim()`, `ETD(tol=1e-8)`, `Schwarz(Theta(damping=2))`,
        `ExplicitFlux()`, `SBP(points=2)`, `SBP(order=4, points=3)`, `RationalKrylov(tol=1e-6)`,
        `InterfaceSystem()`, `SequentialSplitting("reaction", strang=True)`, `IterativeSplitting()`
        and `LocalSteps()`.
    picture : str or path-like, optional
        A `.png`, `.pdf` or `.svg` file for a plot of error against time. It needs matplotlib.

    Returns
    -------
    Comparison
        The trials, their ranking, the best trial, and the reason for each that was skipped.

    Raises
    ------
    FeDDError
        If an argument is invalid, the reference run fails, or no candidate solves the problem.

    Warns
    -----
    FeDDWarning
        If `u` does not change during the trial.

    Notes
    -----
    The error is the L2 norm of the difference from the reference at the end of the trial, over the
    L2 norm of the reference. A method that lumps the mass matrix or breaks the space shows that
    difference as a floor in its error, although it is an error in space of the usual order.

    Compilation is not timed. The first steps of `RationalKrylov` and of runs under a tolerance cost
    the most, so their time is extrapolated from a run that is up to eight times as long as the
    trial.

    A method's shorter steps are left out once it takes 20 times as long as the fastest trial that
    meets the target. Only one more tolerance is tried after the first that meets the target.

    The trial sees only the start of the run. If the solution changes its character, compare again
    from a later state.
    """
    if dt is None and t_end is not None:
        dt = (real("t_end", t_end) - float(problem.t)) / 100
    dt, candidates = positive("dt", dt), list(_CANDIDATES if methods is None else methods)
    for method in candidates:
        check_parts(problem, method, decomposition)
    comm, start = problem.mesh.comm, float(problem.t)
    canvas = None if picture is None else Picture(picture, comm)
    duration = real("steps", whole("steps", steps, 2, math.inf), 2, MOST_STEPS / 4) * dt
    whole_run = duration if t_end is None else positive("t_end - t", real("t_end", t_end) - start)
    duration = min(duration, whole_run)
    result = Comparison(has_decomposition=decomposition is not None)
    bench = _Bench(problem, decomposition, duration, whole_run)
    with ExitStack() as stack, warnings.catch_warnings():
        stack.callback(bench.rewind)
        warnings.simplefilter("ignore", FeDDWarning)  # `measure` records the candidates' warnings
        has_moved = bench.set_reference(dt / 4)
        result.target = (
            _TARGET_FACTOR * bench.trial(_BASELINE, dt).error
            if error is None
            else positive("error", error)
        )
        for rtol in _TOLERANCES if methods is None else ():
            bench.measure_adaptive(None, rtol, result)
        for method in candidates:
            if isinstance(method, LocalSteps | BDF):
                for rtol in _TOLERANCES:
                    bench.measure_adaptive(method, rtol, result)
            else:
                bench.measure(method, dt, result)
    if not result.trials:
        raise FeDDError(f"No method solved the problem: {result.skipped}")
    if comm.rank == 0:
        print(result, flush=True)
    if not has_moved:
        warn(
            f"u does not change during the trial, which ends at t = {start + duration:g}, so its "
            "errors say nothing about the methods. Give it more steps, or start it later."
        )
    if canvas:
        canvas.save(result.paint)
    return result


class _Bench:
    """Runs and times the trials, each from the same `u` and `t`."""

    def __init__(
        self, problem: Problem, parts: Decomposition | None, duration: float, whole_run: float
    ) -> None:
        self._problem, self._parts, self._start = problem, parts, float(problem.t)
        self._duration, self._whole_run = duration, whole_run
        self._initial = problem.u.copy(deepcopy=True)

    def rewind(self) -> None:
        self._problem.u.assign(self._initial)
        self._problem.t.assign(self._start)

    def set_reference(self, dt: float) -> bool:
        """Compute the reference solution. Return whether u has changed by more than round-off."""
        self._stepper(_REFERENCE, dt).run(self._start + self._duration)
        self._reference = self._problem.u.copy(deepcopy=True)
        return bool(fd.norm(self._reference - self._initial) > 1e-11 * fd.norm(self._initial))

    def measure(self, method: Method, dt: float, result: Comparison) -> None:
        """Add a method's trials with fixed steps of 2 dt, dt and dt / 2 to the result."""
        name, is_compiled = description(method), False
        for length in (2 * dt, dt, dt / 2):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FeDDWarning)
                try:
                    if not is_compiled:  # a short, untimed run compiles the kernels
                        self._stepper(method, length).run(
                            self._start + min(3 * length, self._duration)
                        )
                        is_compiled = True
                    result.trials.append(trial := self.trial(method, length))
                except FeDDError as failure:
                    where = f"{name} at dt = {length:g}" if is_compiled else name
                    result.skipped[where] = str(failure)
                    continue
            if ours := [one for one in caught if one.category is FeDDWarning]:
                result.notes[name] = str(ours[0].message)
            if name in result.skipped:
                result.skipped[f"{name} at dt > {length:g}"] = result.skipped.pop(name)
            if trial.seconds > 20 * result.best.seconds and result.best.error <= result.target:
                break

    def measure_adaptive(self, method: Method | None, rtol: float, result: Comparison) -> None:
        """Add a trial at one tolerance to the result. None stands for the default method."""
        trials, name = (
            (result.trials, description(method)) if method else (result.defaults, DEFAULT_NAME)
        )
        earlier = [one for one in trials if one.method == method]
        if name in result.skipped or any(one.error <= result.target for one in earlier[:-1]):
            return
        try:
            if not earlier:  # an untimed run compiles the kernels
                stepper = self._stepper(method, None, rtol)
                stepper.run(self._start + self._duration)
                if method and stepper.stats.method != name:
                    result.skipped[name] = (
                        "Local steps do not pay: too much of the mesh is active, or the mesh is "
                        "too small."
                    )
                    return
            trials.append(self.trial(method, None, rtol))
        except FeDDError as failure:
            is_refused = method and not earlier
            result.skipped[name if is_refused else f"{name} at rtol = {rtol:g}"] = str(failure)

    def trial(self, method: Method | None, dt: float | None, rtol: float | None = None) -> Trial:
        """Run a method once, and return its error and its extrapolated time for the real run."""
        # Free the previous trial's objects before the clock starts.
        collect_garbage(self._problem.mesh.comm)
        began = time.perf_counter()
        stepper = self._stepper(method, dt, rtol)
        seconds, done = time.perf_counter() - began, self._duration
        seconds += (latest := self._timed(stepper, done))
        u, stats, pace = self._problem.u, stepper.stats, latest / done
        error = fd.norm(u - self._reference) / (fd.norm(self._reference) or 1.0)
        dt, iterations = dt or done / stats.steps, stats.iterations / stats.steps
        if (rtol or getattr(method, "is_adaptive", False)) and done < self._whole_run:
            further = min(_LONGER_TRIAL * done, self._whole_run)
            seconds += self._timed(stepper, (done + further) / 2)
            seconds += (latest := self._timed(stepper, further))
            pace, done = 2 * latest / (further - done), further
        slowest = u.comm.allreduce(seconds + pace * (self._whole_run - done), op=MPI.MAX)
        return Trial(method, dt, float(error), slowest, iterations, rtol)

    def _timed(self, stepper: TimeStepper, duration: float) -> float:
        began = time.perf_counter()
        stepper.run(self._start + duration)
        return time.perf_counter() - began

    def _stepper(
        self, method: Method | None, dt: float | None, rtol: float | None = None
    ) -> TimeStepper:
        self.rewind()
        return TimeStepper(self._problem, method, None if rtol else self._parts, dt=dt, rtol=rtol)
