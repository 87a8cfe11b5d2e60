"""Tables 1 to 5 of Dawson and Dupont, beside ours. With --full, Tables 3 and 4 go on to 160."""

import warnings

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

T_END = 0.1
# By table and scenario, for 20, 40, 80 and 160 cells. Scenarios 1 and 4 are unsplit.
PUBLISHED = {
    1: {1: (56.7, 12.0, 2.87), 2: (65.1, 11.97, 2.73), 3: (55.8, 11.78, 2.8)},
    2: {1: (54.9, 15.0, 3.87), 2: (51.9, 14.2, 3.63), 3: (67.0, 17.5, 4.30)},
    3: {
        1: (11.8, 2.85, 0.738, 0.183),
        2: (24.2, 4.45, 0.891, 0.20),
        3: (65.8, 10.9, 1.73, 0.29),
        4: (10.6, 2.56, 0.661, 0.17),
    },
    4: {
        1: (0.777, 0.171, 0.044, 0.011),
        2: (7.02, 1.03, 0.138, 0.019),
        3: (16.9, 2.76, 0.393, 0.053),
        4: (0.870, 0.194, 0.050, 0.012),
    },
}
TABLE_5 = {
    (1, 1, 1): 1.13, (2, 1, 1): 1.11, (1, 2, 1): 1.11, (1, 1, 2): 1.11, (2, 2, 1): 1.09,
    (2, 1, 2): 1.08, (1, 2, 2): 1.08, (2, 2, 2): 1.06, (4, 2, 2): 1.04, (2, 4, 2): 1.05,
    (2, 2, 4): 1.04, (4, 4, 2): 1.03, (4, 2, 4): 1.02, (2, 4, 4): 1.03,
}  # fmt: skip

trapezoid, midpoint = dx(scheme="KMV", degree=1), dx(degree=1)


def block_centered(mesh, t, a, exact):
    """The mixed problem with an exact solution and no flow through the boundary."""
    family = "NCF" if mesh.extruded else "RTCF"
    W = FunctionSpace(mesh, family, 1) * FunctionSpace(mesh, "DQ", 0)
    u = Function(W)
    (q, p), (w, v) = split(u), TestFunctions(W)
    f = Dt(exact) - div(a * grad(exact))
    F = inner(q / a, w) * trapezoid + (-p * div(w) + (Dt(p) + div(q) - f) * v) * midpoint
    sides = ("on_boundary", "bottom", "top") if mesh.extruded else ("on_boundary",)
    u.sub(1).interpolate(exact)
    return dd.Problem(F, u, t, [DirichletBC(W.sub(0), 0, side) for side in sides])


def solution_error(problem, exact):
    return sqrt(assemble((problem.u.sub(1) - exact) ** 2 * midpoint))


def square(example, scenario, cells):
    """The errors of solution and flux, in the units of the tables."""
    mesh, t = UnitSquareMesh(cells, cells, quadrilateral=True), Constant(0.0)
    parts, h = dd.Decomposition.boxes(mesh, (2, 1)), 1 / cells
    if scenario > 2:
        # A quarter of the columns fill x < 0.4.
        x = mesh.coordinates.dat.data[:, 0]
        x[:], h = np.interp(x, [0, 0.25, 1], [0, 0.4, 1]), 1.6 / cells
        left = Function(FunctionSpace(mesh, "DQ", 0))
        left.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.4, 1, 0))
        right = Function(left.function_space()).assign(1 - left)
        mesh = RelabeledMesh(mesh, [left, right], [1, 2])
        parts = dd.Decomposition.from_tags(mesh)
    x, y = SpatialCoordinate(mesh)
    exact = exp(-5 * pi**2 * t) * cos(2 * pi * x) * cos(pi * y)
    if example == 2:
        exact = 100 * t * x**3 * (1 - x) ** 2 * cos(2 * pi * y)
    problem = block_centered(mesh, t, 1, exact)

    n, area = FacetNormal(mesh), Function(FunctionSpace(mesh, "DQ", 0))
    area.dat.data[:] = assemble(TestFunction(area.function_space()) * midpoint).dat.data_ro
    side = abs(n[0]("+")) / cells + abs(n[1]("+")) * avg(area) * cells
    miss = dot(problem.u.sub(0) + grad(exact), n)("+") ** 2 * avg(area) / side * dS(degree=1)
    times, squares = [0.0], []

    def record(time):
        times.append(time)
        squares.append(assemble(miss))

    method = dd.Theta(1.0) if scenario in (1, 4) else dd.ExplicitFlux(width=3 * h)
    with warnings.catch_warnings():
        # The paper's own runs have dt / H^2 = 4/9, above its bound.
        warnings.filterwarnings("ignore", "width = .* above the bound", dd.FeDDWarning)
        dd.TimeStepper(problem, method, parts, dt=4 * h**2).run(T_END, callback=record)
    return 1e4 * solution_error(problem, exact), 1e3 * sqrt(np.diff(times) @ squares)


def cube(decompositions, harmonic=False):
    """The errors of Table 5, times 100."""
    mesh, t = ExtrudedMesh(UnitSquareMesh(20, 20, quadrilateral=True), 20), Constant(0.0)
    x, y, z = SpatialCoordinate(mesh)
    exact = exp(-2 * pi**2 * t) * cos(pi * x) * cos(pi * y) * cos(pi * z)
    problem = block_centered(mesh, t, 0.005 * (1 + exp(2 * x + 3 * y + z)), exact)
    start, method = problem.u.copy(deepcopy=True), dd.ExplicitFlux(0.2, harmonic=harmonic)
    for counts in decompositions:
        problem.u.assign(start)
        t.assign(0)
        dd.TimeStepper(problem, method, dd.Decomposition.boxes(mesh, counts), dt=0.005).run(T_END)
        yield 100 * solution_error(problem, exact)


def main():
    show = PETSc.Sys.Print
    for example, tables in ((1, (1, 2)), (2, (3, 4))):
        grids = (
            (20, 40, 80, 160)
            if example == 2 and PETSc.Options().hasName("--full")
            else (20, 40, 80)
        )
        errors = {s: [square(example, s, n) for n in grids] for s in PUBLISHED[tables[0]]}
        for kind, table in enumerate(tables):
            show(f"\nTable {table}, {('solution * 1e4', 'flux * 1e3')[kind]}: ours (published)")
            show("scenario" + "".join(f"{n:>18}" for n in grids) + "   order")
            for scenario, published in PUBLISHED[table].items():
                ours = [pair[kind] for pair in errors[scenario]]
                row = "".join(f"{f'{a:.4g} ({b:g})':>18}" for a, b in zip(ours, published))  # noqa: B905
                order = -np.polyfit(np.log(grids), np.log(ours), 1)[0]
                show(f"{scenario:>8}{row}{order:8.2f}")
    show("\nTable 5, solution * 1e2\n   boxes  published  harmonic=False  default")
    for (counts, value), *ours in zip(
        TABLE_5.items(), cube(TABLE_5), cube(TABLE_5, harmonic=True), strict=True
    ):
        show(f"{'x'.join(map(str, counts)):>8}{value:11.2f}{ours[0]:16.3f}{ours[1]:9.3f}")


if __name__ == "__main__":
    main()
