"""Draws the error of the default and of each family against rtol, for docs/validation.md."""

import sys
from pathlib import Path

from firedrake import COMM_WORLD

import fe_dd as dd
from fe_dd.methods.protocol import description
from fe_dd.output.pictures import Picture

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rods import quench, tracer  # the problems on which the tests hold the promise

PROBLEMS = {"A quench: rough and stiff": quench, "A trace of 1e-9 beside 300 K: nonlinear": tracer}
TOLERANCES = [10.0**-n for n in range(2, 9)]
METHODS = {  # with the number of tolerances to try
    None: 7,
    dd.BDF(): 7,
    dd.SBP(4, 3): 7,
    dd.Theta(damping=0): 4,
    dd.DouglasKim(): 4,
    dd.ETD(): 4,
    dd.Schwarz(dd.Theta(damping=2)): 4,
    dd.SequentialSplitting("reaction", strang=True): 4,
    dd.IterativeSplitting(scheme=dd.Theta(damping=0)): 4,
}


def paint(figure):
    figure.set_size_inches(11, 4)
    for place, (title, rod) in enumerate(PROBLEMS.items(), start=1):
        axes = figure.add_subplot(1, 2, place, title=title, xlabel="rtol", ylabel="error / spread")
        axes.loglog(TOLERANCES, [10 * rtol for rtol in TOLERANCES], "k--", label="the promise")
        for method, count in METHODS.items():
            errors = [rod().error(method, rtol=rtol) for rtol in TOLERANCES[:count]]
            name = description(method).split("(")[0] if method else "the default"
            axes.loglog(TOLERANCES[:count], errors, "o-", ms=4 if method else 8, label=name)
            worst = max(error / rtol for error, rtol in zip(errors, TOLERANCES, strict=False))
            print(f"{rod.__name__:8}{name:22}at most {worst:.2f} rtol", flush=True)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", fontsize="small")


if __name__ == "__main__":
    Picture("out/accuracy.png", COMM_WORLD).save(paint)
