"""Dawson and Dupont's stability experiment, as out/explicit_flux_stability.png.

With --limits, it also finds the largest stable a dt / H^2 of each variant by bisection.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

VARIANTS = [(2, 1), (4, 1), (2, 2), (4, 2)]  # kernel order and time order


def insulated(mesh):
    """The heat equation with no flow through the boundary."""
    cell = mesh.ufl_cell().cellname
    family = {"interval": "CG", "quadrilateral": "RTCF", "triangle": "RT", "tetrahedron": "RT"}
    flux = family.get(cell, "NCF")
    fluxes = VectorFunctionSpace(mesh, flux, 1) if flux == "CG" else FunctionSpace(mesh, flux, 1)
    W = fluxes * FunctionSpace(mesh, "DQ" if flux in ("RTCF", "NCF") else "DG", 0)
    u = Function(W)
    (q, p), (w, v) = split(u), TestFunctions(W)
    rule = dx if flux == "RT" else dx(scheme="KMV", degree=1)
    F = inner(q, w) * rule + (-p * div(w) + (Dt(p) + div(q)) * v) * dx(degree=1)
    sides = ("on_boundary", "bottom", "top") if mesh.extruded else ("on_boundary",)
    return dd.Problem(F, u, Constant(0.0), [DirichletBC(W.sub(0), 0, side) for side in sides])


def norms(problem, parts, method, ratio, start, steps):
    """The norm of p at each step, until the stepper reports that the run diverges."""
    p, found = problem.u.sub(1), []
    p.assign(start)
    problem.t.assign(0)

    def record(_=None):
        with p.dat.vec_ro as values:
            found.append(values.norm() / np.sqrt(values.getSize()))

    record()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dd.FeDDWarning)
        stepper = dd.TimeStepper(problem, method, parts, dt=ratio * method.width**2)
    try:
        stepper.run(steps * stepper.dt, callback=record)
    except dd.StepError:
        return found, False
    return found, True


def experiment():
    mesh = UnitSquareMesh(40, 40, quadrilateral=True)
    problem, parts, H = insulated(mesh), dd.Decomposition.boxes(mesh, (2, 1)), 0.1
    x, y = SpatialCoordinate(mesh)
    start = Function(problem.u.function_space()[1])
    start.interpolate(conditional((x - 0.35) ** 2 + (y - 0.5) ** 2 < 0.04, 1, 0))
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for ratio in (0.25, 1.0, 1.75, 2.0, 3.0):
        steps = round(1.0 / (ratio * H**2))
        values, is_stable = norms(problem, parts, dd.ExplicitFlux(H), ratio, start, steps)
        times = ratio * H**2 * np.arange(len(values))
        label = f"dt / H² = {ratio:g}" + ("" if is_stable else ", stopped by StepError")
        axes.semilogy(times, values, label=label, marker="" if is_stable else "x", markevery=[-1])
    axes.set(xlabel="t", ylabel="L² norm of p")
    axes.legend(fontsize="small")
    if mesh.comm.rank == 0:
        Path("out").mkdir(exist_ok=True)
        figure.savefig("out/explicit_flux_stability.png", dpi=100)
        print("Wrote out/explicit_flux_stability.png")


def limit(problem, parts, method):
    """The largest a dt / H^2 at which random data have decayed after 300 steps, within 2%."""
    start = Function(problem.u.function_space()[1])
    start.dat.data[:] = np.random.default_rng(0).normal(size=len(start.dat.data))
    low, high = 0.1, 12.8
    while high > 1.02 * low:
        ratio = np.sqrt(low * high)
        values, is_stable = norms(problem, parts, method, ratio, start, 300)
        is_stable = is_stable and values[-1] <= 1.001 * min(values)
        low, high = (ratio, high) if is_stable else (low, ratio)
    return low


def limits():
    def quadrilaterals(cells):
        return UnitSquareMesh(cells, cells, quadrilateral=True)

    show, boxes = PETSc.Sys.Print, dd.Decomposition.boxes
    cube = ExtrudedMesh(quadrilaterals(16), 16)
    show(f"{'kernel_order, time_order':<34}" + "".join(f"{a:5},{b:2}" for a, b in VARIANTS))
    for name, parts, H in (
        ("1D, two halves 8 H long", boxes(UnitIntervalMesh(128), (2,)), 1 / 16),
        ("1D, subdomains 2 H long", boxes(UnitIntervalMesh(128), (8,)), 1 / 16),
        ("2D, boxes 2 H wide", boxes(quadrilaterals(32), (4, 4)), 1 / 8),
        ("3D, boxes 2 H wide", boxes(cube, (4, 4, 4)), 1 / 8),
        ("3D, boxes H wide", boxes(cube, (4, 4, 4)), 1 / 4),
        ("triangles, 8 METIS parts", dd.Decomposition.partition(UnitSquareMesh(24, 24), 8), 1 / 8),
        ("tetrahedra, 8 METIS parts", dd.Decomposition.partition(UnitCubeMesh(8, 8, 8), 8), 1 / 4),
    ):
        problem, row = insulated(parts.mesh), ""
        for kernel, time in VARIANTS:
            try:
                row += f"{limit(problem, parts, dd.ExplicitFlux(H, kernel, time)):8.2f}"
            except dd.FeDDError:
                row += f"{'refused':>8}"
        show(f"{name:<34}{row}")


if __name__ == "__main__":
    experiment()
    if PETSc.Options().hasName("--limits"):
        limits()
