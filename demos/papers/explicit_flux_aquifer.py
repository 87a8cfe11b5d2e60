"""ExplicitFlux beyond its paper: forms/aquifer.py on triangles, against the unsplit solution.

The error is that of the cell means of the head, against Crank-Nicolson on a finer mesh. The
picture goes to out/explicit_flux_aquifer.png.
"""

import runpy
from pathlib import Path

from firedrake import *

import fe_dd as dd
from fe_dd.output.pictures import Picture

aquifer = runpy.run_path(str(Path(__file__).parents[2] / "forms" / "aquifer.py"))
T_END, REFINEMENTS = 2.0, 3


def solve(mesh, tags, method, parts, dt):
    problem = aquifer["problem"](mesh, tags)
    dd.TimeStepper(problem, method, parts, dt=dt).run(T_END)
    return problem.u.sub(1)


def main():
    coarse, tags = dd.read_mesh(aquifer["MESH"])
    *meshes, finest = MeshHierarchy(coarse, REFINEMENTS)
    reference = solve(finest, tags, dd.Theta(damping=0), None, aquifer["DT"])
    PETSc.Sys.Print("   cells       dt  Theta(1.0)   by layers  4 METIS parts  those, time_order=2")
    for level, mesh in enumerate(meshes):
        dt, means = aquifer["DT"] / 2**level, Function(FunctionSpace(mesh, "DG", 0))
        inject(reference, means)
        layers, compact = dd.Decomposition.from_tags(mesh), dd.Decomposition.partition(mesh, 4)
        heads = [
            solve(mesh, tags, dd.Theta(1.0), None, dt),
            solve(mesh, tags, dd.ExplicitFlux(), layers, dt),
            solve(mesh, tags, dd.ExplicitFlux(), compact, dt),
            solve(mesh, tags, dd.ExplicitFlux(time_order=2), compact, dt),
        ]
        row = "".join(f"{norm(head - means) / norm(means):13.2e}" for head in heads)
        PETSc.Sys.Print(f"{means.function_space().dim():8}{dt:9.4f}{row}")
    Picture("out/explicit_flux_aquifer.png", mesh.comm).draw([heads[1], layers.labels])


if __name__ == "__main__":
    main()
