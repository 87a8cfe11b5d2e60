"""Times fe_dd, Irksome and a hand-written loop to the same error, on one core.

The steps that a scheme needs are found on a coarse mesh, since the error in time hardly depends
on the mesh. Each of its solvers then runs at full size, with more steps if it misses the target.
A run is cut off once it is set to be slower than the best of its group. The winners run again in
turn, and their shortest times count.
"""

import argparse
import json
import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from firedrake import COMM_WORLD, PETSc  # before Irksome, so that PETSc gets the command line

# isort: split
from contenders import contenders
from course import Course
from workloads import WORKLOADS

from fe_dd.output.pictures import Picture

COARSE = 0.04
LONG = 20  # seconds. A run that lasts longer is not repeated.


@dataclass
class Winner:
    label: str
    loop: object
    result: dict
    others: list = field(default_factory=list)  # runs to other errors, for the picture


def best_of(schemes, full, steps_of):
    best = None
    for name, scheme in schemes.items():
        if scheme.steps:
            return best_tolerance(name, scheme, full)
        steps = steps_of(name, scheme)
        for solver, loop in scheme.loops.items():
            limit = 1.1 * best.result["seconds"] if best else math.inf
            if result := full.to_target(loop, steps, limit):
                result = full.with_fewer_steps(loop, result)
                steps = min(steps, result["steps"])
                if not best or result["seconds"] < best.result["seconds"]:
                    best = Winner(f"{name}; {solver}", loop, result)
    return best


def best_tolerance(name, scheme, full):
    runs = {key: full.measure(loop, scheme.steps) for key, loop in scheme.loops.items()}
    key = next(key for key, run in runs.items() if run["error"] <= full.work.target)
    return Winner(f"{name}; {key}", scheme.loops[key], runs.pop(key), list(runs.values()))


def race(name, scale, skipped, repeats):
    coarse, full, steps, winners = Course(name, COARSE * scale), Course(name, scale), {}, {}
    unknowns, target = len(full.reference), full.work.target
    print(f"\n{name}: {unknowns:,} unknowns, to a relative error of {target:g}", flush=True)

    def steps_of(name, scheme):
        if name not in steps:
            steps[name] = coarse.steps_needed(next(iter(scheme.loops.values())))
        return steps[name]

    for group, schemes in contenders(name, full.work).items():
        if group == "by hand" or not group.startswith(tuple(skipped)):
            winners[group] = best_of(schemes, full, steps_of)
    for _ in range(repeats):
        for best in filter(None, winners.values()):
            if best.result["seconds"] < LONG:
                again = full.measure(best.loop, best.result["steps"])
                best.result["seconds"] = min(best.result["seconds"], again["seconds"])
    for group, best in winners.items():
        show(group, best, winners["by hand"].result["seconds"])
    return {
        group: best.result | {"label": best.label, "curve": curve(best, full)}
        for group, best in winners.items()
        if best and "default" not in group
    }


def curve(best, full):
    shares = (4, 2) if best.result["seconds"] < LONG / 2 else (4,)
    cheaper = (full.measure(best.loop, max(1, best.result["steps"] // share)) for share in shares)
    runs = [run for run in [*(best.others or cheaper), best.result] if math.isfinite(run["error"])]
    return sorted(runs, key=lambda run: -run["error"])


def show(group, best, by_hand):
    if not best:
        print(f"  {group:16}misses the target", flush=True)
        return
    run = best.result
    figures = f"{run['steps']:5} steps {run['error']:8.1e} {run['seconds']:6.2f} s"
    cost = f"{run['seconds'] / by_hand:6.2f} x {run['megabytes']:5.0f} MB"
    print(f"  {group:16}{figures} {cost}  {best.label}", flush=True)


def draw(results, path):
    def paint(figure):
        figure.set_size_inches(12, 3.6 * math.ceil(len(results) / 3))
        colours = {"by hand": "k", "Irksome": "C1", "Theta, tuned": "C0", "other unsplit": "C2"}
        colours |= {"Krylov, tuned": "C4", "decomposition": "C3"}
        for index, (name, winners) in enumerate(results.items(), start=1):
            axes = figure.add_subplot(math.ceil(len(results) / 3), 3, index, title=name)
            for group, best in winners.items():
                points = [(run["seconds"], run["error"]) for run in best["curve"]]
                label = best["label"].split(";")[0].split(",")[0]
                label = f"{group}: {label}" if group in ("by hand", "Irksome") else label
                axes.plot(*zip(*points, strict=True), "o-", c=colours[group], label=label)
            axes.set(xlabel="seconds", ylabel="relative error", yscale="log", xlim=(0, None))
            axes.legend(fontsize="x-small")

    Picture(path, COMM_WORLD).save(paint)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(WORKLOADS)}")
    parser.add_argument("--scale", type=float, default=1, help="times 100,000 unknowns")
    parser.add_argument("--skip", nargs="*", default=[], metavar="GROUP", help="such as Theta")
    parser.add_argument("--repeats", type=int, default=2, help="of each winner")
    given, folder = parser.parse_args(), Path("out/bench")
    PETSc.Options()["options_left"] = False
    warnings.simplefilter("ignore")
    folder.mkdir(parents=True, exist_ok=True)
    for name in given.names or WORKLOADS:
        winners = race(name, given.scale, given.skip, given.repeats)
        (folder / f"{name}.json").write_text(json.dumps(winners))
    saved = {name: folder / f"{name}.json" for name in WORKLOADS}
    draw(
        {n: json.loads(p.read_text()) for n, p in saved.items() if p.exists()}, folder / "bench.png"
    )
