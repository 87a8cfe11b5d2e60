"""Time and peak memory of `read_mesh` beside `firedrake.Mesh`, up to a million tetrahedra.

usage: python demos/benchmarks/read_mesh.py [--cells N ...] [--repeats R] [--binary] [--kinds K ...]

The same cube is written in several ways. `firedrake.Mesh` reads the plain MSH file of it.

Each reading has a fresh process, so that its peak memory is its own. Needs the gmsh extra.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

# A cube of two materials, with every outer face and the interface tagged.
GEOMETRY = """
Point(1) = {0, 0, 0};
edge[] = Extrude {1, 0, 0} { Point{1}; Layers{n}; };
base[] = Extrude {0, 1, 0} { Curve{edge[1]}; Layers{n}; };
lower[] = Extrude {0, 0, 0.5} { Surface{base[1]}; Layers{Floor(n / 2)}; RECOMBINE };
upper[] = Extrude {0, 0, 0.5} { Surface{lower[0]}; Layers{Ceil(n / 2)}; RECOMBINE };
Physical Volume("lower") = {lower[1]};
Physical Volume("upper") = {upper[1]};
Physical Surface("interface") = {lower[0]};
Physical Surface("outside") = {base[1], upper[0], lower[{2:5}], upper[{2:5}]};
"""
# The extension of each kind of file, a line more for its script, and the options of read_mesh.
KINDS = {
    "plain": ("msh", "", {}),
    "wedges": ("msh", "", {}),
    "periodic": (
        "msh",
        "Periodic Surface{upper[0]} = {base[1]} Translate{0, 0, 1};",
        {"periodic": True},
    ),
    "node-sets": ("inp", "Mesh.SaveGroupsOfNodes = 1;", {}),
    "medit": ("mesh", "", {}),
    "nastran": ("bdf", "", {}),
    "unv": ("unv", "", {}),
}


def write_cube(path, cells, binary, kind):
    import gmsh

    script = path.with_suffix(".geo")
    geometry = GEOMETRY.replace("RECOMBINE", "Recombine;" * (kind == "wedges")) + KINDS[kind][1]
    script.write_text(f"n = {max(2, round((cells / 6) ** (1 / 3)))};{geometry}\n")
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Binary", binary and path.suffix == ".msh")
    gmsh.merge(str(script))
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def measure(reader, path, options):
    """The cell count, the seconds, and the megabytes by which reading raises the peak."""
    import firedrake

    from fe_dd.mesh import read_mesh

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    warnings.filterwarnings("ignore", ".*were split into")
    firedrake.UnitCubeMesh(1, 1, 1)  # the first mesh of a process pays for lazy imports
    before, start = peak(), time.perf_counter()
    mesh = read_mesh(path, **options)[0] if reader == "read_mesh" else firedrake.Mesh(str(path))
    return mesh.num_cells(), time.perf_counter() - start, peak() - before


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[125_000, 250_000, 500_000, 10**6])
    parser.add_argument("--repeats", type=int, default=1, help="the fastest reading counts")
    parser.add_argument("--binary", action="store_true", help="binary MSH 4.1 instead of text")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args()

    def best(reader, path, **given):
        rounds = [in_fresh_process(measure, reader, path, given) for _ in range(options.repeats)]
        return min(rounds)

    print("| File | Tetrahedra | Seconds | Ratio to `Mesh` | Megabytes | Ratio to `Mesh` |")
    print("|---|---:|---:|---:|---:|---:|")
    with TemporaryDirectory() as folder:
        for cells in options.cells:
            in_fresh_process(write_cube, Path(folder, "plain.msh"), cells, options.binary, "plain")
            _, theirs, their_peak = best("Mesh", Path(folder, "plain.msh"))
            for kind in options.kinds:
                extension, _, given = KINDS[kind]
                path = Path(folder, f"{kind}.{extension}")
                if kind != "plain":
                    in_fresh_process(write_cube, path, cells, options.binary, kind)
                count, ours, our_peak = best("read_mesh", path, **given)
                print(
                    f"| {kind} | {count:,} | {ours:.1f} | {ours / theirs:.2f} "
                    f"| {our_peak:.0f} | {our_peak / their_peak:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
