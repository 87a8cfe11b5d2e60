"""Damaged copies of sound files give a mesh or a `FeDDError`, within a cap on time and memory.

For a long run, set FE_DD_EXAMPLES and FE_DD_SEED.
"""

import os
import random
import re
import resource
import signal
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from mesh import test_abaqus, test_exodus, test_med, test_other_formats, test_xdmf
from mesh.samples import POINTS, TRIANGLES, write_gmsh, write_text
from mesh.test_periodic import RECTANGLE
from mesh.test_simplices import LAYERS

from fe_dd.errors import FeDDError
from fe_dd.mesh.options import Options
from fe_dd.mesh.read import read_serial

EXAMPLES, SEED = (int(os.environ.get(f"FE_DD_{n}", d)) for n, d in (("EXAMPLES", 4), ("SEED", 0)))
SECONDS, BYTES = 5, 2**30
NUMBERS = [
    b"0",
    b"-1",
    b"1",
    b"2",
    b"7",
    b"2147483648",
    b"9" * 12,
    b"9" * 30,
    b"1e308",
    b"nan",
    b"",
]
COARSE = RECTANGLE + "MeshSize{:} = 0.5;"
SETS = f"""<Set Name="a" SetType="Face">{test_xdmf.item([2])}{test_xdmf.item([1])}</Set>
<Attribute Name="b" Center="Cell"><DataItem ItemType="HyperSlab">
{test_xdmf.item([0, 2, 4])}{test_xdmf.item(range(8))}</DataItem></Attribute>"""
XDMF = test_xdmf.xdmf(
    test_xdmf.TOPOLOGY + test_xdmf.GEOMETRY + SETS,
    '<xi:include xpointer="element(/1/1/1/2)"/>' + test_xdmf.EDGE_TAGS,
)
STEP = """*System\n1, 0, 0, 1, 1, 0\n*Nset, nset=n, generate\n1, 4, 3\n*Surface, name=s\nbody, S1
*Film\nbody, F3, 1., 1.\n*Boundary\nn, 11\n"""


def exodus(path):
    blocks, sides = [(1, "a", "TRI3", TRIANGLES)], [(1, "b", [2, 3], [3, 2])]
    test_exodus.write_exodus(path, POINTS, blocks, sides, node_sets=[(1, "c", [1, 2])])


# Each seed with its share of the examples, which is small where a child process has to start.
SEEDS = {
    "1.msh": (25, lambda path: write_gmsh(path, COARSE, MshFileVersion=1)),
    "2.msh": (25, lambda path: write_gmsh(path, COARSE, MshFileVersion=2.2, ElementOrder=2)),
    "2b.msh": (25, lambda path: write_gmsh(path, COARSE, MshFileVersion=2.2, Binary=1)),
    "4.msh": (25, lambda path: write_gmsh(path, COARSE)),
    "4b.msh": (25, lambda path: write_gmsh(path, COARSE, Binary=1)),
    "solids.msh": (5, lambda path: write_gmsh(path, LAYERS, MshFileVersion=2.2)),
    "assembly.inp": (25, lambda path: write_text(path, test_abaqus.ASSEMBLY)),
    "flat.inp": (25, lambda path: write_text(path, test_abaqus.STRIP + STEP)),
    "a.xdmf": (25, lambda path: write_text(path, XDMF)),
    "a.exo": (25, exodus),
    "a.med": (1, lambda path: test_med.write_med_2(path, {"plate": 1})),
    **{
        name: (
            1,
            lambda path, text=text: write_text(
                path, text.replace("INCLUDE 'top.dat'\n", test_other_formats.TOP)
            ),
        )
        for name, (text, *_) in test_other_formats.DIALECTS.items()
    },
}


def mutated(data, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, lines = chance.randrange(len(data) + 1), data.splitlines(keepends=True) or [b""]
        numbers, line = list(re.finditer(rb"\d+", data)), chance.randrange(len(lines))
        kind = chance.randrange(8)
        if kind < 3 and numbers:
            number = chance.choice(numbers)
            data = data[: number.start()] + chance.choice(NUMBERS) + data[number.end() :]
        elif kind < 5:
            data = (
                data[:at]
                + bytes([chance.choice([0, 127, 255, chance.randrange(256)])])
                + data[at + 1 :]
            )
        elif kind < 7:
            lines[line : line + 1] = chance.choice([[], [lines[line], chance.choice(lines)]])
            data = b"".join(lines)
        else:
            data = data[:at]
    return data


def mutate_a_dataset(path, chance):
    """Most wrong bytes in an HDF5 file would never get past the library."""
    with h5py.File(path, "r+") as file:
        names = []
        file.visit(names.append)
        name = chance.choice(names)
        values = file[name][()] if isinstance(file[name], h5py.Dataset) else None
        del file[name]
        if values is not None and (kind := chance.randrange(4)):
            values[chance.randrange(len(values))] = chance.choice([0, -1, 5, 2**31 - 1])
            file[name] = [values, values[:-1], values[0]][kind - 1]


@contextmanager
def capped():
    def give_up(*_):
        pytest.fail(f"It took more than {SECONDS} s of processor time.")

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, give_up)
    with suppress(FileNotFoundError):  # only Linux says how much is in use
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + BYTES, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEEDS)
def test_damage_gives_a_mesh_or_an_error(folder, name):
    (share, write), path = SEEDS[name], folder / name
    write(path)
    sound, chance = path.read_bytes(), random.Random(f"{name} {SEED}")
    read_serial(path, Options())
    for _ in range(share * EXAMPLES):
        path.write_bytes(sound if name.endswith(".med") else mutated(sound, chance))
        if name.endswith(".med"):
            mutate_a_dataset(path, chance)
        with capped(), warnings.catch_warnings(action="error"), suppress(FeDDError):
            cells = read_serial(path, Options(periodic=chance.choice([None, False]))).cells
            assert np.isfinite(cells.vertices).all()
            assert 0 <= cells.corners.min() <= cells.corners.max() < len(cells.vertices)
