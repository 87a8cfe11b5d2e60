"""Calls of PETSc's C library that petsc4py does not offer."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

_PETSC = ctypes.PyDLL(PETSc.__file__)


def csr_arrays(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return the arrays of `getValuesCSR`, which goes row by row and takes five times as long.

    The matrix must be an assembled "seqaij".
    """
    starts, columns = matrix.getRowIJ()
    values = np.empty(len(columns), PETSc.ScalarType)
    handle, source = ctypes.c_void_p(matrix.handle), ctypes.c_void_p()
    if len(values):
        if code := _PETSC.MatSeqAIJGetArrayRead(handle, ctypes.byref(source)):
            raise PETSc.Error(code)
        ctypes.memmove(values.ctypes.data, source, values.nbytes)
        _PETSC.MatSeqAIJRestoreArrayRead(handle, ctypes.byref(source))
    return starts, columns, values
