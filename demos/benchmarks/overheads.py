"""What fixed steps pay for their check, for a long table, and for Newton's default tolerance."""

import warnings
from functools import partial
from time import perf_counter
from unittest.mock import patch

import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt
from fe_dd.stepping.engine import Engine

REPEATS = 3


def heat(mesh, conductivity, source):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    u.interpolate(np.prod([sin(pi * x) for x in SpatialCoordinate(mesh)]))
    F = (Dt(u) * v + conductivity(u) * inner(grad(u), grad(v)) - source(t) * v) * dx(degree=2)
    return dd.Problem(F, u, t, DirichletBC(V, 0, "on_boundary"))


def seconds_a_step(problem, steps, solver=None):
    """After the first steps, which have the set-up."""
    stepper = dd.TimeStepper(problem, dd.Theta(damping=0), dt=1e-3, solver_parameters=solver)
    stepper.run(4e-3)
    began = perf_counter()
    stepper.run((4 + steps) * 1e-3)
    return (perf_counter() - began) / steps


def share_of_the_check(cells, steps):
    spent, watch = [0.0], Engine.watch

    def timed(*arguments):
        began = perf_counter()
        watch(*arguments)
        spent[0] += perf_counter() - began

    problem = heat(UnitSquareMesh(cells, cells), lambda u: 0.01, lambda t: sin(30 * t))
    stepper = dd.TimeStepper(problem, dd.Theta(damping=0), dt=1e-3)
    with patch.object(Engine, "watch", timed):
        began = perf_counter()
        stepper.run(steps * 1e-3)
        return spent[0] / (perf_counter() - began)


def with_tables(rows_in_u, rows_in_t):
    u, t = np.linspace(-1, 2, rows_in_u), np.linspace(-1, 2, rows_in_t)
    conductivity, source = dd.Table(u, 1 + u / 2), dd.Table(t, 10 * t)
    return seconds_a_step(heat(UnitSquareMesh(100, 100), conductivity, source), 40)


def with_conductivity(slope, solver):
    k, source = lambda u: 1 + Constant(slope) * u**2, lambda t: Constant(10 * slope) * sin(30 * t)
    return seconds_a_step(heat(UnitCubeMesh(46, 46, 46), k, source), 16, solver)


def best(*runs):
    """They take turns, so that a busy spell of the machine hits all of them."""
    return np.min([[run() for run in runs] for _ in range(REPEATS)], axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for cells in (30, 316):
        (share,) = best(partial(share_of_the_check, cells, 200))
        print(f"The check of 200 fixed steps, {(cells + 1) ** 2:,} unknowns: {share:.1%}")
    rows = (10, 10), (10**6, 10), (10, 10**6)
    short, *longer = best(*(partial(with_tables, *counts) for counts in rows))
    for name, seconds in zip("ut", longer, strict=True):
        print(f"A step with a million rows in {name}, over one with ten: {seconds / short:.2f}")
    for slope in (1, 10):
        exact = {"snes_rtol": 1e-12}
        usual, tuned = (with_conductivity(slope, solver) for solver in (None, exact))
        print(f"k = 1 + {slope} u^2 in 3D: {usual:.3f} s a step, and {tuned:.3f} s with {exact}")
