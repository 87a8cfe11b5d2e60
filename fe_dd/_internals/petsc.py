"""Calls of PETSc's C library that petsc4py does not offer."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

_PETSC = ctypes.PyDLL(PETSc.__file__)


def csr_arrays(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return the arrays of `getValuesCSR`, which goes row by row and takes five times as long.

    The matrix must be an assembled "seqaij" or "mpiaij".
    """
    if matrix.getType() == "mpiaij":
        local = PETSc.Mat().create(PETSc.COMM_SELF)
        handle = ctypes.c_void_p()
        if code := _PETSC.MatMPIAIJGetLocalMat(
            ctypes.c_void_p(matrix.handle), 0, ctypes.byref(handle)
        ) or _PETSC.MatHeaderReplace(ctypes.c_void_p(local.handle), ctypes.byref(handle)):
            raise PETSc.Error(code)
        arrays = csr_arrays(local)
        local.destroy()
        return arrays
    starts, columns = matrix.getRowIJ()
    values = np.empty(len(columns), PETSc.ScalarType)
    handle, source = ctypes.c_void_p(matrix.handle), ctypes.c_void_p()
    if len(values):
        if code := _PETSC.MatSeqAIJGetArrayRead(handle, ctypes.byref(source)):
            raise PETSc.Error(code)
        ctypes.memmove(values.ctypes.data, source, values.nbytes)
        _PETSC.MatSeqAIJRestoreArrayRead(handle, ctypes.byref(source))
    return starts, columns, values
