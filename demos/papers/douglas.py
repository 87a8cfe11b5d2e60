"""Tables 1 to 4 of Arrarás and Portero, beside ours."""

from functools import cache

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt

TABLE_1 = {  # by M = 40, 80, 160, 320
    "CN": (1.029e-3, 2.571e-4, 6.426e-5, 1.606e-5),
    "DGADI": (9.780e-3, 2.457e-3, 6.244e-4, 1.658e-4),
    "DKADI": (2.558e-3, 4.560e-4, 9.920e-5, 3.121e-5),
    "DGDD": (1.444e-2, 3.026e-3, 8.488e-4, 2.252e-4),
    "DKDD": (2.180e-3, 2.933e-4, 6.079e-5, 1.494e-5),
}
TABLE_2 = {  # by coefficient a1 to a5
    "CN": (6.426e-5, 6.179e-5, 7.456e-5, 6.160e-5, 9.339e-5),
    "DGADI": (6.244e-4, 3.541e-4, 9.391e-4, 4.863e-4, None),
    "DKADI": (9.920e-5, 7.732e-5, 1.116e-4, 8.308e-5, None),
    "DGDD": (8.488e-4, 4.427e-4, 1.464e-3, 5.313e-4, 5.333e-4),
    "DKDD": (6.079e-5, 5.905e-5, 8.327e-5, 6.481e-5, 9.593e-5),
}
TABLE_3 = {  # by overlap 1/8, 1/16, 1/32
    "CN": (6.179e-5,) * 3,
    "DGDD": (4.427e-4, 8.148e-4, 1.747e-3),
    "DKDD": (5.905e-5, 4.600e-5, 4.418e-5),
}
TABLE_4 = {  # by 2, 4, 8 components in each stage
    "CN": (6.179e-5,) * 3,
    "DGDD": (4.407e-4, 8.148e-4, 1.475e-3),
    "DKDD": (5.717e-5, 4.600e-5, 3.742e-5),
}

square = cache(lambda M: UnitSquareMesh(M, M))


def coefficient(number, x, y):
    a2 = 1 / (2 + cos(3 * pi * x) * cos(2 * pi * y))
    a3 = y**3 + conditional(x <= 0.5, 1 + 0.5 * sin(5 * pi * x), 1.5 / (1 + (x - 0.5) ** 2))
    tensors = as_matrix([[a2, 0], [0, a3]]), as_matrix([[a2, 0.25], [0.25, a2]])
    return (1, a2, a3, *tensors)[number - 1]


def sine_weights(M, overlap, components):
    """The weights (16), taken halfway between grid lines as the paper's differences take them."""
    cells = FunctionSpace(square(M), "DG", 0)
    x = Function(cells).interpolate(SpatialCoordinate(square(M))[0]).dat.data_ro
    x = (np.floor(x * M) + 0.5) / M
    bumps = np.zeros((2, len(x)))
    for strip in range(2 * components):
        a = max(strip / (2 * components) - overlap / 2, 0)
        b = min((strip + 1) / (2 * components) + overlap / 2, 1)
        bumps[strip % 2] += np.where((a < x) & (x < b), np.sin(np.pi * (x - a) / (b - a)), 0)
    weights = [Function(cells), Function(cells)]
    for weight, bump in zip(weights, bumps, strict=True):
        weight.dat.data[:] = bump / bumps.sum(axis=0)
    return weights


def method(name, M, overlap, components):
    if name == "CN":
        return dd.Theta(0.5, damping=0)
    family = dd.DouglasGunn if name.startswith("DG") else dd.DouglasKim
    if name.endswith("ADI"):
        return family(split="directions", damping=0)
    return family(weights=sine_weights(M, overlap, components), damping=0)


def error(name, M=160, a=2, overlap=1 / 8, components=4):
    """The largest discrete L2 error over all steps, with h = dt = 1/M."""
    mesh = square(M)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    shape, a = sin(2 * pi * x) * sin(2 * pi * y), coefficient(a, x, y)
    exact, at_vertices = sin(2 * pi * t) * shape, dx(scheme="KMV", degree=1)
    source = Dt(exact) - div(a * grad(exact))
    F = (Dt(u) - source) * v * at_vertices + inner(a * grad(u), grad(v)) * dx(degree=2)
    problem = dd.Problem(F, u, t, DirichletBC(V, 0, "on_boundary"))

    nodal, errors = Function(V).interpolate(shape).dat.data_ro, []

    def measure(time):
        squares = np.sum((u.dat.data_ro - np.sin(2 * np.pi * time) * nodal) ** 2)
        errors.append(np.sqrt(mesh.comm.allreduce(squares)) / M)

    dd.TimeStepper(problem, method(name, M, overlap, components), dt=1 / M).run(1, callback=measure)
    return max(errors)


def show(title, published, varied, values, **fixed):
    say = PETSc.Sys.Print
    say(f"\n{title}: ours (published)")
    say(" " * 6 + "".join(f"{f'{varied} = {value:g}':>24}" for value in values))
    for name, row in published.items():
        entries = [
            f"{error(name, **{varied: value}, **fixed):.3e} ({theirs:.3e})" if theirs else "-"
            for value, theirs in zip(values, row, strict=False)
        ]
        say(f"{name:6}" + "".join(f"{entry:>24}" for entry in entries))


if __name__ == "__main__":
    show("Table 1", TABLE_1, "M", (40, 80, 160, 320), a=1)
    show("Table 2", TABLE_2, "a", (1, 2, 3, 4, 5))
    show("Table 3", TABLE_3, "overlap", (1 / 8, 1 / 16, 1 / 32))
    show("Table 4", TABLE_4, "components", (2, 4, 8), overlap=1 / 16)
