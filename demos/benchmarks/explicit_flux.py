"""Times ExplicitFlux against hand-written unsplit loops on Dawson and Dupont's 3D problem.

Both sides solve the same block-centered equations on one rank. Factorisations count and form
assembly does not. The unsplit loops get their matrix for free, while ExplicitFlux pays for
eliminating the flux, finding its interfaces and rebuilding the flux at the end.
"""

import argparse
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from firedrake import *
from petsctools import OptionsManager

import fe_dd as dd
from fe_dd import Dt
from fe_dd.linalg.sparse import from_rows, local_rows

T_END = 0.1
DECAY = 2 * pi**2
SOLVERS = {
    "icc": {"ksp_type": "cg", "pc_type": "icc"},
    "gamg": {"ksp_type": "cg", "pc_type": "gamg"},
    "cholmod": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "cholmod",
    },
}


class Cube:
    """p' - div(a grad p) = f with no flow through the boundary, and p = exp(-2 pi^2 t) p0."""

    def __init__(self, cells, dimension=3):
        mesh, family, sides = UnitSquareMesh(cells, cells, quadrilateral=True), "RTCF", []
        if dimension == 3:
            mesh, family, sides = ExtrudedMesh(mesh, cells), "NCF", ["bottom", "top"]
        W = FunctionSpace(mesh, family, 1) * FunctionSpace(mesh, "DQ", 0)
        self.mesh, self.cells, self.u, self.t = mesh, cells, Function(W), Constant(0.0)
        (q, p), (w, v) = split(self.u), TestFunctions(W)
        x = SpatialCoordinate(mesh)
        a = 0.005 * (1 + exp(dot(as_vector([2, 3, 1][:dimension]), x)))
        p0 = np.prod([cos(pi * coordinate) for coordinate in x])
        f = exp(-DECAY * self.t) * (-DECAY * p0 - div(a * grad(p0)))
        trapezoid, midpoint = dx(scheme="KMV", degree=1), dx(degree=1)
        F = inner(q / a, w) * trapezoid + (-p * div(w) + (Dt(p) + div(q) - f) * v) * midpoint
        walls = [DirichletBC(W.sub(0), 0, side) for side in ("on_boundary", *sides)]
        self.problem = dd.Problem(F, self.u, self.t, walls)
        self.start = Function(W[1]).interpolate(p0).dat.data_ro.copy()
        self.restart()

    def restart(self):
        self.u.assign(0)
        self.u.sub(1).dat.data_wo[:] = self.start
        self.t.assign(0)

    def error(self, values, t):
        """The L2 error of cell values."""
        square = ((values - np.exp(-DECAY * t) * self.start) ** 2).sum()
        return np.sqrt(self.mesh.comm.allreduce(square) / self.u.sub(1).function_space().dim())


@dataclass
class BlockCentered:
    """(C + dt A) p1 = C p0 + dt exp(-2 pi^2 t1) f, with the flux eliminated."""

    capacity: PETSc.Vec
    stiffness: PETSc.Mat
    load: PETSc.Vec

    @classmethod
    def of(cls, cube):
        terms, W = cube.problem.terms, cube.u.function_space()
        cube.problem.clock.assign(0)
        flux, scalar = W.dof_dset.field_ises
        whole = assemble(terms.operator, bcs=cube.problem.bcs, mat_type="aij").petscmat
        resistance = _part(whole.getDiagonal(), flux)
        resistance.reciprocal()
        gradient = without_zeros(whole.createSubMatrix(flux, scalar))
        gradient.diagonalScale(L=-resistance)
        stiffness = without_zeros(whole.createSubMatrix(scalar, flux)).matMult(gradient)
        mass = assemble(terms.mass, mat_type="aij").petscmat.getDiagonal()
        with assemble(terms.load).dat.vec_ro as load:
            return cls(_part(mass, scalar), stiffness, _part(load, scalar))


def _part(vector, indices):
    view = vector.getSubVector(indices)
    part = view.copy()
    vector.restoreSubVector(indices, view)
    return part


def without_zeros(matrix):
    rows = local_rows(matrix)
    rows.data[abs(rows.data) < 1e-12 * abs(rows.data).max()] = 0
    rows.eliminate_zeros()
    return from_rows(rows, matrix.comm.tompi4py(), matrix.getLocalSize()[1])


def unsplit(cube, equations, steps, solver, rtol=1e-8, extrapolate=True):
    """Seconds, error and iterations per step of backward Euler.

    CG starts from the last level, or with `extrapolate` from the line through the last two.
    """
    dt, began = T_END / steps, perf_counter()
    matrix = equations.stiffness.copy()
    matrix.scale(dt)
    matrix.setDiagonal(equations.capacity, PETSc.InsertMode.ADD_VALUES)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    iterates = {"ksp_rtol": rtol, "ksp_initial_guess_nonzero": True}
    options = OptionsManager(SOLVERS[solver] | ({} if solver == "cholmod" else iterates), None)
    options.set_from_options(ksp)
    p, rhs = matrix.createVecs()
    p.array[:] = cube.start
    guess, iterations = p.copy(), 0
    with options.inserted_options():
        for step in range(1, steps + 1):
            rhs.pointwiseMult(equations.capacity, p)
            rhs.axpy(dt * np.exp(-DECAY * step * dt), equations.load)
            guess.axpby(*((2.0, -1.0) if extrapolate else (1.0, 0.0)), p)
            ksp.solve(rhs, guess)
            p, guess = guess, p
            iterations += ksp.getIterationNumber()
    return perf_counter() - began, cube.error(p.array_r, T_END), iterations / steps


def explicit_flux(cube, steps, width):
    """Seconds without form assembly, error and statistics. H is `width` cells, and boxes 2 H."""
    cube.restart()
    counts = (cube.cells // (2 * width),) * cube.mesh.geometric_dimension
    parts, method = dd.Decomposition.boxes(cube.mesh, counts), dd.ExplicitFlux(width / cube.cells)
    began = perf_counter()
    stepper = dd.TimeStepper(cube.problem, method, parts, dt=T_END / steps)
    stepper.run(T_END)
    seconds = perf_counter() - began - stepper.stats.seconds["assembly"]
    return seconds, cube.error(cube.u.sub(1).dat.data_ro, T_END), stepper.stats


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, default=3, choices=(2, 3))
    parser.add_argument("--cells", type=int, default=64, help="along each side")
    parser.add_argument("--width", type=int, default=4, help="H, in cells")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--skip", nargs="*", default=[], choices=SOLVERS)
    given = parser.parse_args()
    PETSc.Options()["options_left"] = False
    cube = Cube(given.cells, given.dimension)

    explicit_flux(cube, given.steps, given.width)  # fills the kernel caches
    ours, error, stats = explicit_flux(cube, given.steps, given.width)
    print(f"{stats}\n\n{'':<36}{'seconds':>8}{'error':>11}{'iterations':>12}{'/ ours':>8}")
    print(f"{'ExplicitFlux':<36}{ours:8.2f}{error:11.3e}", flush=True)
    equations = BlockCentered.of(cube)
    runs = [("icc", 1e-8, False), *(("icc", rtol, True) for rtol in (1e-8, 1e-6, 1e-5, 1e-4, 1e-3))]
    for solver, rtol, extrapolate in [*runs, ("gamg", 1e-5, True), ("cholmod", None, False)]:
        if solver in given.skip:
            continue
        seconds, error, iterations = unsplit(
            cube, equations, given.steps, solver, rtol, extrapolate
        )
        guess = "extrapolated" if extrapolate else "last level"
        name = f"CG, {solver.upper()}, rtol {rtol:.0e}, {guess}" if rtol else "CHOLMOD"
        row = f"{seconds:8.2f}{error:11.3e}{iterations:12.1f}{seconds / ours:8.2f}"
        print(f"{name:<36}{row}", flush=True)


if __name__ == "__main__":
    main()
