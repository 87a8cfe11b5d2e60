import gc
import os
from collections import defaultdict
from itertools import count
from pathlib import Path

import pytest
from compilation import compile_quickly
from firedrake.petsc import PETSc
from hypothesis import settings
from mpi4py import MPI

import fe_dd  # noqa: F401  (Irksome's Dt must load before any test touches UFL)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.fixture(autouse=True)
def frozen_caches():
    """Firedrake's caches grow to millions of objects, which each collection would visit."""
    yield
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Apply the marks that pick every nth case of a test, for MPI or for `make quick`."""
    counters = defaultdict(count)

    def is_left_out(item, name):
        mark = item.get_closest_marker(name)
        return mark and next(counters[item.function, name, ranks(item)]) % mark.args[0]

    def ranks(item):
        if not (mark := item.get_closest_marker("parallel")):
            return 1
        if not hasattr(item, "callspec"):
            return mark.args[0]
        return item.callspec.params.get("_nprocs", mark.args[0])

    items[:] = [one for one in items if ranks(one) == 1 or not is_left_out(one, "parallel_sample")]
    for item in items:
        if is_left_out(item, "quick_sample"):
            item.add_marker("slow")


def pytest_configure():
    gc.set_threshold(50_000)
    compile_quickly()
    # With several threads, Scotch divides a mesh among the ranks differently in every run.
    os.environ["SCOTCH_PTHREAD_NUMBER"] = "1"
    # PETSc reads pytest's command line, and would list it at exit as unused options.
    PETSc.Options()["options_left"] = False
