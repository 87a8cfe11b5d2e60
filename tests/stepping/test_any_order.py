"""Random sequences of calls and changes, against a dense model of the equations and of the files.

FE_DD_EXAMPLES sets the number of sequences for each method, for a long run.
"""

import os
import tempfile
import warnings
from functools import cache
from logging import getLogger
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from support import by_position, frames, lumped, point_data

import fe_dd as dd
from fe_dd import Dt

EXAMPLES = int(os.environ.get("FE_DD_EXAMPLES", 2))
CELLS = 24
METHODS = [
    None,
    dd.BDF(),
    dd.LocalSteps(),
    dd.Theta(damping=2),
    dd.DouglasGunn(),
    dd.DouglasKim(),
    dd.ETD(),
    dd.SBP(),
    dd.RationalKrylov(),
    dd.Schwarz(dd.Theta(damping=1), window=3),
    dd.Schwarz(dd.ETD(), substeps={1: 2}),
    dd.InterfaceSystem(),
    dd.SequentialSplitting("reaction", strang=True),
    dd.IterativeSplitting("reaction"),
    dd.ExplicitFlux(time_order=2),
]
# A boundary value for Firedrake, and for the model.
VALUES = {
    "number": (lambda rod: 0.5, lambda t, g: 0.5),
    "constant": (lambda rod: rod.g, lambda t, g: g),
    "wave": (lambda rod: rod.g * cos(rod.t), lambda t, g: g * np.cos(t)),
    "moving": (lambda rod: exp(-((rod.x - rod.t) ** 2)), lambda t, g: np.exp(-t * t)),
}


class Rod:
    """u' - k u'' + u = f, with u prescribed on the left. In the mixed form, the flux is."""

    def __init__(self, is_mixed, comm):
        mesh = UnitIntervalMesh(CELLS, comm=comm)
        V, (self.x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.t, self.k, self.g = Constant(0.0), Constant(0.0), Constant(0.0)
        W = V * FunctionSpace(mesh, "DG", 0) if is_mixed else V
        self.u, self.f = Function(W), Function(V)
        self.field, self.kept = self.u.subfunctions[-1] if is_mixed else self.u, self.f.dat.data
        self.field.rename("u")
        if is_mixed:
            (q, p), (r, w) = split(self.u), TestFunctions(W)
            self.mass = p * w * dx
            flux = 0.01 * q.dx(0) * w * dx + (q * r / self.k - 100 * p * r.dx(0)) * dx
            self.rest = flux + (p - self.f) * w * dx
        else:
            p, w = self.u, TestFunction(V)
            self.mass = p * w * lumped
            self.rest = self.k * p.dx(0) * w.dx(0) * dx + (p - self.f) * w * lumped
        self.bc = DirichletBC(W.sub(0) if is_mixed else V, self.g, 1)
        F = Dt(p) * w * (dx if is_mixed else lumped) + self.rest
        self.problem = dd.Problem(F, self.u, self.t, self.bc)
        self.parts = dd.Decomposition.layers(mesh, 2)


@cache
def rods(is_mixed):
    """One for fe_dd, and a whole one on each rank for the model."""
    return Rod(is_mixed, COMM_WORLD), Model(Rod(is_mixed, COMM_SELF))


def dense(form, u):
    matrix = assemble(derivative(form, u), mat_type="aij").petscmat
    return matrix[:, :]


class Model:
    """Many short backward Euler steps with dense matrices."""

    def __init__(self, rod):
        self.rod, self.mass = rod, dense(rod.mass, rod.u)
        self.operator = cache(lambda k: dense(rod.rest, rod.u))
        places = Function(rod.field.function_space()).interpolate(rod.x).dat.data_ro
        self.scalars = len(self.mass) - len(places) + np.argsort(places)

    def after(self, values, t, end, boundary):
        rod, u, dt = self.rod, np.zeros(len(self.mass)), (end - t) / 400
        load = -np.hstack(assemble(rod.rest).dat.data_ro)
        matrix, (edge,) = self.mass / dt + self.operator(float(rod.k)), rod.bc.nodes
        matrix[edge], u[self.scalars] = np.eye(len(u))[edge], values
        inverse = np.linalg.inv(matrix)
        for time in t + dt * np.arange(1, 401):
            rhs = self.mass @ u / dt + load
            rhs[edge] = boundary(time, float(rod.g))
            u = inverse @ rhs
        return u[self.scalars]


class Script(RuleBasedStateMachine):
    method = None

    def __init__(self):
        super().__init__()
        self.is_mixed = isinstance(self.method, dd.ExplicitFlux)
        # These two have an error in space of their own, which short waves would bring out.
        self.waves = 2 if self.is_mixed or isinstance(self.method, dd.InterfaceSystem) else 25
        self.rod, self.model = rods(self.is_mixed)
        self.both, self.dt, self.saved = (self.rod, self.model.rod), 0.02, None
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(COMM_WORLD.bcast(self.scratch.name))
        self.written = []
        self.rod.u.zero(), self.rod.t.assign(0.0)
        self.set_u(1.0), self.set_k(0.002), self.set_g(1.0), self.set_f(1.0, False)
        self.set_boundary("constant")
        self.build()

    def teardown(self):
        COMM_WORLD.barrier()
        self.scratch.cleanup()

    @rule(size=st.sampled_from([-1.0, 2.0]))
    def set_u(self, size):
        self.rod.field.interpolate(size * cos(self.waves * self.rod.x))

    @rule(t=st.sampled_from([0.0, 0.03, 0.5]))
    def set_t(self, t):
        self.rod.t.assign(t)

    @rule(dt=st.sampled_from([0.01, 0.02, 0.025]))
    def set_dt(self, dt):
        self.dt = dt
        if not self.is_refused:
            self.stepper.dt = dt

    @rule(k=st.sampled_from([0.0005, 0.004]))
    def set_k(self, k):
        for rod in self.both:
            rod.k.assign(k)

    @rule(g=st.sampled_from([-1.0, 0.0, 2.0]))
    def set_g(self, g):
        for rod in self.both:
            rod.g.assign(g)

    @rule(size=st.sampled_from([-9.0, 0.0, 9.0]), through_array=st.booleans())
    def set_f(self, size, through_array):
        for rod in self.both:
            values = Function(rod.f.function_space()).interpolate(size * (1 + rod.x))
            np.copyto(rod.kept, values.dat.data_ro) if through_array else rod.f.assign(values)
        self.both[1].f.dat.data[:] = self.both[1].kept

    @rule(name=st.sampled_from(list(VALUES)))
    def set_boundary(self, name):
        self.boundary = name
        self.rod.bc.set_value(VALUES[name][0](self.rod))

    @property
    def is_refused(self):
        return self.boundary == "moving" and isinstance(self.method, dd.RationalKrylov)

    @precondition(
        lambda self: (
            self.boundary != "moving"
            or not isinstance(self.method, dd.RationalKrylov | dd.LocalSteps)
        )
    )
    @rule()
    def build(self):
        rtol = 1e-4 if isinstance(self.method, dd.BDF | dd.LocalSteps) else None
        parts = self.method and self.rod.parts
        self.stepper = dd.TimeStepper(self.rod.problem, self.method, parts, dt=self.dt, rtol=rtol)

    @rule()
    def step(self):
        start = float(self.rod.t)
        if self.moved_by(self.stepper.step):
            assert 0 < float(self.rod.t) - start <= self.dt * (1 + 1e-12)

    @rule(span=st.sampled_from([0.04, 0.07]), times=st.sampled_from([None, 2]), saves=st.booleans())
    def run(self, span, times, saves):
        end, path = float(self.rod.t) + span, self.folder / "state.h5" if saves else None
        if self.moved_by(lambda: self.stepper.run(end, times=times, checkpoint=path)):
            assert float(self.rod.t) == end
            self.saved = self.state() if saves else self.saved

    @precondition(lambda self: not self.is_refused)
    @rule(times=st.sampled_from([None, 2]))
    def run_with_files(self, times):
        rod, first, seen = self.rod, self.state(), []
        probes = dd.Probes(rod.problem, self.folder / "u.csv", {"end": 1.0})
        options = {
            "times": times,
            "probes": probes,
            "callback": lambda t: seen.append(self.state()),
        }
        getLogger("fe_dd").addHandler(log := BufferingHandler(100))
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "This run starts")
            self.moved_by(
                lambda: self.stepper.run(first[0] + 0.04, self.folder / "u.pvd", **options)
            )
        getLogger("fe_dd").removeHandler(log)

        is_told = COMM_WORLD.bcast(bool(log.buffer or caught))
        assert is_told == any(t > first[0] + 1e-12 for t, _ in self.written)
        earlier = [one for one in self.written if one[0] < first[0] - 1e-12]
        at_start = [one for one in self.written if abs(one[0] - first[0]) < 1e-12]
        on_disk = [
            (t, np.unique(self.values_in(grid))) for t, grid in frames(self.folder / "u.pvd")
        ]
        starts = on_disk[len(earlier) : len(on_disk) - len(seen)]
        if not self.is_restored:
            ended_a_run = at_start and earlier and not is_told
            assert _same(starts, at_start if ended_a_run else [first])
        assert _same(on_disk, [*earlier, *starts, *seen])
        self.written = on_disk
        assert len(
            list((self.folder / "u").glob("u_*.pvtu" if COMM_WORLD.size > 1 else "*"))
        ) == len(on_disk)
        rows = dict(np.loadtxt(self.folder / "u.csv", delimiter=",", skiprows=1)[:, [0, -1]])
        assert {t for t, _ in on_disk} <= {*rows} or np.allclose([*rows], [t for t, _ in on_disk])
        assert [rows[t] for t, _ in seen] == pytest.approx([u[-1] for _, u in seen], abs=1e-12)
        COMM_WORLD.barrier()

    @precondition(lambda self: self.saved and self.boundary != "moving")
    @rule(is_new=st.booleans())
    def restart(self, is_new):
        if is_new:
            self.build()
        self.stepper.restart(self.folder / "state.h5", accept_changes=True)
        self.model.rod.k.assign(self.rod.k), self.model.rod.g.assign(self.rod.g)
        t, u = self.state()
        assert t == self.saved[0] and np.array_equal(u, self.saved[1])

    @precondition(lambda self: self.boundary != "moving")
    @rule(name=st.sampled_from(["set_f", "set_g", "set_k"]), which=st.integers(0, 1))
    def restart_with_a_change(self, name, which):
        self.run(2 * self.dt, None, saves=True)
        arguments = {"set_f": [(-5, False), (5, True)], "set_g": [(1.5,), (-2,)]}
        getattr(self, name)(*(values := arguments.get(name, [(0.001,), (0.003,)])[which]))
        self.run(3 * self.dt, None, saves=False)
        t, unbroken = self.state()
        self.restart(is_new=True)
        if name != "set_f":  # the restart undoes a change back to the value of the set-up
            getattr(self, name)(*values)
        self.stepper.run(t)
        is_fixed = not (self.method is None or isinstance(self.method, dd.BDF | dd.LocalSteps))
        # Subdomains with their own steps differ in the overlap, which u does not hold.
        allowed = 1e-5 if getattr(self.method, "substeps", None) else 1e-6 if is_fixed else 2e-3
        assert self.state()[1] == pytest.approx(unbroken, abs=allowed)

    @precondition(lambda self: not self.is_refused)
    @rule()
    def fail(self):
        before, f = self.state(), self.rod.f.copy(deepcopy=True)
        self.rod.f.assign(np.nan)
        with pytest.raises(dd.StepError):
            self.stepper.step()
        self.rod.f.assign(f)
        assert _same([self.state()], [before])

    @property
    def is_restored(self):
        return self.started_from is not None and self.saved and self.started_from == self.saved[0]

    def state(self):
        return float(self.rod.t), by_position(self.rod.field)

    def values_in(self, grid):
        return point_data(grid, "u", on_cells=self.is_mixed)

    def moved_by(self, call):
        t, before = self.state()
        self.started_from = t
        if self.is_refused:
            with pytest.raises(dd.FeDDError, match="boundary value is not a sum of products"):
                call()
            return False
        call()
        end, after = self.state()
        expected = self.model.after(before, t, end, VALUES[self.boundary][1])
        # A change that is missed would be off by 5 or more for each unit of time.
        assert after == pytest.approx(expected, rel=0, abs=1e-6 + 1.2 * (end - t))
        return True


def _same(ours, theirs):
    pairs = list(zip(ours, theirs, strict=True))
    return all(
        abs(a[0] - b[0]) < 1e-12 and np.array_equal(np.unique(a[1]), np.unique(b[1]), True)
        for a, b in pairs
    )


IN_PARALLEL = METHODS if "FE_DD_EXAMPLES" in os.environ else [None, METHODS[9]]
CASES = [
    pytest.param(method, marks=pytest.mark.parallel(ranks), id=f"{type(method).__name__}-{ranks}")
    for ranks, methods in ((1, METHODS), (2, IN_PARALLEL))
    for method in methods
]


@pytest.mark.slow
@pytest.mark.parametrize("method", CASES)
@pytest.mark.filterwarnings("ignore:.*(rings|too long for the data)")
def test_any_order_of_calls_and_changes(method):
    machine = seed(int(os.environ.get("FE_DD_SEED", 0)))(
        type("Calls", (Script,), {"method": method})
    )
    options = {"suppress_health_check": list(HealthCheck), "phases": [Phase.generate]}
    run_state_machine_as_test(
        machine, settings=settings(max_examples=EXAMPLES, stateful_step_count=20, **options)
    )
