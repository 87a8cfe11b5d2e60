"""Compiles C with PyOP2, which caches the result on disk."""

import ctypes
from functools import cache
from typing import Any

from mpi4py import MPI
from pyop2.compilation import load


@cache
def compiled(code: str, arrays: int) -> Any:
    """Return the function `loop` of the code, which takes a length and so many arrays.

    The call is not collective. NaN and infinity keep their meaning, as they do in NumPy.
    """
    function = load(code, "c", ("-fno-fast-math", "-fno-trapping-math"), comm=MPI.COMM_SELF).loop
    function.argtypes, function.restype = [ctypes.c_long] + [ctypes.c_void_p] * arrays, None
    return function
