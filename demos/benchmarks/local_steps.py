"""Times LocalSteps and its single-rate contenders to the same error, with set-up included.

Every run goes to the end, and its error is checked. At full size, `melting` takes the other
contenders ten minutes or more each, so run it with --scale 0.1.
"""

import argparse
import math
import warnings
from functools import partial

from firedrake import COMM_WORLD, ConvergenceError, PETSc  # first, for PETSc's command line

# isort: split
import numpy as np
import workloads
from course import Course, Watch, megabytes, reset_peak
from irksome import GaussLegendre
from local_workloads import WORKLOADS
from loops import (
    CHOLMOD,
    LINEAR,
    by_default,
    by_hand,
    by_irksome,
    by_method,
    by_newton,
    by_ts,
    krylov,
)

import fe_dd as dd
from fe_dd.output.pictures import Picture

ICC, ILU = krylov("icc", 1e-3), krylov("ilu", 1e-2, "gmres")
IMEX = {"ts_type": "arkimex", "ts_arkimex_type": "4", "ts_adapt_type": "none"}
RTOL = {"laser": 0.05, "melting": 0.1, "front": 0.1, "wells": 0.013}


def effort(rtol):
    return rtol ** (-1 / 3)


def by_theta(work, steps, watch, solver):
    by_method(dd.Theta(damping=0), work, steps, watch, solver=solver)


def contenders(name):
    """Each loop with its effort."""
    bdf, midpoint = partial(by_default, method=dd.BDF()), partial(by_irksome, GaussLegendre(1))
    by_hand_in_time = partial(by_hand, ICC, guess=LINEAR)
    return {
        "laser": {
            "by hand": (by_hand_in_time, 530),
            "Theta": (partial(by_theta, solver={"ksp_rtol": 1e-3}), 530),
            "BDF": (bdf, effort(0.045)),
            "Irksome": (partial(midpoint, ICC), 355),
        },
        "melting": {"by hand": (partial(by_newton, ILU, lag=50), 1100)},
        "front": {
            "by hand": (by_hand_in_time, 3800),
            "BDF": (bdf, effort(0.003)),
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

    if name == "melting":
        return values(partial(by_default, method=dd.LocalSteps()), effort(RTOL[name] / 10))
    loop = partial(by_hand, CHOLMOD if name == "wells" else krylov("icc", 1e-6), guess=LINEAR)
    steps = {"laser": 800, "front": 4000, "wells": 32}[name]
    return (4 * values(loop, 2 * steps) - values(loop, steps)) / 3


def race(name, scale, skipped):
    course = Course(name, work := WORKLOADS[name](scale), converged)
    print(f"\n{name}: {course.reference.shape[1]:,} unknowns, to an error of {work.target:g}")
    local, ours = partial(by_default, method=dd.LocalSteps()), None
    warm_up(work)
    for label, (loop, setting) in (
        {"LocalSteps": (local, effort(RTOL[name]))} | contenders(name)
    ).items():
        if label in skipped:
            continue
        before, watch = reset_peak(), Watch(work)
        try:
            loop(work, setting, watch)
            seconds, errors = watch.seconds, np.linalg.norm(watch.values - course.reference, axis=1)
            outcome = f"error {(errors / np.linalg.norm(course.reference, axis=1)).max():.1e}"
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
    parser.add_argument("--skip", nargs="*", default=[], metavar="NAME", help="such as Irksome")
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
        else:
            race(name, given.scale, given.skip)
