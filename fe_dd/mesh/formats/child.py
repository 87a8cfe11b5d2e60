"""Runs Gmsh, VTK and HDF5 in a process of their own, so that a crash or exit becomes an error."""

import subprocess
import sys
from pathlib import Path


def failure_of(script: str | Path, *arguments: object) -> str | None:
    """Run a script of this folder. Return None if it succeeds, or else its last words."""
    # -P keeps this folder off the script's path, where vtk.py would hide the real package.
    command = [sys.executable, "-P", str(Path(__file__).parent / script), *map(str, arguments)]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if result.returncode == 0:
        return None
    lines = result.stderr.decode(errors="replace").strip().splitlines()
    if result.returncode < 0 or not lines:
        return f"it stopped with status {result.returncode}"
    return lines[-1].rstrip(". ")
