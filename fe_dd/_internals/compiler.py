"""Compiles C with PyOP2, which caches the result on disk."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from pyop2.compilation import load


@cache
def _compiled(code: str, arrays: int) -> Any:
    code = f"#include <stdint.h>\ntypedef {np.dtype(PETSc.IntType).name}_t Index;\n{code}"
    flags = "-fno-fast-math", "-fno-trapping-math", "-fno-math-errno"
    function = load(code, "c", flags, ("-lm",), comm=MPI.COMM_SELF).loop
    function.argtypes, function.restype = [ctypes.c_long] + [ctypes.c_void_p] * arrays, None
    return function


def run(code: str, length: int, *arrays: NDArray) -> None:
    """Call the function `loop` of the code, in which `Index` is the type of PETSc's integers.

    The call is not collective. NaN and infinity keep their meaning, as they do in NumPy.
    """
    _compiled(code, len(arrays))(length, *(one.__array_interface__["data"][0] for one in arrays))
