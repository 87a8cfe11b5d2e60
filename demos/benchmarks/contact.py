"""What a contact costs: two separately meshed blocks against one conforming mesh."""

import argparse
import tempfile
import time
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np
from firedrake import *

import fe_dd as dd
from fe_dd import Dt
from fe_dd.discrete.contact.interface import Interface


def block(start, end, along, across):
    """The points and tetrahedra of a box from x = start to x = end."""
    axes = np.linspace(start, end, along + 1), *[np.linspace(0, 1, across + 1)] * 2
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:3])
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = [np.append(0, strides[list(order)].cumsum()) for order in permutations(range(3))]
    return points.reshape(-1, 3), (numbers[:-1, :-1, :-1].reshape(-1, 1, 1) + paths).reshape(-1, 4)


def written(folder, n, is_conforming):
    if is_conforming:
        points, cells = block(0, 1, 2 * (n // 2), n)
    else:
        (first, left), (second, right) = block(0, 0.5, n // 2, n + 3), block(0.5, 1, n // 2, n - 3)
        points, cells = np.vstack([first, second]), np.vstack([left, len(first) + right])
    region = 1 + (points[cells, 0].mean(axis=1) > 0.5)
    path = Path(folder, "blocks.vtu")
    meshio.write(path, meshio.Mesh(points, [("tetra", cells)], cell_data={"region": [region]}))
    return path


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def seconds_per_step(mesh, contacts):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t, x = Function(V), TestFunction(V), Constant(0.0), SpatialCoordinate(mesh)
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx - sin(200 * t) * x[1] * v * dx(1)
    problem = dd.Problem(F, u, t, contacts=contacts)
    stepper, building = timed(lambda: dd.TimeStepper(problem, dd.Theta(1.0), dt=1e-3))
    stepper.step()
    return problem, building, timed(lambda: stepper.run(0.041))[1] / 40, stepper.stats


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sides", type=int, nargs="+", default=[14, 28, 56], help="cubes along a side"
    )
    laws = {"conductance": dd.Contact(1, 2, conductance=100), "tied": dd.Contact(1, 2)}
    for n in parser.parse_args().sides:
        with tempfile.TemporaryDirectory() as folder:
            mesh = dd.read_mesh(written(folder, n, True))[0]
            _, building, plain, _ = seconds_per_step(mesh, ())
            path = written(folder, n, False)
            (mesh, _), reading = timed(lambda path=path: dd.read_mesh(path, split=[(1, 2)]))
        print(f"{mesh.cell_set.size:,} cells: read in {reading:.2f} s")
        print(f"  conforming   set-up {building:5.2f} s, a step {1e3 * plain:6.1f} ms")
        for name, contact in laws.items():
            problem, building, step, stats = seconds_per_step(mesh, contact)
            finding = timed(lambda problem=problem: Interface(problem.laws[0], 1))[1]
            print(
                f"  {name:12} set-up {building:5.2f} s, a step {1e3 * step:6.1f} ms "
                f"({step / plain:.2f} times), intersections {finding:.2f} s",
                flush=True,
            )
