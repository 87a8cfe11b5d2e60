"""Recovers the conductivities of three metals from six noisy thermocouples. Units: m, s, W, °C.

The rim of a plate is heated. A finer model with the true values gives the synthetic readings, which
go to out/thermocouples.csv. The fit reads that file, and draws out/fit_conductivities.png.
"""

from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt
from fe_dd.output.pictures import Picture

MESH = Path(__file__).parents[1] / "meshes" / "three_blocks.msh"
TRUE, GUESS = {"north": 16.0, "west": 45.0, "south": 110.0}, 30.0  # W/(m K)
SENSORS = [
    (r * np.cos(a), r * np.sin(a)) for a in np.radians([60, 180, 300]) for r in (0.05, 0.025)
]
TIMES, NOISE = np.arange(10.0, 301.0, 10.0), 0.5


class Plate:
    def __init__(self, degree):
        mesh, self.tags = dd.read_mesh(MESH)
        mesh.coordinates.dat.data[:] *= 0.1
        self.V, self.R = FunctionSpace(mesh, "CG", degree), FunctionSpace(mesh, "R", 0)
        self.sensors = PointEvaluator(mesh, SENSORS)
        self.points = VertexOnlyMesh(mesh, SENSORS)

    def run(self, conductivities, callback, rtol):
        """The callback gets the time, and the temperatures on the mesh of the sensors."""
        u, v, t = Function(self.V).assign(20.0), TestFunction(self.V), Constant(0.0)
        F = 3.6e6 * Dt(u) * v * dx
        for name, k in zip(TRUE, conductivities, strict=True):
            F += k * inner(grad(u), grad(v)) * dx(self.tags.cells[name], degree=6)
        bc = DirichletBC(self.V, 80 - 60 * exp(-t / 20), self.tags.facets["boundary"])
        dd.TimeStepper(dd.Problem(F, u, t, bc), rtol=rtol).run(
            TIMES[-1], times=TIMES, callback=lambda time: callback(time, u)
        )

    def readings(self, conductivities, rtol):
        rows = []
        self.run(conductivities, lambda _, u: rows.append(self.sensors.evaluate(u)), rtol)
        return np.array(rows)

    def at_sensors(self, values):
        """From the order of SENSORS, which the first rank gives, to that of the mesh of points."""
        given = Function(FunctionSpace(self.points.input_ordering, "DG", 0))
        given.dat.data_wo[:] = values[: len(given.dat.data_ro)]
        return Function(FunctionSpace(self.points, "DG", 0)).interpolate(given)


def write_readings(path):
    exact = Plate(degree=3).readings(map(Constant, TRUE.values()), rtol=1e-6)
    noisy = exact + np.random.default_rng(0).normal(0, NOISE, exact.shape)
    if COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        header = ",".join(["time", *(f"sensor {n + 1}" for n in range(len(SENSORS)))])
        np.savetxt(path, np.column_stack([TIMES, noisy]), "%.2f", ",", header=header, comments="")
    COMM_WORLD.barrier()


def fitted(plate, tables, guesses):
    """The logarithms are the controls, which keeps them of one size and the values positive."""
    logarithms = [Function(plate.R, val=np.log(one)) for one in guesses]
    measured = {time: plate.at_sensors([table(time) for table in tables]) for time in TIMES}
    misfits = []

    def add_misfit(time, u):
        found = assemble(interpolate(u, measured[time].function_space()))
        misfits.append(assemble((found - measured[time]) ** 2 * dx))

    with set_working_tape(Tape()):
        continue_annotation()
        plate.run(map(exp, logarithms), add_misfit, rtol=1e-3)
        J = sum(misfits) / (len(TIMES) * len(SENSORS))
        pause_annotation()
        best = minimize(ReducedFunctional(J, list(map(Control, logarithms))), tol=1e-6)
    return [np.exp(float(one)) for one in best]


def paint(figure, tables, first, last, found):
    figure.set_size_inches(11, 4)
    curves, bars = figure.subplots(1, 2, width_ratios=[2, 1])
    for n, table in enumerate(tables):
        curves.plot(table.x, table.y, f"C{n}.", label="readings" * (n == 0))
        curves.plot(TIMES, first[:, n], f"C{n}:", lw=1, label="first guess" * (n == 0))
        curves.plot(TIMES, last[:, n], f"C{n}", label="fit" * (n == 0))
    curves.set(xlabel="time in s", ylabel="temperature in °C", title="Six thermocouples")
    for shift, label, values in ((-0.2, "true", list(TRUE.values())), (0.2, "fit", found)):
        bars.bar_label(bars.bar(np.arange(3) + shift, values, 0.4, label=label), fmt="%.1f", size=9)
    bars.axhline(GUESS, color="k", ls=":", lw=1, label="first guess")
    bars.set(xticks=range(3), xticklabels=list(TRUE), title="Conductivity in W/(m K)")
    bars.margins(y=0.1)
    for axes in (curves, bars):
        axes.legend()


def main(folder=Path("out")):
    write_readings(path := folder / "thermocouples.csv")
    tables = [dd.Table.read(path, "time", f"sensor {n + 1}") for n in range(len(SENSORS))]
    plate = Plate(degree=2)
    found = fitted(plate, tables, [GUESS] * len(TRUE))
    first, last = (plate.readings(map(Constant, one), 1e-4) for one in ([GUESS] * 3, found))
    picture = Picture(folder / "fit_conductivities.png", COMM_WORLD)
    picture.save(lambda figure: paint(figure, tables, first, last, found))
    for (name, true), value in zip(TRUE.items(), found, strict=True):
        PETSc.Sys.Print(f"{name:6} {value:6.1f} W/(m K), and truly {true:g}")
    misses = last - np.column_stack([table.y for table in tables])
    PETSc.Sys.Print(
        f"The fit misses the readings by {misses.std():.2f} K. Their noise is {NOISE} K."
    )
    return found


if __name__ == "__main__":
    main()
