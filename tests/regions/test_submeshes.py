from functools import cache

import numpy as np
import pytest
from firedrake import *
from support import distance, frames, point_data

import fe_dd as dd
from fe_dd import Dt
from fe_dd.methods.protocol import description

LEFT, RIGHT, MIDDLE = 21, 22, 23
METHODS = [None, dd.Theta(damping=0), dd.SBP(), dd.Schwarz(dd.Theta(), substeps={RIGHT: 2})]


@cache
def parent():
    base = UnitSquareMesh(8, 4)
    x = SpatialCoordinate(base)[0]
    cells, facets = FunctionSpace(base, "DG", 0), FunctionSpace(base, "HDiv Trace", 0)
    marks = [Function(cells).interpolate(conditional(one, 1, 0)) for one in (x < 0.5, x > 0.5)]
    marks.append(Function(facets).interpolate(conditional(abs(x - 0.5) < 1e-8, 1, 0)))
    return RelabeledMesh(base, marks, [LEFT, RIGHT, MIDDLE])


@cache
def coupled(kind):
    """Fields a and b with a = (1 + x^2) g(t) and b = 2 g(t), and a nonlinear flux between them."""
    left = Submesh(parent(), 2, LEFT)
    other = Submesh(parent(), 2, RIGHT) if kind == "materials" else Submesh(left, 1, MIDDLE)
    W = FunctionSpace(left, "CG", 2) * FunctionSpace(other, "CG", 1)
    w, t = Function(W), Constant(0.0)
    w.sub(0).rename("a"), w.sub(1).rename("b")
    (a, b), (p, q), x, g = split(w), TestFunctions(W), SpatialCoordinate(left)[0], exp(-t)
    on_left, on_other = Measure("dx", left), Measure("dx", other)
    if kind == "materials":
        between = Measure("ds", left, intersect_measures=(Measure("ds", other),))(MIDDLE)
    else:
        between = Measure("dx", other, intersect_measures=(Measure("ds", left),))
    F = ((Dt(a) + (3 + x**2) * g) * p + inner(grad(a), grad(p))) * on_left
    F += ((Dt(b) + b) * q + inner(grad(b), grad(q))) * on_other
    F += ((a**2 - b**2 - (1.25**2 - 4) * g**2) * (p - q) - g * p) * between

    def exact():
        return [
            Function(W.sub(0)).interpolate((1 + x**2) * g),
            Function(W.sub(1)).interpolate(2 * g),
        ]

    return dd.Problem(F, w, t, DirichletBC(W.sub(0), g, 1)), exact


def started(kind):
    problem, exact = coupled(kind)
    problem.t.assign(0.0)
    for field, values in zip(problem.fields, exact(), strict=True):
        field.assign(values)
    return problem, exact


@pytest.mark.quick_sample(7)
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        pytest.param(
            kind, method, marks=pytest.mark.parallel(n), id=f"{kind}-{type(method).__name__}-{n}"
        )
        for kind in ("materials", "surface")
        for method, ranks in zip(
            METHODS, ([1, 2], [1], [1], [1, 3] if kind == "materials" else [1]), strict=True
        )
        for n in ranks
    ],
)
def test_fields_on_submeshes_follow_a_manufactured_solution(kind, method):
    problem, exact = started(kind)
    if kind == "surface" and isinstance(method, dd.Schwarz):
        method = dd.Schwarz(dd.Theta(), substeps={problem.fields[1].function_space().mesh(): 2})
    stepper = dd.TimeStepper(problem, method, **({"dt": 0.02} if method else {}))
    stepper.run(0.4)
    assert max(map(errornorm, exact(), problem.fields)) < 1e-4
    if isinstance(method, dd.Schwarz):
        assert len(stepper.stats.block_sizes) == 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["materials", "surface"])
def test_frames_probes_and_checkpoints_have_every_region(folder, kind):
    problem, _ = started(kind)
    points = {"left": (0.25, 0.3), "middle": (0.5, 0.3)}
    probes = dd.Probes(problem, folder / "w.csv", points, {"all of b": problem.fields[1] * dx})
    stepper = dd.TimeStepper(problem, dd.Theta(), dt=0.01)
    for end in (0.01, 0.02):
        stepper.run(end, folder / "w.pvd", probes=probes, checkpoint=folder / "w.h5")
    g, row = np.exp(-0.02), np.loadtxt(folder / "w.csv", delimiter=",", skiprows=1)[-1]
    expected = [1.0625, np.nan, 1.25, 2, 1 if kind == "materials" else 2]
    assert row[1:] / g == pytest.approx(expected, rel=1e-4, nan_ok=True)

    read = list(frames(folder / "w.pvd"))
    assert [t for t, _ in read] == [0, 0, 0.01, 0.01, 0.02, 0.02]
    largest = [
        point_data(grid, name).max() for (_, grid), name in zip(read[-2:], "ab", strict=True)
    ]
    assert largest == pytest.approx([1.25 * g, 2 * g], rel=1e-4)

    saved = [field.copy(deepcopy=True) for field in problem.fields]
    dd.TimeStepper(started(kind)[0], dd.Theta(), dt=0.01).restart(folder / "w.h5")
    assert max(map(distance, saved, problem.fields)) == 0


def test_the_name_of_a_method_does_not_depend_on_the_number_of_a_mesh():
    one, other = (dd.Schwarz(dd.Theta(), substeps={UnitIntervalMesh(1): 2}) for _ in range(2))
    assert description(one) == description(other) == "Schwarz(Theta(), substeps={...: 2})"


def test_a_method_that_needs_one_mesh_refuses_them():
    problem, parts = started("materials")[0], dd.Decomposition.from_tags(parent())
    with pytest.raises(dd.FeDDError, match=r"several meshes.*Theta"):
        dd.TimeStepper(problem, dd.DouglasKim(), parts, dt=0.1)
