"""The four examples of Geiser and Kravvaritis: the classical method beside the combined one.

Their pulse starts narrower than one of their cells, so their tables are no targets. Here the
domain is cut down to where the pulse is, and the grids resolve it.
"""

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

VELOCITY, DECAY, DIFFUSION = 1e-3, 1e-5, (1e-4, 5e-4, 8e-4)
lumped = dx(scheme="KMV", degree=1)


def pulse(dimension, cells):
    """Examples 1 to 3, from t = 100 to t = 500: the problem, the part B, and the exact solution."""
    mesh = (IntervalMesh, SquareMesh, CubeMesh)[dimension - 1](*[cells] * dimension, 1.2)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(100.0)
    exact, transport = exp(-DECAY * t), VELOCITY * u.dx(0) * v
    for axis, (x, D) in enumerate(zip(SpatialCoordinate(mesh), DIFFUSION, strict=False)):
        offset = x - VELOCITY * t * (axis == 0)
        exact *= exp(-(offset**2) / (4 * D * t)) / sqrt(4 * pi * D * t)
        transport += D * u.dx(axis) * v.dx(axis)
    decay = DECAY * u * v * lumped
    u.interpolate(exact)
    F = Dt(u) * v * lumped + transport * dx + decay
    return dd.Problem(F, u, t, DirichletBC(V, exact, "on_boundary")), decay, exact


def heat(cells):
    """Example 4, from t = 0 to t = 1. It has no part B."""
    mesh = RectangleMesh(cells, cells, 1, 1, originX=-1, originY=-1)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    exact = exp(-t) * exp(x + y * y)
    F = (Dt(u) + 4 * (1 + y * y) * exact) * v * lumped + inner(grad(u), grad(v)) * dx
    u.interpolate(exact)
    return dd.Problem(F, u, t, DirichletBC(V, exact, "on_boundary")), None, exact


def compare(example, duration, steps, halves):
    """The largest error at the end, relative to the largest value, and the sweeps in a step."""
    problem, part, exact = example
    u, start, first = problem.u, float(problem.t), problem.u.copy(deepcopy=True)
    euler = dd.Theta(1.0)
    local = euler if part is None else dd.SequentialSplitting(part, rest_scheme=euler)
    results = []
    for method in (
        dd.Schwarz(local, overlap=2, window=steps),
        dd.IterativeSplitting(part),
        dd.IterativeSplitting(part, overlap=2),
    ):
        u.assign(first), problem.t.assign(start)
        parts = dd.Decomposition.boxes(problem.mesh, halves)
        stepper = dd.TimeStepper(problem, method, parts, dt=duration / steps)
        stepper.run(start + duration)
        with u.dat.vec_ro as ours, assemble(interpolate(exact, u.function_space())).dat.vec as true:
            error = (ours - true).norm(PETSc.NormType.INFINITY) / true.max()[1]
        results.append((error, stepper.stats.iterations / len(stepper.stats.history)))
    return results


if __name__ == "__main__":
    say = PETSc.Sys.Print
    say(
        "error [sweeps]"
        + "".join(f"{name:>22}" for name in ("classical", "combined", "with overlap"))
    )
    for number, grids in enumerate([(100, 200, 400), (20, 40, 80), (8, 16), (16, 32, 64)], start=1):
        say(f"Example {number}")
        for cells, steps in zip(grids, 5 * 2 ** np.arange(3), strict=False):
            if number < 4:
                row = compare(pulse(number, cells), 400, int(steps), (2, 2, 2)[:number])
            else:
                row = compare(heat(cells), 1, int(steps), (1, 2))
            entries = "".join(f"{f'{error:.2e} [{sweeps:.0f}]':>22}" for error, sweeps in row)
            say(f"{f'{cells} x {steps}':>14}{entries}")
