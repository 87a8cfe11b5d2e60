"""Lets the readers' child processes start from a fork, in which their libraries are loaded."""

import os
import signal
import subprocess
import sys
import tempfile
import traceback
from types import SimpleNamespace

import meshio  # noqa: F401
import pytest
import vtkmodules.util.numpy_support
import vtkmodules.vtkIOLegacy
import vtkmodules.vtkIOXML  # noqa: F401
from mpi4py import MPI

from fe_dd.mesh.formats import child_process


def run_forked(command, **options):
    """Run `python -P -c CODE ARGUMENTS` as `subprocess.run` does, without the imports."""
    if command[4].endswith("gmsh/child.py"):
        return subprocess.run(command, **options)
    with tempfile.TemporaryFile("w+") as log:
        if not (child := os.fork()):
            status, sys.argv, sys.stderr = 1, ["-c", *command[4:]], log
            for crash in (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE):
                signal.signal(crash, signal.SIG_DFL)  # PETSc's handler would end the whole job
            try:
                exec(command[3], {})
                status = 0
            except SystemExit as error:
                print(error, file=log)
            except BaseException:
                traceback.print_exc()
            finally:
                log.flush()
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        log.seek(0)
        return subprocess.CompletedProcess(command, status, b"", log.read().encode())


@pytest.fixture(autouse=True)
def forked_children(request, monkeypatch):
    if MPI.COMM_WORLD.size == 1 and "fresh_children" not in request.fixturenames:
        forked = SimpleNamespace(run=run_forked, DEVNULL=subprocess.DEVNULL)
        monkeypatch.setattr(child_process, "subprocess", forked)


@pytest.fixture
def fresh_children():
    """A test that asks for this starts its child processes as a user's program does."""
