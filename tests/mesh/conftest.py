from pathlib import Path

import pytest
from mpi4py import MPI


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
