"""Times LocalSteps and its single-rate contenders to the same error, with set-up included.

LocalSteps always runs to the end, and its error is checked. So does any contender that is done
within --limit seconds. A slower one is cut off, and its time is estimated from its pace. Its effort
is the one that reaches the error on a tenth of the quiet mesh, which --scale 0.1 checks.
"""

import argparse
import math
import warnings
from functools import partial
from time import perf_counter

from firedrake import COMM_WORLD, ConvergenceError, PETSc  # first, for PETSc's command line

# isort: split
import numpy as np
import workloads
from course import Course, TooSlow, Watch, megabytes, reset_peak
from irksome import GaussLegendre
from local_workloads import WORKLOADS
from loops import CHOLMOD, LINEAR, by_default, by_hand, by_irksome, by_newton, by_ts, krylov

import fe_dd as dd
from fe_dd.output.pictures import Picture

ICC, ILU = krylov("icc", 1e-3), krylov("ilu", 1e-2, "gmres")
NEWTON = {"snes_linesearch_type": "bt", "snes_rtol": 1e-2}
IMEX = {"ts_type": "arkimex", "ts_arkimex_type": "4", "ts_adapt_type": "none"}
RTOL = {"laser": 0.04, "melting": 0.1, "front": 0.02, "wells": 0.009}


def effort(rtol):
    return rtol ** (-1 / 3)


def by_steps(method, work, setting, watch, solver=None):
    """One step at a time, so that the run can be cut off. `setting` is a count of steps or rtol."""
    (end,), problem = work.times, dd.Problem(work.F, work.u, work.t, work.bcs)
    options = {"dt": end / setting} if setting > 1 else {"rtol": setting}
    stepper = dd.TimeStepper(problem, method, solver_parameters=solver, **options)
    while (before := float(work.t)) + 1.5 * stepper.dt < end:
        stepper.step()
        watch.tick((float(work.t) - before) / end)
    stepper.run(end)
    watch.record()
    return stepper.stats.steps


def contenders(name):
    """Each loop with its effort. On `melting`, Theta and Irksome get about that of `laser`."""
    ours, midpoint = partial(by_steps, dd.Theta(damping=0)), partial(by_irksome, GaussLegendre(1))
    by_hand_in_time = partial(by_hand, ICC, guess=LINEAR)
    return {
        "laser": {
            "by hand": (by_hand_in_time, 530),
            "Theta": (partial(ours, solver={"ksp_rtol": 1e-3}), 530),
            "BDF": (partial(by_steps, dd.BDF()), 0.045),
            "Irksome": (partial(midpoint, ICC), 355),
        },
        "melting": {
            "by hand": (partial(by_newton, ILU, lag=50), 1100),
            "Theta": (partial(ours, solver={"ksp_rtol": 1e-2, "snes_rtol": 1e-2}), 445),
            "BDF": (partial(by_steps, dd.BDF()), 0.1),
            "Irksome": (partial(midpoint, NEWTON | ILU), 355),
        },
        "front": {
            "by hand": (by_hand_in_time, 3800),
            "BDF": (partial(by_steps, dd.BDF()), 0.003),
            "TS, BDF4": (
                partial(by_ts, {"ts_type": "bdf", "ts_bdf_order": 4, "snes_rtol": 1e-2} | ILU),
                effort(1.25e-5),
            ),
            "TS, ARKIMEX": (partial(by_ts, IMEX | krylov("ilu", 1e-3, "gmres"), is_imex=True), 335),
        },
        "wells": {
            "by hand": (by_hand_in_time, 16),
            "RationalKrylov": (by_default, effort(0.004)),
        },
    }[name]


def converged(name, work):
    """By Richardson's extrapolation. That would take hours for `melting`, so it gets a low rtol."""

    def values(loop, setting):
        loop(work, setting, watch := Watch(work))
        return np.array(watch.values)

    if name == "melting" and work.u.dat.data_ro.size > 100_000:
        return values(partial(by_default, method=dd.LocalSteps()), effort(RTOL[name] / 10))
    loop = partial(by_hand, CHOLMOD if name == "wells" else krylov("icc", 1e-6), guess=LINEAR)
    loop = partial(by_newton, ILU, lag=50) if name == "melting" else loop
    steps = {"laser": 800, "melting": 2400, "front": 4000, "wells": 32}[name]
    return (4 * values(loop, 2 * steps) - values(loop, steps)) / 3


class Estimate(Watch):
    """Ends a run a number of seconds after its first hundredth, and keeps what it would take."""

    def __init__(self, work, limit):
        super().__init__(work)
        self._patience, self._shares, self._first, self.whole = limit, 0.0, None, None

    def tick(self, share):
        now, self._shares = self.seconds, self._shares + share
        self._first = self._first or (self._shares >= 0.01 and (now, self._shares))
        if self._first and now - self._first[0] > self._patience and self._shares < 0.5:
            pace = (now - self._first[0]) / (self._shares - self._first[1])
            self.whole = now + pace * (1 - self._shares)
            raise TooSlow


def race(name, scale, limit, skipped):
    course = Course(name, work := WORKLOADS[name](scale), converged)
    print(f"\n{name}: {course.reference.shape[1]:,} unknowns, to an error of {work.target:g}")
    local, ours = partial(by_default, method=dd.LocalSteps()), None
    warm_up(work)
    for label, (loop, setting) in (
        {"LocalSteps": (local, effort(RTOL[name]))} | contenders(name)
    ).items():
        if label in skipped:
            continue
        before, watch = reset_peak(), Estimate(work, limit)
        try:
            loop(work, setting, watch)
            seconds, errors = watch.seconds, np.linalg.norm(watch.values - course.reference, axis=1)
            outcome = f"error {(errors / np.linalg.norm(course.reference, axis=1)).max():.1e}"
        except TooSlow:
            seconds, outcome = watch.whole, "estimated"
        except ConvergenceError:
            seconds, outcome = math.nan, "Newton's method fails"
        memory, ours = megabytes("VmHWM") - before, ours or seconds
        print(
            f"  {label:15}{seconds:8.1f} s {seconds / ours:6.1f} x {memory:6.0f} MB  {outcome}",
            flush=True,
        )


def warm_up(work):
    """Compile the kernels."""
    work.restart()
    problem = dd.Problem(work.F, work.u, work.t, work.bcs)
    dd.TimeStepper(problem, dd.LocalSteps(), rtol=0.1).run(work.times[-1] / 100)


def alone(name, scale):
    """On any number of ranks. The first long step counts as set-up, since it assembles."""
    warm_up(work := WORKLOADS[name](scale))
    work.restart()
    marks, began = [], perf_counter()
    problem = dd.Problem(work.F, work.u, work.t, work.bcs)
    stepper = dd.TimeStepper(problem, dd.LocalSteps(), rtol=RTOL[name])
    stepper.run(work.times[-1], callback=lambda _: marks.append(perf_counter() - began))
    size = f"{work.u.function_space().dim():,} unknowns on {COMM_WORLD.size} ranks"
    PETSc.Sys.Print(f"{name}: {size}: {marks[-1]:.1f} s, of which set-up is {marks[0]:.1f}")


def everywhere(name):
    """On one of the workloads of run.py, whose activity is not confined."""
    work, methods = (
        workloads.WORKLOADS[name](1),
        {"the default": None, "LocalSteps": dd.LocalSteps()},
    )
    seconds = dict.fromkeys(methods, math.inf)
    for label in 3 * list(methods):
        by_default(work, effort(1e-3), watch := Watch(work), methods[label])
        seconds[label] = min(seconds[label], watch.seconds)
    usual, ours = seconds.values()
    print(f"{name}: {ours:.2f} s, which is {ours / usual:.2f} times the default's", flush=True)


def picture(path):
    """The top of the block, while the laser is on its third track."""
    work = WORKLOADS["laser"](1)
    problem = dd.Problem(work.F, work.u, work.t)
    stepper, frames = dd.TimeStepper(problem, dd.LocalSteps(), rtol=RTOL["laser"]), []
    points, (end,) = work.mesh.coordinates.dat.data_ro, work.times
    top = points[:, 2] == 0
    stepper.run(
        end,
        times=[0.68 * end],
        callback=lambda _: frames.append([one.dat.data_ro[top] for one in stepper.fields]),
    )
    (rise, lengths), (x, y) = frames[0], 1e3 * points[top, :2].T

    def paint(figure):
        figure.set_size_inches(11, 2.8)
        panels = (
            ("rise in temperature, K", rise, {"cmap": "inferno"}),
            ("local step, µs", 1e6 * lengths, {"cmap": "viridis_r", "norm": "log"}),
        )
        for axes, (title, values, colours) in zip(figure.subplots(1, 2), panels, strict=True):
            axes.set(title=title, aspect="equal", xlabel="mm", xlim=(-2, 2), ylim=(-1, 1))
            figure.colorbar(axes.tripcolor(x, y, values, shading="gouraud", **colours), shrink=0.8)

    Picture(path, COMM_WORLD).save(paint)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(WORKLOADS)}, or of run.py"
    )
    parser.add_argument("--scale", type=float, default=1, help="of the quiet part of the mesh")
    parser.add_argument("--limit", type=float, default=math.inf, help="seconds for a contender")
    parser.add_argument("--skip", nargs="*", default=[], metavar="NAME", help="such as Irksome")
    parser.add_argument("--alone", action="store_true", help="time LocalSteps only, on any ranks")
    parser.add_argument("--picture", metavar="FILE", help="draw the laser, and time nothing")
    given = parser.parse_args()
    PETSc.Options()["options_left"] = False
    warnings.simplefilter("ignore")
    if given.picture:
        picture(given.picture)
        raise SystemExit
    for name in given.names or WORKLOADS:
        if name in workloads.WORKLOADS:
            everywhere(name)
        elif given.alone:
            alone(name, given.scale)
        else:
            race(name, given.scale, given.limit, given.skip)
