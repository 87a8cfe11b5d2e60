"""The numbers in a `Function`, a `Constant` or a mesh: their checksums, copies and replacement."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from pyadjoint import no_annotations

from fe_dd.linalg.parallel import anywhere

Source: TypeAlias = fd.Constant | fd.Function | fd.Cofunction
Values: TypeAlias = Sequence[tuple[Source, Sequence[NDArray]]]
Checksums: TypeAlias = list[int]
"""One for each field, of this rank's values."""


def has_values(owner: Any) -> bool:
    return isinstance(owner, Source | fd.MeshGeometry | float)


def holder_of(owner: Any) -> Any:
    """Return the coordinates of a mesh, and anything else itself."""
    return owner.coordinates if isinstance(owner, fd.MeshGeometry) else owner


def arrays_of(owner: Any) -> list[NDArray]:
    if isinstance(owner, float):
        return [np.array(float(owner))]
    return [part.data_ro for part in holder_of(owner).dat]


def present_values(sources: Sequence[Source]) -> Values:
    return [(source, [array.copy() for array in arrays_of(source)]) for source in sources]


@no_annotations
def duplicate(owner: Any) -> Any:
    """Return a copy in the form in which pyadjoint saves the owner."""
    if isinstance(owner, fd.Constant):
        return fd.Constant(owner.values().reshape(owner.ufl_shape))
    return owner if isinstance(owner, float) else holder_of(owner).copy(deepcopy=True)


def checksums(owner: Any) -> Checksums:
    return [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays_of(owner)]


def on_any_rank(owner: Any, is_so: bool) -> bool:
    """Return whether something is so on any of the ranks that share the owner. Collective."""
    return is_so if isinstance(owner, fd.Constant | float) else anywhere(owner.comm, is_so)


@contextmanager
def holding(values: Values) -> Iterator[None]:
    """Give the sources other values inside a `with` block. Collective."""
    changed = [
        (source, arrays)
        for source, arrays in values
        if on_any_rank(source, not all(map(np.array_equal, arrays_of(source), arrays)))
    ]
    own = present_values([source for source, _ in changed])
    try:
        _write(changed)
        yield
    finally:
        _write(own)


def _write(values: Values) -> None:
    for source, arrays in values:
        for part, array in zip(source.dat, arrays, strict=True):
            part.data_wo[...] = array
