"""A Gaussian carried through a curved channel of eight blocks. Open out/sbp_channel.pvd."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

import fe_dd as dd

OUTLINE = {"colors": ["white"] * 8, "linewidths": 0.5}

form = runpy.run_path(Path(__file__).parents[2] / "forms" / "advection_diffusion.py")
# The paper's finite differences need a finer grid than the elements of the bundled form.
mesh, tags = dd.read_mesh(form["MESH"].with_suffix(".geo"), size=1 / 90)
problem, parts = form["problem"](mesh, tags), dd.Decomposition.from_tags(mesh)
method = dd.InterfaceSystem(dd.SBP(order=4, points=3), space_order=4)
stepper = dd.TimeStepper(problem, method, parts, dt=form["DT"])

frames = {}
for t in (0.0, 1.0, 2.0, 3.0):
    stepper.run(t, output="out/sbp_channel.pvd")
    frames[t] = problem.u.copy(deepcopy=True)
    with problem.u.dat.vec_ro as u:
        extremes = f"u from {u.min()[1]:.1e} to {u.max()[1]:.3f}"
    PETSc.Sys.Print(f"t = {t}: integral {assemble(problem.u * dx):.5f}, {extremes}")
PETSc.Sys.Print(stepper.stats)

if mesh.comm.size == 1:
    blocks = [parts.submesh(i) for i in range(len(parts))]
    figure, panels = plt.subplots(2, 2, figsize=(9, 3.8), layout="constrained")
    for axes, (t, u) in zip(panels.flat, frames.items(), strict=True):
        figure.colorbar(tripcolor(u, axes=axes), shrink=0.8)
        for block in blocks:
            triplot(block, axes=axes, interior_kw={"visible": False}, boundary_kw=OUTLINE)
        axes.set(title=f"t = {t}", aspect="equal")
        axes.set_axis_off()
    figure.savefig("out/sbp_channel.png", dpi=90)
