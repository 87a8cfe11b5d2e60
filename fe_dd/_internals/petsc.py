"""Calls of PETSc's C library that petsc4py does not offer.

The matrices must be assembled, and of the type "seqaij" or "mpiaij".
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

_PETSC = ctypes.PyDLL(PETSc.__file__)
Handle = ctypes.c_void_p


def csr_arrays(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return the arrays of `getValuesCSR`, which goes row by row and takes five times as long."""
    if matrix.getType() == "seqaij":
        starts, columns, values = (one.copy() for one in _arrays(Handle(matrix.handle)))
        return starts, columns, values
    local, handle = PETSc.Mat().create(PETSc.COMM_SELF), Handle()
    _call("MatMPIAIJGetLocalMat", Handle(matrix.handle), 0, ctypes.byref(handle))
    _call("MatHeaderReplace", Handle(local.handle), ctypes.byref(handle))
    arrays = csr_arrays(local)
    local.destroy()
    return arrays


def csr_parts(matrix: PETSc.Mat) -> tuple[list[tuple[NDArray, NDArray, NDArray]], list[NDArray]]:
    """Return views of this rank's CSR arrays, which die with the matrix.

    On several ranks there are two sets, for the rank's own columns and for the others. The global
    numbers of those others follow.
    """
    parts, ghosts = _parts(matrix)
    return list(map(_arrays, parts)), ghosts


def pattern_of(matrix: PETSc.Mat) -> list[NDArray]:
    """Return views of the arrays that place this rank's entries. They die with the matrix."""
    parts, ghosts = csr_parts(matrix)
    return [one for part in parts for one in part[:2]] + ghosts


def values_of(matrix: PETSc.Mat) -> list[NDArray]:
    """Return views of this rank's entries, for reading. They die with the matrix."""
    return [_arrays(part)[2] for part in _parts(matrix)[0]]


@contextmanager
def writing(matrix: PETSc.Mat) -> Iterator[list[NDArray]]:
    """Give the arrays of `values_of` for writing, on all ranks, and tell PETSc of the change."""
    yield values_of(matrix)
    for part in _parts(matrix)[0]:
        _call("MatSeqAIJGetArray", part, ctypes.byref(values := Handle()))
        _call("MatSeqAIJRestoreArray", part, ctypes.byref(values))
    matrix.stateIncrease()


def _parts(matrix: PETSc.Mat) -> tuple[list[Handle], list[NDArray]]:
    """Return the matrices of this rank's own columns and of the others, and which those are."""
    if matrix.getType() == "seqaij":
        return [Handle(matrix.handle)], []
    own, others, ghosts = handles = Handle(), Handle(), Handle()
    _call("MatMPIAIJGetSeqAIJ", Handle(matrix.handle), *map(ctypes.byref, handles))
    return [own, others], [_view(ghosts, _shape(others)[1], PETSc.IntType)]


def _arrays(part: Handle) -> tuple[NDArray, NDArray, NDArray]:
    first, second, third = handles = Handle(), Handle(), Handle()
    _call("MatSeqAIJGetCSRAndMemType", part, *map(ctypes.byref, handles), None)
    count = int((starts := _view(first, _shape(part)[0] + 1, PETSc.IntType))[-1])
    return starts, _view(second, count, PETSc.IntType), _view(third, count, PETSc.ScalarType)


def _shape(part: Handle) -> list[int]:
    sizes = np.zeros(2, PETSc.IntType)
    _call("MatGetSize", part, Handle(sizes.ctypes.data), Handle(sizes[1:].ctypes.data))
    return list(sizes.tolist())


def _view(address: Handle, count: int, kind: Any) -> NDArray:
    if not count:
        return np.zeros(0, kind)
    layout = {"data": (address.value, False), "shape": (count,), "typestr": np.dtype(kind).str}
    return np.asarray(SimpleNamespace(__array_interface__=layout | {"version": 3}))


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_PETSC, name)(*arguments):
        raise PETSc.Error(code)
