"""Times fe_dd, Irksome, PETSc's TS and a hand-written loop to the same error, on one core.

Each group runs with the scheme, solver and effort that `settings.json` has for it. The groups run
in turn, and their shortest times count.

With --search, these settings are found anew. The steps or the tolerance that a scheme needs are
found on a coarse mesh, since the error in time hardly depends on the mesh. Each of its solvers then
runs at full size, with more effort if it misses the target. A run is cut off once it is set to be
slower than the best of its group.
"""

import argparse
import json
import math
import warnings
from pathlib import Path
from statistics import geometric_mean

from firedrake import COMM_WORLD, PETSc  # before Irksome, so that PETSc gets the command line

# isort: split
from contenders import contenders
from course import FOLDER, Course
from loops import by_default, tolerance
from workloads import WORKLOADS

from fe_dd.output.pictures import Picture

SETTINGS = Path(__file__).with_name("settings.json")
COARSE = 0.04
LONG = 10  # seconds. A run that lasts longer is repeated only once.
DEFAULT_EFFORT = 1e4 ** (1 / 3)


def best_of(schemes, coarse, full):
    best, limit = None, math.inf
    for name, scheme in schemes.items():
        if not (effort := coarse.effort_needed(next(iter(scheme.loops.values())), limit)):
            continue
        for solver, loop in scheme.loops.items():
            if result := full.to_target(loop, effort, 1.1 * limit):
                result = full.with_less_effort(loop, result)
                effort = min(effort, result["effort"])
                if result["seconds"] < limit:
                    best = {"scheme": name, "solver": solver, "effort": result["effort"]}
                    limit = result["seconds"]
                    print(f"  {limit:7.2f} s  {best}", flush=True)
    return best


def search(name, scale, skipped):
    coarse, full = (Course(name, WORKLOADS[name](one)) for one in (COARSE * scale, scale))
    for group, schemes in contenders(name, full.work).items():
        if not group.startswith(tuple(skipped)):
            print(f"{name}, {group}", flush=True)
            if best := best_of(schemes, coarse, full):
                settings = json.loads(SETTINGS.read_text())
                settings.setdefault(name, {})[group] = best
                SETTINGS.write_text(json.dumps(settings, indent=1, sort_keys=True) + "\n")


def race(name, scale, skipped, repeats):
    course, loops, runs = Course(name, WORKLOADS[name](scale)), {}, {}
    unknowns, target = course.reference.shape[1], course.work.target
    print(f"\n{name}: {unknowns:,} unknowns, to a relative error of {target:g}", flush=True)
    settings = json.loads(SETTINGS.read_text()).get(name, {})
    for group, schemes in contenders(name, course.work).items():
        if group.startswith(tuple(skipped)):
            continue
        if not (best := settings.get("fe_dd" if group == "4 subdomains" else group)):
            print(f"  {group:14}has no settings: run --search", flush=True)
            continue
        scheme = schemes[best["scheme"]]
        loops[group] = loop = scheme.loops[best["solver"]]
        if not (run := course.to_target(loop, best["effort"], math.inf)):
            print(f"  {group:14}misses the target: run --search", flush=True)
            continue
        setting = f"tolerance {tolerance(run['effort']):g}" * scheme.is_adaptive
        label = "; ".join(filter(None, (best["scheme"], best["solver"], setting)))
        runs[group] = run | {"label": label}
    if "no arguments" not in skipped:
        loops["no arguments"], label = by_default, "default; tolerance 0.0001"
        runs["no arguments"] = course.measure(by_default, DEFAULT_EFFORT) | {"label": label}
    for repeat in range(repeats):
        for group, run in runs.items():
            # The first run may have spent most of its time on compiling kernels.
            if repeat == 0 or run["seconds"] < LONG:
                again = course.measure(loops[group], run["effort"])
                run["seconds"] = min(run["seconds"], again["seconds"])
                run["megabytes"] = min(run["megabytes"], again["megabytes"])
    for group, run in runs.items():
        figures = f"{run['steps']:5} steps {run['error']:8.1e} {run['seconds']:7.2f} s"
        print(f"  {group:14}{figures} {run['megabytes']:5.0f} MB  {run['label']}", flush=True)
    return runs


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
    parser.add_argument("--repeats", type=int, default=2, help="of each run")
    parser.add_argument("--search", action="store_true", help="for the best settings, untimed")
    given = parser.parse_args()
    PETSc.Options()["options_left"] = False
    warnings.simplefilter("ignore")
    if given.search:
        for name in given.names or WORKLOADS:
            search(name, given.scale, given.skip)
        raise SystemExit
    for name in given.names or WORKLOADS:
        winners = race(name, given.scale, given.skip, given.repeats)
        (FOLDER / f"{name}.json").write_text(json.dumps(winners))
    saved = {name: FOLDER / f"{name}.json" for name in WORKLOADS}
    results = {name: json.loads(path.read_text()) for name, path in saved.items() if path.exists()}
    summarise(results)
    draw(results, FOLDER / "bench.png")
