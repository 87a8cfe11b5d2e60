"""Times fe_dd, Irksome and a hand-written loop to the same error, on one core.

The steps that a scheme needs are found on a coarse mesh, since the error in time hardly depends
on the mesh. Each of its solvers then runs at full size, with more steps if it misses the target.
A run is cut off once it is set to be slower than the best of its group. Ours are also cut off
at 12 times the hand-written loop.
"""

import argparse
import ctypes
import gc
import json
import math
import re
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
from contenders import contenders, reference_run
from firedrake import *
from workloads import WORKLOADS

import fe_dd as dd
from fe_dd.output.pictures import Picture

COARSE = 0.04
PATIENCE = 12


class TooSlow(Exception):
    pass


def megabytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def reset_peak():
    """Returns the resident megabytes, from which the peak now starts."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


class Course:
    """A workload at one size, with its converged solution."""

    def __init__(self, name, scale):
        self.work = WORKLOADS[name](scale)
        self.contenders = contenders(name, self.work)
        reference_run(name, self.work)
        self.reference = self.work.values()

    def measure(self, run, steps, limit=math.inf):
        marks = []

        def tick(done):
            now = perf_counter() - began
            if not marks and done >= 1 / 20:
                marks.extend((now, done))
            # A quarter is allowed for steps that get cheaper.
            has_pace = marks and done >= marks[1] + 1 / 20
            left = 0.75 * (1 - done) * (now - marks[0]) / (done - marks[1]) if has_pace else 0
            if now + left > limit:
                raise TooSlow

        self.work.restart()
        before, began = reset_peak(), perf_counter()
        run(self.work, steps, tick)
        seconds, peak = perf_counter() - began, megabytes("VmHWM") - before
        error = np.linalg.norm(self.work.values() - self.reference) / np.linalg.norm(self.reference)
        return {"steps": steps, "seconds": seconds, "error": float(error), "megabytes": peak}

    def steps_needed(self, run):
        steps = 4
        while steps < 5000:
            try:
                excess = self.measure(run, steps)["error"] / self.work.target
            except (dd.FeDDError, ConvergenceError):
                excess = math.inf
            if excess <= 1:
                break
            steps = math.ceil(steps * min(2, max(1.05, excess ** (1 / (2 if steps > 100 else 5)))))
        return steps

    def to_target(self, run, steps, limit):
        """None if the run is too slow, or its solver too inexact."""
        for _ in range(4):
            try:
                result = self.measure(run, steps, limit)
            except (TooSlow, ConvergenceError):
                return None
            except dd.FeDDError:
                result = {"error": math.inf}
            if result["error"] <= self.work.target:
                return result
            excess = result["error"] / self.work.target
            if result.get("seconds", 0) * min(2, excess**0.125) > limit:
                return None
            steps = math.ceil(steps * min(2, 1.03 * excess**0.5))
        return None


def race(name, scale, skipped):
    """Yields the winners so far after each group."""
    coarse, full, winners = Course(name, COARSE * scale), Course(name, scale), {}
    unknowns, target = len(full.reference), full.work.target
    print(f"\n{name}: {unknowns:,} unknowns, to a relative error of {target:g}", flush=True)
    for group, schemes in full.contenders.items():
        if group in skipped:
            continue
        by_hand = winners.get("hand-written", {"seconds": math.inf})["seconds"]
        best, best_run = (
            {"seconds": math.inf if group == "Irksome" else PATIENCE * by_hand + 5},
            None,
        )
        for scheme, solvers in schemes.items():
            # On a coarse mesh, the interface system's own error in space would hide that in time.
            alike = full.contenders["other unsplit"]["SBP(8)"] if "Interface" in scheme else solvers
            steps = coarse.steps_needed(alike.get("default") or next(iter(alike.values())))
            for solver, run in solvers.items():
                is_default = solver == "default" and group == "Theta"
                result = full.to_target(run, steps, best["seconds"])
                if result and is_default:
                    winners["Theta, default"] = result | {"label": "Theta, default", "curve": []}
                if result and result["seconds"] < best["seconds"]:
                    best, best_run = result | {"label": f"{scheme}; {solver}"}, run
        if best_run:
            best["curve"] = [*cheaper_runs(full, best_run, best), dict(best)]
            winners[group] = best
        for title in [title for title in winners if title.startswith(group)]:
            show(title, winners[title], winners["hand-written"]["seconds"])
        if not best_run:
            print(f"  {group:15}not within {best['seconds']:.0f} s", flush=True)
        yield winners


def show(title, best, by_hand):
    figures = f"{best['steps']:6} steps {best['error']:8.1e} {best['seconds']:7.2f} s"
    cost = f"{best['seconds'] / by_hand:6.2f} x {best['megabytes']:6.0f} MB"
    print(f"  {title:15}{figures} {cost}  {best['label']}", flush=True)


def cheaper_runs(course, run, best):
    for share in (4, 2) if best["seconds"] < 10 else (8,):
        try:
            yield course.measure(run, max(1, best["steps"] // share))
        except (dd.FeDDError, ConvergenceError):
            continue


def draw(results, path):
    def paint(figure):
        figure.set_size_inches(12, 3.6 * math.ceil(len(results) / 3))
        colours = {"hand-written": "k", "Irksome": "C1", "Theta": "C0", "decomposition": "C3"}
        for index, (name, winners) in enumerate(results.items(), start=1):
            axes = figure.add_subplot(math.ceil(len(results) / 3), 3, index, title=name)
            for group, best in winners.items():
                if points := [(run["seconds"], run["error"]) for run in best["curve"]]:
                    label = f"{group}: {best['label'].split(';')[0]}"
                    axes.plot(
                        *zip(*points, strict=True), "o-", c=colours.get(group, "C2"), label=label
                    )
            axes.set(xlabel="seconds", ylabel="relative error", yscale="log", xlim=(0, None))
            axes.legend(fontsize="x-small")

    Picture(path, COMM_WORLD).save(paint)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(WORKLOADS)}")
    parser.add_argument("--scale", type=float, default=1, help="times 100,000 unknowns")
    parser.add_argument("--skip", nargs="*", default=[], metavar="GROUP", help="such as Theta")
    given, folder = parser.parse_args(), Path("out/bench")
    PETSc.Options()["options_left"] = False
    warnings.simplefilter("ignore")
    folder.mkdir(parents=True, exist_ok=True)
    for name in given.names or WORKLOADS:
        for winners in race(name, given.scale, given.skip):
            (folder / f"{name}.json").write_text(json.dumps(winners))
    saved = {name: folder / f"{name}.json" for name in WORKLOADS}
    draw(
        {n: json.loads(p.read_text()) for n, p in saved.items() if p.exists()}, folder / "bench.png"
    )
