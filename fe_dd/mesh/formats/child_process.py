"""Runs a library in a child process, so that a crash, an exit or a hang becomes an error.

The scripts do not import fe_dd, which would start Firedrake and MPI. So their functions take and
return plain Python and NumPy values.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fe_dd.errors import FeDDError

SCRIPTS = {
    "Gmsh": "gmsh/child.py",
    "HDF5": "hdf5/child.py",
    "meshio": "../../_internals/meshio_child.py",
    "VTK": "vtk/child.py",
}
# The limits on processor time and memory are a constant plus an amount per byte of input.
# Valid files need about a tenth of them.
_SECONDS, _SECONDS_PER_BYTE = 20, 2e-6
_BYTES, _BYTES_PER_BYTE = 2**32, 1000
_CALL = """
import mpi4py, pathlib, pickle, resource, runpy, sys
mpi4py.rc.initialize = False  # a parallel h5py would try to join the parent's MPI job
script, request, reply = sys.argv[1:]
function, arguments, limits = pickle.loads(pathlib.Path(request).read_bytes())
for kind, wanted in zip((resource.RLIMIT_CORE, resource.RLIMIT_CPU, resource.RLIMIT_DATA), limits):
    soft, hard = resource.getrlimit(kind)
    if soft == resource.RLIM_INFINITY or wanted < soft:
        resource.setrlimit(kind, (wanted, hard))
with open(reply, "wb") as file:
    pickle.dump(runpy.run_path(script)[function](*arguments), file, pickle.HIGHEST_PROTOCOL)
"""


class ChildError(FeDDError):
    """The reason why a child process failed, which is usually the last line that it printed."""


def read_with(library: str, source: Path, *arguments: Any, inputs: Iterable[Path]) -> Any:
    """Return `read(source, *arguments)` of a library's script, within limits that suit `inputs`."""
    size = sum(file.stat().st_size for file in inputs)
    try:
        return call(SCRIPTS[library], "read", str(source), *arguments, input_size=size)
    except ChildError as error:
        reason = str(error).replace(str(source), source.name)
        raise FeDDError(
            f"{library} could not read {source.name} ({reason}). It is truncated or damaged, or in "
            f"a dialect that {library} does not know. Export it again, or in another format."
        ) from None


def call(script: str | Path, function: str, *arguments: Any, input_size: int | None = None) -> Any:
    """Return the result of a function in a script, or None if it ends its process without error.

    The path of the script is relative to this folder. If `input_size` gives the size of the input
    in bytes, the processor time and the memory of the script are limited.
    """
    limits, environment = [0], dict(os.environ)
    if input_size is not None:
        limits.append(int(_SECONDS + _SECONDS_PER_BYTE * input_size))
        limits.append(_BYTES + _BYTES_PER_BYTE * input_size)
        # Every additional thread would count towards both limits.
        environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with TemporaryDirectory() as scratch:
        request, reply = Path(scratch, "request"), Path(scratch, "reply")
        request.write_bytes(pickle.dumps((function, arguments, limits)))
        paths = map(str, (Path(__file__).parent / script, request, reply))
        # -P keeps the current folder off sys.path, where a module could hide an installed package.
        command = [sys.executable, "-P", "-c", _CALL, *paths]
        run = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=environment
        )
        if run.returncode == 0:
            with reply.open("rb") as file:
                return pickle.load(file) if file.peek() else None
    if run.returncode == -signal.SIGXCPU:
        raise ChildError("it exceeded the time limit for a file of this size")
    lines = run.stderr.decode(errors="replace").strip().splitlines()
    if run.returncode < 0 or not lines:
        raise ChildError(f"it stopped with status {run.returncode}")
    raise ChildError(lines[-1][:500].rstrip(". "))
