"""An error on one rank ends a job, wherever the others are."""

import subprocess
import sys

import pytest
from support import CHECKOUT, outside_mpi

SCRIPT = """
import os, resource, signal, sys
from firedrake import *
import fe_dd as dd

V = FunctionSpace(UnitIntervalMesh(400), "CG", 1)
u = Function(V)
problem = dd.Problem(dd.Dt(u) * TestFunction(V) * dx, u, Constant(0.0))
stepper = dd.TimeStepper(problem, dd.Theta(), dt=1)
stepper.run(1, checkpoint="state.h5")

def callback(t):
    if COMM_WORLD.rank == 1 and sys.argv[1] == "callback":
        raise OSError("my log is gone")
    if COMM_WORLD.rank == 1:  # the disk fills after the room has been claimed
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("state.h5") // 2, -1))
    COMM_WORLD.allreduce(1.0)

try:
    stepper.run(2, callback=callback, checkpoint="state.h5")
except (OSError, dd.FeDDError):
    sys.exit(3)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "cause"), [("callback", "my log is gone"), ("disk", "disk may")])
def test_a_job_ends_with_the_cause(tmp_path, fault, cause):
    (tmp_path / "job.py").write_text(SCRIPT)
    job = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "job.py", fault],
        cwd=tmp_path,
        env=outside_mpi() | {"PYTHONPATH": str(CHECKOUT)},
        capture_output=True,
        text=True,
        errors="replace",
        timeout=200,
    )
    assert job.returncode != 0 and cause in job.stderr
    assert [path.name for path in tmp_path.glob("state*")] == ["state.h5"]
