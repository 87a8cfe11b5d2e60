"""Runs a library in a child process, so that a crash, an exit or a hang becomes an error.

The scripts are the `child.py` files of the format folders, and `_internals/meshio_child.py`. They
do not import fe_dd, which would start Firedrake and MPI.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

# The limits on processor time and memory are a constant plus an amount per byte of input.
# Valid files need about a tenth of them.
_SECONDS, _SECONDS_PER_BYTE = 20, 2e-6
_BYTES, _BYTES_PER_BYTE = 2**32, 1000
_RUN_WITH_LIMITS = """
import resource, runpy, sys
for kind in (resource.RLIMIT_CPU, resource.RLIMIT_DATA):
    wanted, (soft, hard) = int(sys.argv.pop(1)), resource.getrlimit(kind)
    if soft == resource.RLIM_INFINITY or wanted < soft:
        resource.setrlimit(kind, (wanted, hard))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def run_script(script: str | Path, *arguments: object, input_size: int | None = None) -> str | None:
    """Run a script, and return None if it succeeds or the reason why it failed.

    The path of the script is relative to this folder. The reason is usually the last line of its
    error output. If `input_size` gives the size of the input in bytes, the processor time and the
    memory of the script are limited.
    """
    command, environment = [Path(__file__).parent / script, *arguments], dict(os.environ)
    if input_size is not None:
        seconds = int(_SECONDS + _SECONDS_PER_BYTE * input_size)
        command = ["-c", _RUN_WITH_LIMITS, seconds, _BYTES + _BYTES_PER_BYTE * input_size, *command]
        # Every additional thread would count towards both limits.
        environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    # -P keeps the script's folder off sys.path, where its modules could hide installed packages.
    result = subprocess.run(
        [sys.executable, "-P", *map(str, command)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=environment,
        check=False,
    )
    if result.returncode == 0:
        return None
    if result.returncode == -signal.SIGXCPU:
        return "it exceeded the time limit for a file of this size"
    lines = result.stderr.decode(errors="replace").strip().splitlines()
    if result.returncode < 0 or not lines:
        return f"it stopped with status {result.returncode}"
    return lines[-1][:500].rstrip(". ")
