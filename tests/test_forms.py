"""Each bundled problem against something that is known about it.

With `pytest -s`, the tests print the figures of docs/validation.md.
"""

import runpy

import numpy as np
import pytest
from firedrake import *
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf, erfc, exp1
from support import CHECKOUT, distance, on_ranks

import fe_dd as dd
from fe_dd.cli.choices import decomposition_from


class Bundled:
    def __init__(self, name):
        self.names = runpy.run_path(str(CHECKOUT / "forms" / f"{name}.py"))
        self.mesh, self.tags = dd.read_mesh(self.names["MESH"], split=self.names.get("SPLIT", ()))
        self.problem = self.names["problem"](self.mesh, self.tags)
        self.u, self.start = self.problem.u, self.problem.u.copy(deepcopy=True)

    def solve(self, until, method=None, dt=None, callback=None, split=None):
        self.u.assign(self.start), self.problem.t.assign(0.0)
        split = split or self.names.get("SUBDOMAINS")
        parts, method = (
            split and decomposition_from(split, self.mesh),
            method or self.names["METHOD"],
        )
        self.stepper = dd.TimeStepper(self.problem, method, parts, dt=dt or self.names["DT"])
        self.stepper.run(until, callback=callback)
        return self.u.copy(deepcopy=True)


def check(quantity, ours, known, **tolerance):
    """Of several values, the one that differs most is printed."""
    ours, known = map(np.ravel, np.broadcast_arrays(ours, known))
    worst = np.argmax(abs(ours - known) / (1 if "abs" in tolerance else abs(known)))
    print(f"\n{quantity}: known {known[worst]:.5g}, ours {ours[worst]:.5g}")
    assert ours == pytest.approx(known, **tolerance)


@pytest.mark.parallel([1, 2])
def test_the_heat_sink_stores_the_chips_energy_at_first():
    case = Bundled("heat_sink")
    u, cells = case.solve(0.5), case.tags.cells
    materials = case.names["MATERIALS"].items()
    stored = sum(c * assemble((u - 25) * dx(cells[name])) for name, (_, c) in materials)
    check("stored heat", stored, 40 * (0.5 - (1 - np.exp(-1)) / 2), rel=0.03)
    assert len(case.stepper.stats.block_sizes) >= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["laser", "heat_sink", "chip_package", "wells", "decay_chain", "radiating_pipe"]
)
def test_a_field_that_only_has_sources_never_falls_below_its_start(name):
    case, lows = Bundled(name), []
    names, data = case.names, case.u.dat
    parts = (split := names.get("SUBDOMAINS")) and decomposition_from(split, case.mesh)
    steps = {"dt": names.get("DT"), "rtol": names.get("RTOL")}
    stepper = dd.TimeStepper(case.problem, names.get("METHOD"), parts, **steps)
    stepper.run(
        names["T_END"], times=names.get("TIMES"), callback=lambda t: lows.append(data.data_ro.min())
    )
    start = case.start.dat.data_ro.min()
    assert start - min(lows) < 1e-5 * (data.data_ro.max() - start)


def test_the_pulse_in_the_channel_keeps_its_amount_and_leaves_no_ripples():
    case, lows = Bundled("advection_diffusion"), []
    # By t = 2 nothing has reached the outlet.
    check("amount", assemble(case.solve(2) * dx), assemble(case.start * dx), rel=1e-3)
    case.solve(case.names["T_END"], callback=lambda t: lows.append(case.u.dat.data_ro.min()))
    assert min(lows) > -1e-5


def test_the_annulus_agrees_with_an_unsplit_run():
    case = Bundled("annulus")
    assert errornorm(case.solve(0.5, dd.Theta(), dt=0.001), case.solve(0.5)) < 2e-3


def test_local_steps_follow_the_pulses_that_one_long_step_misses():
    case = Bundled("pulsed_heater")
    reference = case.solve(0.1, dd.Theta(damping=0), dt=1e-4)
    with pytest.warns(dd.FeDDWarning, match="too long for the data"):
        missed = distance(case.solve(0.1, dd.Theta(damping=0)), reference)
    assert distance(case.solve(0.1), reference) < 0.02 * missed


def test_the_fisher_front_has_its_known_speed():
    case = Bundled("fisher_kpp")
    early, late = (np.sqrt(4 / np.pi * assemble(case.solve(t) * dx)) for t in (9, 11))
    # A round front in its tenth time unit lags the plane one by D / r and by 3 / (2 t) widths.
    expected = np.sqrt(1e-3) * (2 - 2 / 10)
    check("speed of the front", (late - early) / 2, expected, rel=0.05)


def test_gray_scott_follows_its_kinetics_from_a_uniform_state():
    case = Bundled("gray_scott")
    case.start.sub(0).assign(0.5), case.start.sub(1).assign(0.25)

    def rates(t, y):
        return 0.037 * (1 - y[0]) - y[0] * y[1] ** 2, y[0] * y[1] ** 2 - 0.097 * y[1]

    exact = solve_ivp(rates, (0, 40), (0.5, 0.25), rtol=1e-10).y[:, -1]
    check("species", np.transpose(case.solve(40).dat.data_ro), exact, rel=1e-3)


def test_the_decay_chain_follows_batemans_equations_in_total():
    case = Bundled("decay_chain")
    c, layers = case.solve(2, dt=0.025), case.names["LAYERS"].items()
    totals = [
        sum(storage * assemble(c[i] * dx(case.tags.cells[name])) for name, (storage, _) in layers)
        for i in range(3)
    ]

    def rates(t, y):
        return 4 - 0.15 * y[0], 0.15 * y[0] - 0.05 * y[1], 0.05 * y[1]

    check("amount", totals, solve_ivp(rates, (0, 2), (0, 0, 0), rtol=1e-9).y[:, -1], abs=2e-3)


def test_the_radiating_pipe_settles_where_the_heat_flows_balance():
    def outer_after(flow):
        """By Kirchhoff's transform, for a flow per radian."""
        inner = 1500 - flow / (2000 * 0.02)
        return brentq(
            lambda T: 5 * (inner - T) + 9000 * np.log(inner / T) - flow * np.log(2), 1, 2e3
        )

    flow = brentq(lambda q: 0.04 * 0.8 * 5.67e-8 * (outer_after(q) ** 4 - 300**4) - q, 1, 1e4)
    u = Bundled("radiating_pipe").solve(1500, dd.Theta(1.0), dt=50)
    check("outer temperature", u.dat.data_ro.min(), outer_after(flow), rel=1e-3)


SPLIT = dd.Schwarz(dd.Theta(damping=2))


def depths(function):
    V = function.function_space()
    return 0.4 - Function(V).interpolate(SpatialCoordinate(V.mesh())[1]).dat.data_ro


@pytest.mark.slow
def test_the_frost_follows_neumanns_solution():
    case = Bundled("freezing")
    names, end = case.names, case.names["T_END"]
    (k1, c1), (k2, c2), cold, warm = (names[n] for n in ("FROZEN", "THAWED", "SURFACE", "START"))
    one, two = np.sqrt(4 * k1 / c1 * end), np.sqrt(4 * k2 / c2 * end)

    def imbalance(front):
        frozen = -k1 * cold * np.exp(-((front / one) ** 2)) / (one * erf(front / one))
        thawed = k2 * warm * np.exp(-((front / two) ** 2)) / (two * erfc(front / two))
        return 2 / np.sqrt(np.pi) * (frozen - thawed) - names["LATENT"] * front / (2 * end)

    front, T = brentq(imbalance, 0.01, 0.3), case.solve(end, split="tags")
    y = depths(T)
    above, below = (
        cold * (1 - erf(y / one) / erf(front / one)),
        1 - erfc(y / two) / erfc(front / two),
    )
    check("depth of the frost", assemble((1 - names["liquid"](T)) * dx) / 0.08, front, rel=0.01)
    check("temperature", T.dat.data_ro, np.where(y < front, above, warm * below), abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [*on_ranks([1], None), *on_ranks([1], SPLIT), *on_ranks([1], dd.DouglasKim())]
)
def test_the_infiltration_agrees_with_finite_differences(method):
    case = Bundled("infiltration")
    content, conductivity = case.names["water_content"], case.names["conductivity"]
    y, dry, wet = np.linspace(0, 0.4, 401), case.names["DRY"], case.names["WET"]

    def rates(t, inside):
        h = np.concatenate([[wet], inside, [dry]])
        flux = conductivity((h[1:] + h[:-1]) / 2) * (1 - np.diff(h) / y[1])
        capacity = (content(inside + 1e-7) - content(inside - 1e-7)) / 2e-7
        return -np.diff(flux) / y[1] / capacity

    inside = solve_ivp(rates, (0, 360), np.full(399, dry), "LSODA", rtol=1e-7, lband=1, uband=1).y
    exact, h = np.concatenate([[wet], inside[:, -1], [dry]]), case.solve(360, method, split="tags")
    uptake = assemble((content(h) - content(dry)) * dx(degree=3)) / 0.08
    check("uptake of water", uptake, np.trapezoid(content(exact) - content(dry), y), rel=0.01)
    check("pressure head", h.dat.data_ro, np.interp(depths(h), y, exact), abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, SPLIT], ids=str)
def test_the_consolidation_follows_terzaghis_solution(method):
    case = Bundled("consolidation")
    names, waves = case.names, (np.arange(100) + 0.5) * np.pi
    modulus, load = names["LAME"] + 2 * names["SHEAR"], names["LOAD"]
    decay = np.exp(-(waves**2) * names["MOBILITY"] * modulus * names["T_END"] / 0.4**2)
    u, p = case.solve(names["T_END"], method, split="tags").subfunctions
    exact = load * np.sin(np.outer(depths(p), waves) / 0.4) @ (2 / waves * decay)
    settlement = load * 0.4 / modulus * (1 - np.sum(2 / waves**2 * decay))
    check("pore pressure", p.dat.data_ro, exact, abs=5e-4 * load)
    check("settlement", -assemble(u[1] * ds(case.tags.facets["top"])) / 0.08, settlement, rel=5e-4)


@pytest.mark.slow
def test_the_frost_reaches_the_pipe_when_finite_differences_say():
    case, y = Bundled("frost_depth"), np.linspace(0, 0.4, 81)
    names, widths = case.names, np.gradient(y) * np.r_[0.5, np.ones(79), 0.5]

    def rates(t, T):
        flux = -names["CONDUCTIVITY"]((T[1:] + T[:-1]) / 2) * np.diff(T) / y[1]
        capacity = (names["ENTHALPY"](T + 1e-6) - names["ENTHALPY"](T - 1e-6)) / 2e-6
        return (
            -np.diff([names["TRANSFER"] * (names["AIR"](t) - T[0]), *flux, 0]) / widths / capacity
        )

    start, band = np.full(81, names["START"]), {"lband": 1, "uband": 1, "rtol": 1e-6}
    run = solve_ivp(rates, (0, 4e5), start, "LSODA", events=lambda t, T: T[30], **band)
    stepper = dd.TimeStepper(case.problem, rtol=names["RTOL"])
    stepper.run(names["T_END"], until=names["until"](case.problem, case.tags))
    check("time to freeze", float(case.problem.t), run.t_events[0][0], rel=0.01)


@pytest.mark.slow
def test_the_wake_of_the_laser_follows_rosenthals_solution():
    case = Bundled("laser")
    k, c, P, r, speed, end = (
        case.names[n] for n in ("CONDUCTIVITY", "CAPACITY", "POWER", "RADIUS", "SPEED", "T_END")
    )
    stepper = dd.TimeStepper(case.problem, case.names["METHOD"], rtol=case.names["RTOL"])
    stepper.run(end)
    offsets = 1e-3 * np.array([[-0.6, 0, 0], [-1, 0, 0], [-1, 0.15, 0], [-1.2, 0, -0.2]])
    # His point source, summed over the Gaussian spot.
    nodes, weights = np.polynomial.hermite.hermgauss(8)
    x, y, z = offsets.T[..., None, None]
    x, y = x - r * nodes[:, None], y - r * nodes
    R = np.sqrt(x**2 + y**2 + z**2)
    rises = P / (2 * np.pi * k * R) * np.exp(-speed * c * (R + x) / (2 * k))
    points = np.add(offsets, [case.names["START"] + speed * end, 0, 0])
    ours = PointEvaluator(case.mesh, points).evaluate(case.u) - case.names["ROOM"]
    check("rise in the wake", ours, rises @ weights @ weights / np.pi, rel=0.03)
    check("absorbed energy", c * assemble((case.u - case.start) * dx), P * end, rel=1e-3)
    assert stepper.stats.details["work saved"] > 0.5


@pytest.mark.slow
def test_the_drawdown_at_the_wells_follows_theiss_solution():
    case = Bundled("wells")
    T, S, end = (case.names[n] for n in ("TRANSMISSIVITY", "STORATIVITY", "T_END"))
    stepper = dd.TimeStepper(case.problem, case.names["METHOD"], rtol=case.names["RTOL"])
    stepper.run(end)
    centres = np.array([[3500, 4000], [6500, 4500], [5000, 6500]])
    points = np.vstack([np.add(centres, [100, 0]), np.add(centres, [0, 400]), [[5000, 4500]]])
    exact = sum(
        rate / (4 * np.pi * T) * exp1(((points - at) ** 2).sum(1) * S / (4 * T * (end - start)))
        for at, (rate, start) in zip(centres, case.names["WELLS"].values(), strict=True)
    )
    check("drawdown", PointEvaluator(case.mesh, points).evaluate(case.u), exact, rel=0.01)
    assert stepper.stats.details["work saved"] > 0.5
    assert stepper.stats.method == "LocalSteps()"


def test_the_chip_package_passes_all_its_power_through_the_grease(folder):
    case = Bundled("chip_package")
    grease, underfill = case.problem.contacts
    probes = dd.Probes(case.problem, folder / "q.csv", None, {"lid": grease, "below": underfill})
    dd.TimeStepper(case.problem).run(400, times=1, probes=probes)
    flows = np.loadtxt(folder / "q.csv", delimiter=",", skiprows=1)[-1, 1:]
    assert flows == pytest.approx([case.names["POWER"], 0], abs=0.01)
    cooler = assemble(case.u * ds(case.tags.facets["cooler"])) / (18e-3 * 9e-3)
    check("temperature at the cooler", cooler, 25 + 25 / (8e3 * 18e-3 * 9e-3), rel=1e-4)


def test_the_permeation_settles_at_the_flux_of_two_walls_in_series():
    case = Bundled("permeation")
    dd.TimeStepper(case.problem).run(case.names["T_END"])
    (d1, s1), (d2, s2) = case.names["MATERIALS"].values()
    flux = case.names["PRESSURE"] ** 0.5 / (1e-3 / (d1 * s1) + 2e-3 / (d2 * s2))
    outflow = assemble(-d2 * case.u.dx(0) * ds(case.tags.facets["vacuum"])) / 4e-3
    check("steady flux", outflow, flux, rel=1e-3)
