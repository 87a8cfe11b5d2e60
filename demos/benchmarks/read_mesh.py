"""Time and peak memory of `read_mesh` beside `firedrake.Mesh`, up to a million tetrahedra.

usage: python demos/benchmarks/read_mesh.py [--cells N ...] [--repeats R] [--binary]

Each reading has a fresh process, so that its peak memory is its own. Needs the gmsh extra.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

# A cube of two materials, with every outer face and the interface tagged.
GEOMETRY = """
Point(1) = {0, 0, 0};
edge[] = Extrude {1, 0, 0} { Point{1}; Layers{n}; };
base[] = Extrude {0, 1, 0} { Curve{edge[1]}; Layers{n}; };
lower[] = Extrude {0, 0, 0.5} { Surface{base[1]}; Layers{Floor(n / 2)}; };
upper[] = Extrude {0, 0, 0.5} { Surface{lower[0]}; Layers{Ceil(n / 2)}; };
Physical Volume("lower") = {lower[1]};
Physical Volume("upper") = {upper[1]};
Physical Surface("interface") = {lower[0]};
Physical Surface("outside") = {base[1], upper[0], lower[{2:5}], upper[{2:5}]};
"""


def write_cube(path, cells, binary):
    import gmsh

    script = path.with_suffix(".geo")
    script.write_text(f"n = {max(2, round((cells / 6) ** (1 / 3)))};{GEOMETRY}")
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.merge(str(script))
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def measure(reader, path):
    """The cell count, the seconds, and the megabytes by which reading raises the peak."""
    import firedrake

    from fe_dd.mesh import read_mesh

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    firedrake.UnitCubeMesh(1, 1, 1)  # the first mesh of a process pays for lazy imports
    before, start = peak(), time.perf_counter()
    mesh = read_mesh(path)[0] if reader == "read_mesh" else firedrake.Mesh(str(path))
    return mesh.num_cells(), time.perf_counter() - start, peak() - before


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[125_000, 250_000, 500_000, 10**6])
    parser.add_argument("--repeats", type=int, default=1, help="the fastest reading counts")
    parser.add_argument("--binary", action="store_true", help="binary MSH 4.1 instead of text")
    options = parser.parse_args()

    print("| Tetrahedra | `Mesh` s | `read_mesh` s | Ratio | `Mesh` MB | `read_mesh` MB |")
    print("|---:|---:|---:|---:|---:|---:|")
    with TemporaryDirectory() as folder:
        path = Path(folder, "cube.msh")
        for cells in options.cells:
            in_fresh_process(write_cube, path, cells, options.binary)
            rounds = [
                [in_fresh_process(measure, reader, path) for reader in ("Mesh", "read_mesh")]
                for _ in range(options.repeats)
            ]
            (_, theirs, their_peak), (count, ours, our_peak) = map(min, zip(*rounds, strict=True))
            print(
                f"| {count:,} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.2f} "
                f"| {their_peak:.0f} | {our_peak:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
