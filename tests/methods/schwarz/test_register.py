"""Subdomains with different steps neither gain nor lose heat between them."""

import pytest
from assemblies import EAST, assembly
from firedrake import *
from support import distance, on_ranks, orders, unstructured

import fe_dd as dd
from fe_dd import Dt

SPEED = Constant(1.0)


class Pair:
    """Two parts, the first of which takes up a heat of 1 by t = 0.2."""

    def __init__(self, kind, speed=1.0):
        mesh = unstructured(2, 0.25) if kind == "one body" else assembly("2D", 0.25)
        V = FunctionSpace(mesh, "CG", 1)
        self.u, v, self.t = (u := Function(V)), TestFunction(V), (t := Constant(0.0))
        self.stored, _ = u + u**3 if kind == "stored" else u, SPEED.assign(speed)
        power = conditional(t < 0.2, Constant(5 / assemble(1 * dx(1, domain=mesh))), 0)
        F = (Dt(self.stored) * v + SPEED * inner(grad(u), grad(v))) * dx - power * v * dx(1)
        law = {"conductance": 10 * SPEED}
        if kind == "radiation":
            law = {"flux": lambda a, b: (1 + t) * ((1 + a) ** 4 - (1 + b) ** 4)}
        contacts = [] if kind == "one body" else [dd.Contact("a", "b", **law)]
        bcs = DirichletBC(V, 0, EAST) if kind == "cooled" else None
        self.problem = dd.Problem(F, u, t, bcs, contacts=contacts)

    def solve(self, scheme, dt, substeps=4, **options):
        self.u.assign(0), self.t.assign(0)
        method = dd.Schwarz(scheme, substeps={1: substeps}, **options) if substeps else scheme
        parts = dd.Decomposition.from_tags(self.problem.mesh)
        dd.TimeStepper(self.problem, method, parts, dt=dt).run(0.4)
        return self.u.copy(deepcopy=True)


@pytest.mark.parametrize(
    ("kind", "scheme", "options"),
    [
        *on_ranks([1, 2], "contact", dd.Theta(), {}),
        *on_ranks([1], "contact", dd.Theta(damping=0), {"window": 2}),
        *on_ranks([1], "contact", dd.Theta(1.0), {"sweep": "alternating"}),
        *on_ranks([1], "radiation", dd.SBP(), {}),
        *on_ranks([1], "stored", dd.Theta(), {}),
        *on_ranks([1, 2], "one body", dd.Theta(), {"overlap": 1}),
    ],
)
def test_an_insulated_pair_keeps_its_heat(kind, scheme, options):
    (pair := Pair(kind)).solve(scheme, 0.1, **options)
    assert assemble(pair.stored * dx) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("kind", ["contact", "cooled"])
def test_the_balance_keeps_second_order(kind):
    reference = (pair := Pair(kind)).solve(dd.SBP(4, 3), 0.005, None)
    errors = [distance(pair.solve(dd.Theta(), dt), reference) for dt in (0.05, 0.025)]
    assert orders(errors)[0] > 1.8


@pytest.mark.filterwarnings("ignore:The solution rings")  # Crank-Nicolson keeps its first errors
@pytest.mark.parametrize("kind", ["contact", "cooled"])
def test_the_balance_is_stable_in_long_steps(kind):
    reference = (pair := Pair(kind, 1e3)).solve(dd.SBP(4, 3), 0.05, None)
    # The steady rise in the cooled pair is about 1e-3.
    assert distance(pair.solve(dd.Theta(), 0.025), reference) < 5e-5
