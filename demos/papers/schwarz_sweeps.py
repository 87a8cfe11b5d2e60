"""The sweeps that each kind of Schwarz iteration needs."""

from firedrake import *
from localized_etd import run_1d

import fe_dd as dd
from fe_dd import Dt


def on_boxes(boxes, coarse):
    """One long step from rest, with 16 by 16 cells in each box and an overlap of 2."""
    mesh = UnitSquareMesh(16 * boxes, 16 * boxes)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (Dt(u) * v + inner(grad(u), grad(v)) - v) * dx
    problem = dd.Problem(F, u, Constant(0.0), DirichletBC(V, 0, "on_boundary"))
    method, parts = (
        dd.Schwarz(dd.Theta(damping=0), 2, coarse=coarse),
        dd.Decomposition.boxes(mesh, (boxes, boxes)),
    )
    stepper = dd.TimeStepper(problem, method, parts, dt=0.5)
    stepper.step()
    return stepper.stats.iterations


if __name__ == "__main__":
    say = PETSc.Sys.Print
    say("The 1D problem of Hoang, Ju and Wang with ETD2, overlap 2h and ten steps")
    for name, options in {
        "plain": {"acceleration": "none"},
        "plain, Robin": {"acceleration": "none", "transmission": "robin"},
        "GMRES": {},
    }.items():
        sweeps = [run_1d(dd.Schwarz(dd.ETD(), 2, n, **options), 40)[1].iterations for n in (1, 10)]
        say(f"  {name:14} window 1: {sweeps[0]:5}   window 10: {sweeps[1]:5}")
    say("2D with GMRES, on 4, 16 and 64 subdomains of a fixed size")
    for coarse in (False, True):
        say(f"  coarse={coarse!s:6}", *(on_boxes(boxes, coarse) for boxes in (2, 4, 8)))
