import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from rods import Lump
from scipy.interpolate import PchipInterpolator
from support import lumped

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.expressions.intervals import IntervalProgram
from fe_dd.discrete.expressions.nodal_program import Program

X, Y = [0.0, 0.1, 0.5, 0.55, 2.0], [1.0, 3.0, 2.0, 2.0, -1.0]
REFERENCES = {
    "linear": lambda x, y: lambda at: np.interp(at, x, y),
    "previous": lambda x, y: lambda at: np.take(y, np.searchsorted(x, at, "right") - 1),
    "pchip": PchipInterpolator,
}


def at_nodes(expression_of, values):
    V = FunctionSpace(UnitIntervalMesh(len(values) - 1), "CG", 1)
    u = Function(V)
    u.dat.data_wo[:] = values
    return Function(V).interpolate(expression_of(u)).dat.data_ro


@pytest.mark.parametrize("kind", REFERENCES)
def test_numbers_and_kernels_agree_with_scipy(kind):
    table, at = dd.Table(X, Y, kind), np.union1d(np.linspace(0, 2, 41), X)
    expected = pytest.approx(REFERENCES[kind](X, Y)(at))
    assert table(at) == expected and at_nodes(table, at) == expected


def test_a_kernel_finds_its_row_among_a_million_uneven_ones():
    random = np.random.default_rng(0)
    x, y = np.geomspace(1e-6, 1e6, 10**6), random.random(10**6)
    at = np.append(10 ** random.uniform(-6, 6, 500), x[[0, 1, -2, -1]])
    assert at_nodes(dd.Table(x, y), at) == pytest.approx(np.interp(at, x, y), abs=1e-9)


@given(st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=9))
def test_pchip_stays_within_its_values(y):
    values = dd.Table(range(len(y)), y, "pchip")(np.linspace(0, len(y) - 1, 99))
    assert min(y) - 1e-8 <= values.min() and values.max() <= max(y) + 1e-8


@pytest.mark.parametrize("kind", ["linear", "pchip"])
def test_it_has_a_jacobian(kind):
    V, table = FunctionSpace(UnitIntervalMesh(7), "CG", 1), dd.Table(X, Y, kind)
    u = Function(V).interpolate(0.03 + 1.9 * SpatialCoordinate(V.mesh())[0])
    F = table(u) * TestFunction(V) * lumped
    slopes = assemble(derivative(F, u), diagonal=True).dat.data_ro
    weights, at = assemble(TestFunction(V) * lumped).dat.data_ro, u.dat.data_ro
    assert slopes / weights == pytest.approx((table(at + 1e-7) - table(at - 1e-7)) / 2e-7, abs=1e-5)


def test_two_tables_of_one_size_stay_apart():
    first, second = dd.Table([0, 1], [0, 1]), dd.Table([0, 1], [0, 5])
    assert at_nodes(lambda u: second(u) - first(u), [0.5, 1]) == pytest.approx([2, 4])


@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", [None, dd.BDF(), dd.Theta()], ids=str)
@pytest.mark.parametrize("kind", REFERENCES)
def test_a_load_gives_its_integral(method, kind):
    exact = {
        "linear": np.trapezoid(Y, X),
        "previous": np.diff(X) @ Y[:-1],
        "pchip": PchipInterpolator(X, Y).integrate(0, 2),
    }
    table = dd.Table(X, Y, kind)
    assert Lump(lambda u, t: table(t)).run(2, method) == pytest.approx(exact[kind], rel=1e-3)


@pytest.mark.parametrize("method", [None, dd.BDF()], ids=str)
def test_one_row_among_many_is_not_missed(method):
    y = np.zeros(100_001)
    y[61_234] = 1
    table = dd.Table(np.arange(len(y)), y)
    lump = Lump(lambda u, t: table(t))
    assert lump.run(1e5, method) == pytest.approx(1, rel=1e-3)
    assert lump.last.stats.steps < len(y) / 100


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, dd.BDF()], ids=str)
def test_many_rows_of_a_smooth_curve_cost_no_steps(method):
    x = np.linspace(0, 10, 10**6)
    table = dd.Table(x, np.cos(x))
    lump = Lump(lambda u, t: table(t))
    assert lump.run(10, method) == pytest.approx(np.sin(10), abs=2e-3)
    assert lump.last.stats.steps < 120


@pytest.mark.parametrize("method", [None, dd.BDF()], ids=str)
def test_it_is_a_boundary_value(method):
    ramp = dd.Table([0, 1, 50], [0, 7, 7])
    assert Lump(lambda u, t: 0 * u, left=ramp, k=1).run(50, method) == pytest.approx(7, rel=1e-3)


@pytest.mark.quick_sample(3)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["linear", "pchip"])
@pytest.mark.parametrize("options", [{}, {"method": dd.Theta(1.0), "dt": 50}], ids=str)
def test_it_stands_inside_dt(kind, options):
    """Water from -10 °C, at 1 kW/kg."""
    enthalpy = dd.Table([-20, 0, 0.1, 100], [-42e3, 0, 334e3, 752e3], kind)
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V).assign(-10), TestFunction(V), Constant(0.0)
    dd.TimeStepper(dd.Problem((Dt(enthalpy(u)) - 1e3) * v * lumped, u, t), **options).run(500)
    assert enthalpy(u.dat.data_ro) == pytest.approx(enthalpy(-10) + 500e3, rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, {"method": dd.Theta(), "dt": 0.05}], ids=str)
def test_a_run_beyond_the_table_is_refused_before_it_starts(options):
    table = dd.Table(X, Y)
    lump = Lump(lambda u, t: table(t))
    with pytest.raises(dd.FeDDError, match="ends at 2 in row 4"):
        lump.run(3, **options)
    assert float(lump.t) == 0


@pytest.mark.parametrize("kind", REFERENCES)
def test_beyond_its_ends_it_holds_its_value_unless_it_extrapolates(kind):
    table, at = dd.Table(X, Y, kind), np.array([-1.0, 0, 2, 4.9])
    assert table(at).tolist() == at_nodes(table, at).tolist() == [1, 1, -1, -1]
    assert table([-np.inf, np.inf]).tolist() == [1, -1]
    assert kind == "previous" or np.isnan(at_nodes(table, np.nan * at)).all()
    further = pytest.approx([1, 1, -1, -1] if kind == "previous" else [-19, 1, -1, -7])
    assert table(at, extrapolate=True) == further


def test_its_slope_lasts_until_its_ends():
    table, at = dd.Table([0, 1, 2], [0, 1, 4]), np.array([-0.1, 0, 2, 2 + 1e-15, 2.1])
    slope = table(u := Constant(0.0)).derivative()
    assert Program([slope], [u])(at)[0].tolist() == [0, 1, 3, 3, 0]
    assert at_nodes(lambda u: table(u).derivative(), at).tolist() == [0, 1, 3, 3, 0]


@pytest.mark.parametrize("order", [0, 1, 2])
def test_intervals_enclose_it_and_its_derivatives(order):
    curve = dd.Table(X, Y, "pchip")(u := Constant(0.0))
    for _ in range(order):
        curve = curve.derivative()
    for ends in [(-9.0, 9.0), (0.6, 1.99), (0.05, 0.3), (3.0, 4.0)]:
        (values,) = Program([curve], [u])(np.linspace(*ends, 200_001))
        ((low, high),) = IntervalProgram([curve], [u])(ends)
        assert [low, high] == pytest.approx([values.min(), values.max()], rel=1e-2, abs=1e-2)


H, FALLING, FRACTION = (dd.Table([0, 1], y) for y in ([0, 2], [3, 2], [0.05, 0.95]))
STORAGE = {  # the storage term, and what is stored between u = 0 and u = 5
    "alone": (lambda u: Dt(3 * H(u)), 30),
    "a capacity": (lambda u: Dt(FALLING(u) * u), 10),
    "times a density": (lambda u: Dt(FALLING(u) * H(u)), 20),
    "a fraction": (lambda u: Dt(u) + 4 * Dt(FRACTION(u)), 8.6),
    "by the chain rule": (lambda u: diff(H(w := variable(u)), w) * Dt(u), 10),
}


@pytest.mark.parametrize("case", STORAGE)
def test_only_a_stored_quantity_keeps_its_slope(case):
    V, (storage, heat) = FunctionSpace(UnitIntervalMesh(2), "CG", 1), STORAGE[case]
    u, v, t = Function(V), TestFunction(V), Constant(0.0)
    problem = dd.Problem((storage(u) - Constant(heat)) * v * lumped, u, t)
    with pytest.warns(dd.FeDDWarning, match="ends at 1 in row 1"):
        dd.TimeStepper(problem, dd.Theta(1.0), dt=1).run(1)
    assert u.dat.data_ro == pytest.approx(5)


def test_a_stored_table_holds_its_value_elsewhere_and_so_does_one_of_position():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, t, (x,) = (
        Function(V).assign(2),
        TestFunction(V),
        Constant(0.0),
        SpatialCoordinate(V.mesh()),
    )
    problem = dd.Problem((Dt(FALLING(x + 5) * H(u)) - H(u)) * v * lumped, u, t)
    with pytest.warns(dd.FeDDWarning):
        dd.TimeStepper(problem, dd.Theta(1.0), dt=1).run(2)
    assert u.dat.data_ro == pytest.approx(3)
    assert assemble(H(u, extrapolate=True) * lumped) == pytest.approx(6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [0, 0, 0]), "not sorted.*row 2"),
        (([0, 1, 1], [0, 0, 0]), "previous"),
        (([0, 1, 2], [0, np.nan, 0]), "gap in row 1"),
        (([0, 1], [0]), "as many"),
        (([0, 1], ["a", "b"]), "numbers"),
        (([0, 1], [0, 1], "cubic"), "pchip"),
    ],
    ids=str,
)
def test_bad_data_are_refused(arguments, message):
    with pytest.raises(dd.FeDDError, match=message):
        dd.Table(*arguments)
