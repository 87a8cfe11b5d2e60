import numpy as np
import pytest
from assemblies import EAST, OUTSIDE, WEST, assembly, on_parts, pairs
from firedrake import *
from mesh.samples import msh2, write_text
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import distance, on_ranks, orders

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.contact.intersections import Pieces, _intersections

CONTRAST = 1e6


def unknowns(mesh, degree=1):
    V = FunctionSpace(mesh, "CG", degree)
    return V, Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)


def settle(F, u, t, exact, contacts):
    problem = dd.Problem(
        F, u, t, DirichletBC(u.function_space(), exact, OUTSIDE), contacts=contacts
    )
    dd.TimeStepper(problem, dd.Theta(1.0), dt=1e14).step()


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("conductance", [None, 2.0])
@pytest.mark.parametrize(
    ("name", "size", "degree", "options"),
    [
        *on_ranks([1], "1D", 0.2, 1, {}, name="1D"),
        *on_ranks([1, 2], "three", 0.2, 2, {}, name="three parts"),
        *on_ranks([1, 2], "3D", 0.4, 2, {}, name="tetrahedra"),
        *on_ranks([1], "2D", 0.3, 2, {"boxes": True}, name="quadrilaterals"),
        *on_ranks([1], "3D", 0.9, 1, {"boxes": True}, name="hexahedra"),
        *on_ranks([1, 2], "three", 0.2, 2, {"conforming": True}, name="split"),
    ],
)
def test_a_linear_solution_passes_through_exactly(name, size, degree, options, conductance):
    V, u, v, t, x = unknowns(assembly(name, size, **options), degree)
    along, jump = (0, 1 / conductance) if conductance else (sum(0.3 * y for y in list(x)[1:]), 0)
    others = (2, 3) if name == "three" else (2,)
    beyond = (x[0] - 0.5) / CONTRAST + along + jump
    exact = on_parts(V, x[0] - 0.5 + along, *[beyond] * len(others))
    F = (
        Dt(u) * v * dx
        + inner(grad(u), grad(v)) * dx(1)
        + CONTRAST * inner(grad(u), grad(v)) * dx(others)
    )
    settle(
        F,
        u,
        t,
        exact,
        [dd.Contact(a, b, conductance if a == "a" else None) for a, b in pairs(name)],
    )
    assert distance(u, exact) < (1e-8 if name == "3D" and options else 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_is_kept_on_a_curved_tie_with_a_large_contrast(degree):
    errors = []
    for size in (0.1, 0.05):
        V, u, v, t, x = unknowns(assembly("disc", size, order=degree), degree)
        outer = sin(3 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.09)) * (1 + x[1] ** 2)
        parts = [(CONTRAST, dx(1, degree=6)), (1, dx(2, degree=6))]
        F = Dt(u) * v * dx
        F += sum((k * inner(grad(u), grad(v)) + div(grad(outer)) * v) * dx_ for k, dx_ in parts)
        settle(F, u, t, on_parts(V, outer / CONTRAST, outer), dd.Contact("a", "b"))
        errors.append(assemble(sum((u - outer / k) ** 2 * dx_ for k, dx_ in parts)) ** 0.5)
    assert orders(errors)[0] > degree + 0.9


def test_a_tie_takes_its_flux_from_a_nonlinear_anisotropic_form():
    errors = []
    for size in (0.1, 0.05):
        _, u, v, t, x = unknowns(assembly("2D", size))
        exact = sin(2 * x[0] + x[1])

        def flux(w, x=x):
            return (1 + w**2) * as_matrix([[2, x[1] / 2], [0.5, 1]]) * grad(w) - w * as_vector(
                [1, 2]
            )

        F = (Dt(u) * v + inner(flux(u), grad(v)) + div(flux(exact)) * v) * dx(degree=3)
        settle(F, u, t, exact, dd.Contact("a", "b"))
        errors.append(errornorm(exact, u))
    assert orders(errors)[0] > 1.8


@pytest.mark.parametrize("name", ["shifted", *on_ranks([1, 2], "ball", name="ball")])
def test_what_leaves_one_side_enters_the_other(folder, name):
    V, u, v, t, _ = unknowns(assembly(name, 0.3))
    u.assign(on_parts(V, 2.0, 1.0))
    contact = dd.Contact("a", "b", flux=lambda a, b: (1 + t) * (a**4 - b**4))
    problem = dd.Problem((Dt(u) * v + inner(grad(u), grad(v))) * dx, u, t, contacts=contact)
    total, probes = (
        assemble(u * dx),
        dd.Probes(problem, folder / "q.csv", None, {"q": contact, "b": "b"}),
    )
    digits = {"snes_rtol": 1e-12}
    dd.TimeStepper(problem, dd.Theta(1.0), dt=0.01, solver_parameters=digits).run(
        0.05, probes=probes
    )
    assert assemble(u * dx) == pytest.approx(total, rel=1e-13)
    _, flows, held = np.loadtxt(folder / "q.csv", delimiter=",", skiprows=1).T
    assert np.diff(held) == pytest.approx(0.01 * flows[1:], rel=1e-9)
    area = 0.63 * 0.8 if name == "shifted" else assemble(on_parts(V, 1.0, 0.0) * ds)
    assert flows[0] == pytest.approx(15 * area, rel=1e-10)


class Slabs:
    """Copper at 100 against steel at 20, each half a metre thick and insulated."""

    K, C, H = (390, 45), (3.45e6, 3.8e6), 300

    def __init__(self):
        V, self.u, v, self.t, self.x = unknowns(assembly("2D", 0.1), 2)
        F = sum(
            (c * Dt(self.u) * v + k * inner(grad(self.u), grad(v))) * dx(tag)
            for tag, k, c in zip((1, 2), self.K, self.C, strict=True)
        )
        self.h, self.start = Constant(self.H), on_parts(V, 100.0, 20.0)
        self.problem = dd.Problem(F, self.u, self.t, contacts=dd.Contact("a", "b", self.h))
        self.parts = dd.Decomposition.from_tags(V.mesh())

    def stepper(self, method, **options):
        self.u.assign(self.start), self.t.assign(0.0)
        return dd.TimeStepper(self.problem, method, method and self.parts, **options)

    def exact(self, t):
        k, c = np.array(self.K), np.array(self.C)

        def mismatch(root):
            (sa, sb), (ca, cb) = np.sin(w := root * np.sqrt(c / k) / 2), np.cos(w)
            fa, fb = 2 * k * w * [sa, sb]
            return fa * fb / self.H - ca * fb - cb * fa

        grid = np.linspace(1e-4, 0.1, 2000)
        signs, x = np.sign([mismatch(root) for root in grid]), self.x[0]
        sides = [float(c @ [100, 20] / c.sum())] * 2
        for n in np.flatnonzero(np.diff(signs)):
            waves = (root := brentq(mismatch, grid[n], grid[n + 1], xtol=1e-15)) * np.sqrt(c / k)
            sizes = [1, -1] / (k * waves * np.sin(waves / 2))
            held = c * sizes @ ([100, 20] * np.sin(waves / 2) / waves)
            weight = (
                held
                / (c * sizes**2 @ (1 / 4 + np.sin(waves) / (4 * waves)))
                * np.exp(-(root**2) * t)
            )
            for side, depth in enumerate((x, 1 - x)):
                sides[side] += Constant(weight * sizes[side]) * cos(Constant(waves[side]) * depth)
        return on_parts(self.u.function_space(), *sides)


@pytest.mark.parametrize(
    "method",
    [
        *on_ranks([1, 2], None, name="default"),
        *on_ranks([1], dd.Theta(damping=2), name="Theta"),
        *on_ranks([1], dd.SBP(), name="SBP"),
        *on_ranks([1], dd.ETD(), name="ETD"),
        *on_ranks([1, 3], dd.Schwarz(dd.SBP(), substeps={"a": 3}), name="Schwarz"),
    ],
)
def test_two_slabs_with_a_contact_resistance_follow_their_series(method):
    slabs = Slabs()
    (stepper := slabs.stepper(method, **({"dt": 200} if method else {}))).run(4000)
    assert distance(slabs.u, slabs.exact(4000)) < 0.04
    if isinstance(method, dd.Schwarz):
        assert sum(stepper.stats.block_sizes) == slabs.u.function_space().dim()


@pytest.mark.parallel([1, 2])
def test_a_conductance_may_change_and_a_run_restarts(folder):
    slabs = Slabs()
    slabs.h.assign(0)
    files = {"checkpoint": folder / "state.h5", "times": 1}
    slabs.stepper(None).run(1000, callback=lambda t: slabs.h.assign(slabs.H), **files)
    slabs.h.assign(0)
    assert distance(slabs.u, slabs.start) < 1e-8
    (stepper := slabs.stepper(None)).restart(folder / "state.h5")
    assert float(slabs.h) == slabs.H
    stepper.run(5000)
    assert distance(slabs.u, slabs.exact(4000)) < 0.04


@pytest.mark.parametrize(
    "method",
    [
        *on_ranks([1], None, name="default"),
        *on_ranks([1], dd.SequentialSplitting("reaction", strang=True), name="splitting"),
        pytest.param(dd.Schwarz(dd.Theta()), marks=pytest.mark.slow, id="Schwarz-1"),
    ],
)
def test_each_field_of_a_system_has_its_own_law(method):
    """Diffusion is so fast that each part is a stirred tank."""
    V = FunctionSpace(mesh := assembly("2D", 0.3), "CG", 1)
    w, t = Function(V * V * V), Constant(0.0)
    (p, q, r), v, (_, y) = split(w), TestFunction(V * V * V), SpatialCoordinate(mesh)
    for field in w.subfunctions:
        field.assign(on_parts(V, 1.0, 0.0))
    w.sub(2).assign(1.0)
    F = (inner(Dt(w), v) + 1e4 * inner(grad(w), grad(v)) + r * v[2]) * dx
    gate = conditional(t > 0.5, 2 * y, 0)
    contact = dd.Contact("a", "b", flux=lambda a, b: [gate * (a[0] - b[0]) * a[2], 0, None])
    problem, parts = dd.Problem(F, w, t, contacts=[contact]), dd.Decomposition.from_tags(mesh)
    dd.TimeStepper(problem, method, method and parts, **({"dt": 0.01} if method else {})).run(1)
    left = solve_ivp(lambda t, a: -2 * (2 * a - 1) * np.exp(-t), (0.5, 1), [1.0], rtol=1e-9).y[
        0, -1
    ]
    means = [2 * assemble(one * dx(1)) for one in (p, q, r)]
    assert means == pytest.approx([left, 1, np.exp(-1)], abs=5e-3 if method else 2e-4)


def test_a_contact_follows_a_part_that_slides(folder):
    V, u, v, t, _ = unknowns(mesh := assembly.__wrapped__("2D", 0.3))
    u.assign(on_parts(V, 1.0, 0.0))
    contact = dd.Contact("a", "b", conductance=1e-12)
    problem = dd.Problem(Dt(u) * v * dx, u, t, contacts=contact)
    probes, moves = dd.Probes(problem, folder / "q.csv", None, {"q": contact}), 0.25 * u.dat.data_ro

    def slide(t):
        mesh.coordinates.dat.data[:, 1] += moves

    dd.TimeStepper(problem, dd.Theta(), dt=1).run(3, callback=slide, probes=probes)
    flows = np.loadtxt(folder / "q.csv", delimiter=",", skiprows=1)[:, 1]
    assert 1e12 * flows == pytest.approx([1, 1, 0.75, 0.5])
    assert 1e12 * assemble(u * dx(2)) == pytest.approx(2.25)


@pytest.mark.parametrize(
    "method",
    [
        dd.DouglasKim(),
        dd.InterfaceSystem(),
        dd.ExplicitFlux(),
        dd.LocalSteps(),
        dd.IterativeSplitting(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_other_methods_refuse_it(method):
    with pytest.raises(dd.FeDDError, match=r"because it has a Contact.*BDF"):
        Slabs().stepper(method, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "law", "message"),
    [
        *on_ranks([1, 2], "apart", {}, {}, "do not touch", name="apart"),
        ("rolling", {}, {}, "do not touch"),
        *on_ranks(
            [1, 2],
            "2D",
            {"conforming": True, "split": False},
            {},
            r"share their nodes.*split=\[\('a', 'b'\)\]",
            name="shared",
        ),
        ("2D", {}, {"b": "d"}, "no cell tag 'd'"),
        ("2D", {}, {"b": "a"}, "share cells"),
        ("2D", {}, {"conductance": -1}, "from 0 on"),
        ("2D", {}, {"conductance": [1, 2]}, "1 component"),
        ("2D", {}, {"conductance": 1, "flux": min}, "not both"),
        ("2D", {}, {"flux": lambda a, b: np.log10(a)}, "cannot be evaluated"),
        ("2D", {}, {"flux": lambda a, b: a.dx(0)}, "not on their derivatives"),
    ],
)
def test_a_mistake_says_what_to_do(name, options, law, message):
    _, u, v, t, _ = unknowns(assembly(name, 0.3, **options))
    with pytest.raises(dd.FeDDError, match=message):
        contact = dd.Contact(**{"a": "a", "b": "b", **law})
        dd.TimeStepper(
            dd.Problem((Dt(u) * v + inner(grad(u), grad(v))) * dx, u, t, contacts=contact)
        )


def test_a_field_that_is_only_carried_along_cannot_be_tied():
    _, u, v, t, _ = unknowns(assembly("2D", 0.3))
    cells = FunctionSpace(u.function_space().mesh(), "DG", 0)
    c, w = Function(cells), TestFunction(cells)
    with pytest.raises(dd.FeDDError, match="does not diffuse"):
        dd.Problem(Dt(c) * w * dx + jump(c) * jump(w) * dS, c, t, contacts=dd.Contact("a", "b"))
    with pytest.raises(dd.FeDDError, match="does not diffuse"):
        dd.Problem((Dt(u) + u.dx(0)) * v * dx, u, t, contacts=dd.Contact("a", "b"))


@pytest.mark.parametrize("order", [1, *on_ranks([1, 2], 2, name="2")])
def test_a_split_parts_the_nodes_and_keeps_the_groups(order):
    whole, parted = (assembly("disc", 0.2, order, conforming=True, split=s) for s in (False, True))
    for measure in (dx(1), dx(2), ds(WEST), ds(EAST)):
        ours, theirs = (assemble(1 * measure(domain=mesh, degree=6)) for mesh in (parted, whole))
        assert ours == pytest.approx(theirs)
    rim = assemble(1 * ds(parted, degree=6)) - 4
    assert rim == pytest.approx(2 * 0.6 * np.pi, rel=0.02 if order == 1 else 1e-3)


def test_parts_that_touch_need_their_contact_even_without_a_split():
    with pytest.warns(dd.FeDDWarning, match="share no nodes.*Contact"):
        _, u, v, t, _ = unknowns(assembly("disc", 0.2, split=False))
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx
    with pytest.raises(dd.FeDDError, match=r"add Contact\('a', 'b'\)"):
        dd.Problem(F, u, t)
    settle(F, u, t, 1, dd.Contact("a", "b"))
    assert u.dat.data_ro == pytest.approx(1)


def test_triangles_whose_edges_nearly_coincide_keep_their_intersection():
    random = np.random.default_rng(0)
    outer = np.array([[0, 0], [1, 0], [0.4, 1]]) + random.uniform(-0.2, 0.2, (20_000, 3, 2))
    shares = random.uniform(0.2, 1, (20_000, 3, 1))
    inner = outer[:, 2:] + shares * (outer - outer[:, 2:])
    outer += 3e-16 * random.normal(size=outer.shape) * [[1], [1], [0]]
    inner = inner[:, [0, 2, 1]]
    pair, corners = _intersections(outer, inner)
    areas = np.bincount(pair, Pieces(pair, pair, corners).measures, len(outer))
    assert areas == pytest.approx(Pieces(pair, pair, inner).measures, rel=0, abs=1e-12)


def rings(folder, counts, thickness):
    """Two of one cell across, which meet at the radius 2."""
    points, cells = [], []
    for count, radii in zip(counts, ([2 - thickness, 2], [2, 2 + thickness]), strict=True):
        around, start = np.exp(2j * np.pi * np.arange(count) / count), len(points)
        points += [(z.real, z.imag, 0) for z in np.outer(radii, around).ravel()]
        cells += [
            start + np.array([n, (n + 1) % count])[[0, 1, 1, 0]] + [0, 0, count, count]
            for n in range(count)
        ]
    elements = [(3, 1 + (n >= counts[0]), cell) for n, cell in enumerate(cells)]
    return dd.read_mesh(write_text(folder / "a.msh", msh2(points, elements)), split=[(1, 2)])[0]


@pytest.mark.parametrize(
    ("counts", "thickness"),
    [((64, 64), 1e-3), ((64, 80), 5e-3), *on_ranks([1, 2], (24, 31), 3e-3, name="too thin")],
)
def test_the_far_faces_of_two_thin_parts_are_not_in_contact(folder, counts, thickness):
    V, u, v, t, _ = unknowns(rings(folder, counts, thickness))
    u.assign(on_parts(V, 1.0, 0.0))
    problem = dd.Problem(Dt(u) * v * dx, u, t, contacts=dd.Contact(1, 2, conductance=1e-9))
    if counts[0] == 24:
        with pytest.raises(dd.FeDDError, match="thinner than the gaps"):
            dd.TimeStepper(problem)
        return
    dd.TimeStepper(problem, dd.Theta(), dt=1).step()
    assert 1e9 * assemble(u * dx(2)) == pytest.approx(4 * np.pi, rel=1e-3)
