"""Times fe_dd, Irksome, PETSc's TS and a hand-written loop to the same error, on one core.

The steps or the tolerance that a scheme needs are found on a coarse mesh, since the error in time
hardly depends on the mesh. Each of its solvers then runs at full size, with more effort if it
misses the target. A run is cut off once it is set to be slower than the best of its group. The
winners run again in turn, and their shortest times count.
"""

import argparse
import json
import math
import warnings
from dataclasses import dataclass
from statistics import geometric_mean

from firedrake import COMM_WORLD, PETSc  # before Irksome, so that PETSc gets the command line

# isort: split
from contenders import contenders
from course import FOLDER, Course
from loops import by_default, tolerance
from workloads import WORKLOADS

from fe_dd.output.pictures import Picture

COARSE = 0.04
LONG = 20  # seconds. A run that lasts longer is not repeated.
DEFAULT_EFFORT = 1e4 ** (1 / 3)


@dataclass
class Winner:
    label: str
    loop: object
    result: dict


def best_of(schemes, coarse, full):
    best = None
    for name, scheme in schemes.items():
        limit = 1.1 * best.result["seconds"] if best else math.inf
        if not (effort := coarse.effort_needed(next(iter(scheme.loops.values())), limit)):
            continue
        for solver, loop in scheme.loops.items():
            limit = 1.1 * best.result["seconds"] if best else math.inf
            if result := full.to_target(loop, effort, limit):
                result = full.with_less_effort(loop, result)
                effort = min(effort, result["effort"])
                if not best or result["seconds"] < best.result["seconds"]:
                    setting = f"tolerance {tolerance(result['effort']):g}" * scheme.is_adaptive
                    best = Winner("; ".join(filter(None, (name, solver, setting))), loop, result)
    return best


def race(name, scale, skipped, repeats):
    coarse, full, winners = Course(name, COARSE * scale), Course(name, scale), {}
    unknowns, target = full.reference.shape[1], full.work.target
    print(f"\n{name}: {unknowns:,} unknowns, to a relative error of {target:g}", flush=True)
    for group, schemes in contenders(name, full.work).items():
        if not group.startswith(tuple(skipped)) and (best := best_of(schemes, coarse, full)):
            winners[group] = best
    untuned = full.measure(by_default, DEFAULT_EFFORT)
    winners["no arguments"] = Winner("default; tolerance 0.0001", by_default, untuned)
    for _ in range(repeats):
        for best in winners.values():
            if best.result["seconds"] < LONG:
                again = full.measure(best.loop, best.result["effort"])
                best.result["seconds"] = min(best.result["seconds"], again["seconds"])
    for group, best in winners.items():
        run = best.result
        figures = f"{run['steps']:5} steps {run['error']:8.1e} {run['seconds']:7.2f} s"
        print(f"  {group:14}{figures} {run['megabytes']:5.0f} MB  {best.label}", flush=True)
    return {group: best.result | {"label": best.label} for group, best in winners.items()}


def summarise(results):
    print(f"\nTime over that of fe_dd, as a geometric mean of {len(results)} workloads:")
    for peer in ("by hand", "TS", "Irksome"):
        rows = [row for row in results.values() if peer in row and "fe_dd" in row]
        if ratios := [row[peer]["seconds"] / row["fe_dd"]["seconds"] for row in rows]:
            print(f"  {peer:14}{geometric_mean(ratios):6.2f}, and at least {min(ratios):.2f}")


def draw(results, path):
    def paint(figure):
        figure.set_size_inches(10, 4)
        axes = figure.add_subplot(ylabel="seconds to the same error", yscale="log")
        colours = {"fe_dd": "C0", "by hand": "0.4", "TS": "C2", "Irksome": "C1"}
        for offset, (group, colour) in enumerate(colours.items()):
            seconds = [row.get(group, {}).get("seconds", math.nan) for row in results.values()]
            places = [index + 0.2 * (offset - 1.5) for index in range(len(results))]
            axes.bar(places, seconds, 0.2, color=colour, label=group)
        axes.set_xticks(range(len(results)), results)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.legend()

    Picture(path, COMM_WORLD).save(paint)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(WORKLOADS)}")
    parser.add_argument("--scale", type=float, default=1, help="times 100,000 unknowns")
    parser.add_argument("--skip", nargs="*", default=[], metavar="GROUP", help="such as Irksome")
    parser.add_argument("--repeats", type=int, default=2, help="of each winner")
    given = parser.parse_args()
    PETSc.Options()["options_left"] = False
    warnings.simplefilter("ignore")
    for name in given.names or WORKLOADS:
        winners = race(name, given.scale, given.skip, given.repeats)
        (FOLDER / f"{name}.json").write_text(json.dumps(winners))
    saved = {name: FOLDER / f"{name}.json" for name in WORKLOADS}
    results = {name: json.loads(path.read_text()) for name, path in saved.items() if path.exists()}
    summarise(results)
    draw(results, FOLDER / "bench.png")
