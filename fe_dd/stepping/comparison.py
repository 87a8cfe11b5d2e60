"""Tries the methods on the user's own problem."""

import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
from mpi4py import MPI

from fe_dd.arguments import positive, real, whole
from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError, FeDDWarning
from fe_dd.linalg.garbage import collect_garbage
from fe_dd.methods.douglas import DouglasGunn, DouglasKim
from fe_dd.methods.etd import ETD
from fe_dd.methods.explicit_flux import ExplicitFlux
from fe_dd.methods.interface_system import InterfaceSystem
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
from fe_dd.stepping.stepper import TimeStepper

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
)
_SLACK = 1.5  # an error this near the target counts as equal


@dataclass(frozen=True)
class Trial:
    """One run, with its relative L2 error at the end, and the seconds for the real run."""

    method: Method
    dt: float
    error: float
    seconds: float
    iterations: float


@dataclass
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    trials
        Each has `method`, `dt`, `error`, `seconds`, and `iterations` per step.
    skipped, notes
        By method: why a run was refused or failed, and what it warned of.
    best
        The fastest trial that is accurate enough, or else the most accurate.
    line
        The line to paste.
    """

    target: float = 0.0
    trials: list[Trial] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def best(self) -> Trial:
        return min(self.trials, key=lambda one: (max(one.error, self.target), one.seconds))

    @property
    def line(self) -> str:
        method, dt = self.best.method, self.best.dt
        parts = "" if getattr(method, "is_unsplit", False) else ", parts"
        return f"stepper = dd.TimeStepper(problem, {description(method, 'dd.')}{parts}, dt={dt:g})"

    def __str__(self) -> str:
        width = max(len(description(trial.method)) for trial in self.trials)
        lines = [f"{'method':{width}}{'dt':>11}{'error':>11}{'seconds':>10}{'iterations':>12}"]
        for one in self.trials:
            figures = f"{one.dt:11.4g}{one.error:11.2e}{one.seconds:10.3g}"
            sweeps = f"{one.iterations:12.1f}" if one.iterations else f"{'-':>12}"
            lines.append(f"{description(one.method):{width}}{figures}{sweeps}")
        for title, texts in (("Skipped", self.skipped), ("Warnings", self.notes)):
            lines += [f"\n{title}:"] * bool(texts) + [f"  {name}: {texts[name]}" for name in texts]
        verdict = "The fastest with" if self.best.error <= self.target else "The nearest to"
        return "\n".join([*lines, f"\n{verdict} an error below {self.target:.2g}:\n  {self.line}"])

    def _paint(self, figure: Any) -> None:
        figure.set_size_inches(9, 5)
        axes = figure.add_subplot(
            xlabel="seconds", ylabel="relative error", xscale="log", yscale="log"
        )
        names = dict.fromkeys(description(trial.method) for trial in self.trials)
        for name, marker in zip(names, "osD^v<>phP*X" * len(names), strict=False):
            own = [(t.seconds, t.error) for t in self.trials if description(t.method) == name]
            axes.plot(*zip(*own, strict=True), marker=marker, label=name)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.xaxis.get_major_locator().set_params(subs=(1, 3))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.axhline(self.target, color="grey", linestyle=":")
        figure.legend(loc="outside right upper", fontsize="small")


def compare(
    problem: Problem,
    decomposition: Decomposition | None = None,
    *,
    dt: float,
    steps: int = 16,
    t_end: float | None = None,
    error: float | None = None,
    methods: Iterable[Method] | None = None,
    picture: File | None = None,
) -> Comparison:
    """Run each method for a short time, print how they did, and recommend one. Collective.

    Each runs with 2 `dt`, `dt` and `dt` / 2, against an unsplit fourth-order run with `dt` / 4.
    `u` and `t` are left as they were.

    Parameters
    ----------
    decomposition
        Without one, the methods that need it are skipped.
    steps
        The length of the trial, in steps of `dt`.
    t_end
        The end of the real run. Times are scaled to it, so that set-up gets its due weight.
    error
        The relative error to meet. The default is 1.5 times that of `Theta(damping=2)` at `dt`.
    methods
        The candidates, in place of one or two from each family.
    picture
        A file for a plot of error against time.
    """
    dt, candidates = positive("dt", dt), list(_CANDIDATES if methods is None else methods)
    for method in candidates:
        check_parts(problem, method, decomposition)
    comm, start = problem.mesh.comm, float(problem.t)
    canvas = None if picture is None else Picture(picture, comm)
    duration = whole("steps", steps, 2) * dt
    whole_run = duration if t_end is None else positive("t_end - t", real("t_end", t_end) - start)
    result = Comparison()
    with _Bench(problem, decomposition, min(duration, whole_run), whole_run) as bench:
        bench.set_reference(dt / 4)
        result.target = (
            _SLACK * bench.trial(_BASELINE, dt).error if error is None else positive("error", error)
        )
        for method in candidates:
            bench.measure(method, dt, result)
    if not result.trials:
        raise FeDDError(f"No method solved the problem: {result.skipped}")
    if comm.rank == 0:
        print(result, flush=True)
    if canvas:
        canvas.save(result._paint)
    return result


class _Bench:
    def __init__(
        self, problem: Problem, parts: Decomposition | None, duration: float, whole_run: float
    ) -> None:
        self._problem, self._parts, self._start = problem, parts, float(problem.t)
        self._duration, self._scale = duration, whole_run / duration
        self._first = problem.u.copy(deepcopy=True)

    def __enter__(self) -> "_Bench":
        return self

    def __exit__(self, *_: object) -> None:
        self._problem.u.assign(self._first)
        self._problem.t.assign(self._start)

    def set_reference(self, dt: float) -> None:
        self._stepper(_REFERENCE, dt).run(self._start + self._duration)
        self._reference = self._problem.u.copy(deepcopy=True)

    def measure(self, method: Method, dt: float, result: Comparison) -> None:
        name, is_compiled = description(method), False
        for length in (2 * dt, dt, dt / 2):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FeDDWarning)
                try:
                    if not is_compiled:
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

    def trial(self, method: Method, dt: float) -> Trial:
        collect_garbage(self._problem.mesh.comm)  # or the last trial's would be charged to this one
        began = time.perf_counter()
        stepper = self._stepper(method, dt)
        built = time.perf_counter()
        stepper.run(self._start + self._duration)
        seconds = built - began + self._scale * (time.perf_counter() - built)
        u, stats = self._problem.u, stepper.stats
        error = fd.norm(u - self._reference) / (fd.norm(self._reference) or 1.0)
        slowest = u.comm.allreduce(seconds, op=MPI.MAX)
        return Trial(method, dt, float(error), slowest, stats.iterations / stats.steps)

    def _stepper(self, method: Method, dt: float) -> TimeStepper:
        self.__exit__()
        return TimeStepper(self._problem, method, self._parts, dt=dt)
