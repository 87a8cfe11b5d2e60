"""Regions that differ only in their numbers share one integral."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from support import lumped

import fe_dd as dd
from fe_dd import Dt

COUNT = 12
REGIONS, NUMBERS = range(1, COUNT + 1), np.linspace(1.5, 4, COUNT)
WHOLE = 100


@cache
def rod():
    """Each cell has the length 1 and is a region. They are all in the group WHOLE too."""
    mesh = IntervalMesh(COUNT, COUNT)
    cells, x = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)[0]
    centres = Function(cells).interpolate(x).dat.data_ro
    marks = [Function(cells) for _ in REGIONS]
    for tag, mark in zip(REGIONS, marks, strict=True):
        mark.dat.data[:] = np.ceil(centres) == tag
    return RelabeledMesh(mesh, [*marks, Function(cells).assign(1)], [*REGIONS, WHOLE])


def unknowns(family="DG", degree=0):
    V = FunctionSpace(rod(), family, degree)
    return Function(V), TestFunction(V), Constant(0.0)


def in_order(u):
    x = Function(u.function_space()).interpolate(SpatialCoordinate(rod())[0])
    places, values = (np.concatenate(COMM_WORLD.allgather(f.dat.data_ro)) for f in (x, u))
    return values[np.argsort(places)]


def by_region(term, values=NUMBERS):
    return sum(term(value) * dx(tag) for tag, value in zip(REGIONS, values, strict=False))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", [float, lambda k: Constant([[k]])], ids=["numbers", "tensors"])
def test_layers_conduct_in_series(kind):
    u, v, t = unknowns("CG", 1)
    F = Dt(u) * v * lumped + by_region(lambda k: inner(kind(k) * grad(u), grad(v))) - v * ds(2)
    problem = dd.Problem(F, u, t, DirichletBC(u.function_space(), 0, 1))
    assert len(problem.terms.operator.integrals()) == 1
    dd.TimeStepper(problem, dd.Theta(1.0), dt=1e12).step()
    assert in_order(u)[1:] == pytest.approx(np.cumsum(1 / NUMBERS))


def test_a_nonlinear_law_on_some_regions_beside_a_group_that_holds_them_all():
    u, v, t = unknowns()
    law = lambda n: Dt(exp(float(n) * u)) * v  # noqa: E731
    F = law(0.5) * dx(WHOLE) + by_region(law, NUMBERS[:8]) - v * dx
    problem = dd.Problem(F, u, t)
    assert len(problem.terms.stored.integrals()) == 2
    dd.TimeStepper(problem, dd.Theta(1.0), dt=0.5).run(1)
    found, rates = in_order(u), np.where(np.arange(COUNT) < 8, NUMBERS, 0)
    assert np.exp(0.5 * found) + np.exp(rates * found) == pytest.approx(3)


def test_constants_may_change_before_and_between_steps():
    u, v, t = unknowns()
    sources = [Constant(0.0) for _ in REGIONS]
    problem = dd.Problem(Dt(u) * v * dx - by_region(lambda q: q * v, sources), u, t)
    for source, value in zip(sources, NUMBERS, strict=True):
        source.assign(value)
    stepper = dd.TimeStepper(problem)
    stepper.run(1)
    sources[3].assign(0.0)
    stepper.run(2)
    assert in_order(u) == pytest.approx(NUMBERS * np.where(np.arange(COUNT) == 3, 1, 2))


def test_each_region_keeps_the_time_of_its_own_pulse():
    u, v, t = unknowns()
    pulse = lambda at: conditional(And(t > at, t < at + 1e-3), 1e3, 0) * v  # noqa: E731
    dd.TimeStepper(dd.Problem(Dt(u) * v * dx - by_region(pulse, NUMBERS[:4]), u, t)).run(100)
    assert in_order(u) == pytest.approx([1] * 4 + [0] * 8, abs=1e-6)
