"""Hoang, Ju and Wang's Tables 5.2 and 5.3 beside ours, their 2D example and decay curves."""

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.system import discretise
from fe_dd.methods.schwarz.sweeps import TimeWindow
from fe_dd.output.pictures import Picture

STEPS = (40, 80, 160, 320)  # 1 / dt
TABLES = {  # by order, and by overlap in cells; None is the unsplit scheme
    1: {
        None: (1.22e-1, 6.21e-2, 3.09e-2, 1.54e-2),
        1: (3.83e-1, 2.46e-1, 1.60e-1, 1.04e-1),
        2: (3.73e-1, 2.36e-1, 1.51e-1, 9.62e-2),
        4: (3.53e-1, 2.18e-1, 1.34e-1, 8.18e-2),
        8: (3.17e-1, 1.87e-1, 1.08e-1, 6.05e-2),
        16: (2.61e-1, 1.43e-1, 7.62e-2, 3.93e-2),
    },
    2: {
        None: (5.17e-3, 1.28e-3, 3.21e-4, 8.46e-5),
        1: (1.81e-2, 6.40e-3, 2.22e-3, 7.58e-4),
        2: (1.74e-2, 6.03e-3, 2.03e-3, 6.67e-4),
        4: (1.62e-2, 5.37e-3, 1.71e-3, 5.21e-4),
        8: (1.41e-2, 4.34e-3, 1.26e-3, 3.44e-4),
        16: (1.11e-2, 3.11e-3, 8.20e-4, 2.14e-4),
    },
}
say = PETSc.Sys.Print


def heat(mesh, solution):
    """The heat equation with vertex quadrature, which is the paper's difference scheme."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    exact = solution(*SpatialCoordinate(mesh), t)
    source = Dt(exact) - div(grad(exact))
    F = (Dt(u) - source) * v * dx(scheme="KMV", degree=1) + inner(grad(u), grad(v)) * dx
    u.interpolate(exact)
    return dd.Problem(F, u, t, DirichletBC(V, exact, "on_boundary"))


def largest(values, comm):
    return max(comm.allgather(abs(values).max(initial=0)))


class Watched:
    """A method that lets us see its scheme."""

    def __init__(self, method):
        self.method = method

    def build(self, *arguments):
        self.scheme = self.method.build(*arguments)
        return self.scheme


def run_1d(method, steps):
    """Section 5.2: the largest error over the largest exact value, and the statistics.

    The paper measures both subdomains' solutions in the overlap, where u holds only one of them.
    """
    mesh = IntervalMesh(512, -1, 1)
    problem = heat(mesh, lambda x, t: exp(pi**2 * t) * sin(pi * (x - 0.25)))
    with problem.u.dat.vec_ro as u:
        shape, errors, watched = u.copy(), [], Watched(method)
    stepper = dd.TimeStepper(problem, watched, dd.Decomposition.boxes(mesh, 2), dt=1 / steps)

    def measure(t):
        exact = shape * np.exp(np.pi**2 * t)
        errors.append(largest(problem.u.dat.data_ro - exact.array_r, mesh.comm))
        if isinstance(method, dd.Schwarz):
            memory = watched.scheme.history()["memory"]
            for group, state in zip(memory.sweeps.groups, memory.present, strict=True):
                copies = group.system.stacked.restricted(exact)
                errors.append(largest(state.u.array_r - copies, mesh.comm))

    stepper.run(0.25, callback=measure)
    return max(errors) / np.exp(np.pi**2 / 4), stepper.stats


def table_entry(order, overlap, steps):
    method = dd.Schwarz(dd.ETD(order), overlap) if overlap else dd.ETD(order)
    return run_1d(method, steps)[0]


def show_table(order):
    say(f"\nTable 5.{order + 1}, ETD{order}: ours (published)")
    say(" " * 12 + "".join(f"{f'dt = 1/{steps}':>22}" for steps in STEPS))
    for overlap, row in TABLES[order].items():
        ours = [table_entry(order, overlap, steps) for steps in STEPS]
        entries = [f"{a:.2e} ({b:.2e})" for a, b in zip(ours, row, strict=True)]
        title = f"overlap {overlap}h" if overlap else "unsplit"
        say(f"{title:12}" + "".join(f"{entry:>22}" for entry in entries))


def show_2d():
    say("\nSection 5.3: largest error at t = 0.5 [sweeps], with h = pi/128, 4 cells of overlap")
    mesh = SquareMesh(128, 128, np.pi)

    def error(method, boxes):
        problem = heat(mesh, lambda x, y, t: exp(-4 * t) * sin(x - 0.25) * sin(2 * (y - 0.125)))
        exact = np.exp(-2) * problem.u.dat.data_ro
        parts = dd.Decomposition.boxes(mesh, (boxes, boxes))
        dd.TimeStepper(problem, method, parts, dt=0.5 / 128).run(0.5)
        return f"{largest(problem.u.dat.data_ro - exact, mesh.comm):.3e}"

    etd = dd.ETD(2, tol=1e-8)
    say("unsplit ETD2", error(etd, 1))
    for title, window, counts in (
        ("Method 1", 1, (2, 3, 4)),
        ("Method 2", 128, (2, 3, 4)),
        ("Method 2", 128, (14, 19, 23)),
    ):
        entries = [
            f"{n}x{n}: {error(dd.Schwarz(etd, 4, window, iterations=count), n)} [{count}]"
            for n, count in zip((2, 3, 4), counts, strict=True)
        ]
        say(title, *entries, sep="   ")


def decay(local, overlap=8, dt=0.01, steps=1, subdomains=2, cells=256, sweeps=40):
    """Section 5.1: the solution is zero, so the traces of a random first guess are the errors."""
    mesh = IntervalMesh(cells, 2)
    problem = heat(mesh, lambda x, t: Constant(0) * x)
    method = dd.Schwarz(local, overlap, steps, acceleration="none")
    system = discretise(problem)
    sweeper = method.integrator(system, dd.Decomposition.boxes(mesh, subdomains), dt, None).sweeps
    window, start = TimeWindow(steps, 0.0, dt, dt), sweeper.restricted(system.zeros(), 0.0)
    traces = np.random.default_rng(0).random(len(sweeper.zeros(steps)))
    errors = [largest(traces, mesh.comm)]
    for _ in range(sweeps):
        traces, _ = sweeper.sweep(window, start, traces)
        errors.append(largest(traces, mesh.comm))
    return np.array(errors) / errors[0]


def draw_decay(path):
    etd = dd.ETD(2, tol=1e-8)
    overlaps, lengths, counts = (1, 2, 4, 8, 16), (0.25, 0.5, 1, 2, 4), (2, 4, 8, 16)
    panels = {
        "Method 1, ETD1": {f"overlap {n}h": decay(dd.ETD(1), n) for n in overlaps},
        "Method 1, ETD2": {f"overlap {n}h": decay(etd, n) for n in overlaps},
        "Method 2, T = 1": {f"overlap {n}h": decay(etd, n, steps=100) for n in overlaps},
        "Method 1, overlap 8h": {f"dt = 1/{n}": decay(etd, dt=1 / n) for n in (5, 10, 20, 40, 80)},
        "Method 2, overlap 8h": {f"T = {T}": decay(etd, steps=round(100 * T)) for T in lengths},
        "Method 2, T = 0.25": {f"{n} subdomains": decay(etd, 4, 0.01, 25, n, 512) for n in counts},
    }

    def paint(figure):
        figure.set_size_inches(11, 6.5)
        for axes, (title, curves) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
            for label, errors in curves.items():
                axes.plot(np.log10(np.maximum(errors, 1e-30)), label=label)
            axes.set(title=title, xlabel="sweeps", ylabel="log10 of the error", ylim=(-9, 0.3))
            axes.legend(fontsize="small")

    Picture(path, COMM_WORLD).save(paint)
    say(f"\nSection 5.1: the decay curves are in {path}")


if __name__ == "__main__":
    show_table(1)
    show_table(2)
    show_2d()
    draw_decay("out/localized_etd_decay.png")
