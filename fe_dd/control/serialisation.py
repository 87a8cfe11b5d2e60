"""Turns nested `Value`s into JSON and back. Arrays over the unknowns go to a separate store."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from fe_dd.control.values import Nodal, Value

# Takes this rank's unknowns and their space, which is None for that of u, and returns a reference.
Store = Callable[[NDArray, WithGeometry | None], dict[str, Any]]
# Returns the vector or the `Function` that a reference stands for.
Fetch = Callable[[dict[str, Any]], Any]


def packed(value: Any, store: Store) -> Any:
    """Return a value in a form for JSON. Collective."""
    match value:
        case Value():
            value = value.for_checkpoint()
            entries = {
                field.name: (_nodal if field.type in (Nodal, Nodal | None) else packed)(
                    getattr(value, field.name), store
                )
                for field in fields(value)
                if not field.metadata.get("transient")
            }
            return {"kind": type(value).__name__, "entries": entries}
        case dict():
            return {"pairs": [packed(pair, store) for pair in value.items()]}
        case tuple():
            return {"items": [packed(one, store) for one in value]}
        case list():
            return [packed(one, store) for one in value]
        case np.ndarray():
            return {"numbers": value.tolist(), "shape": value.shape, "type": value.dtype.name}
        case PETSc.Vec():
            return store(value.array_r, None)
        case fd.Function():
            with value.dat.vec_ro as vector:
                return store(vector.array_r, value.function_space())
    return np.asarray(value).tolist()


def unpacked(entry: Any, fetch: Fetch) -> Any:
    """Return the value that `packed` was given. Collective."""
    match entry:
        case {"entries": entries}:
            found = {name: unpacked(one, fetch) for name, one in entries.items()}
            return Value.kinds[entry["kind"]](**found) if "kind" in entry else found
        case {"pairs": pairs}:
            return dict(unpacked(pairs, fetch))
        case {"items": items}:
            return tuple(unpacked(items, fetch))
        case list():
            return [unpacked(one, fetch) for one in entry]
        case {"numbers": numbers, "shape": shape, "type": kind}:
            return np.array(numbers, kind).reshape(shape)
        case {"rows": rows, "shape": shape}:
            array = np.array([fetch(row).array_r for row in rows])
            return array.reshape(*shape, array.shape[-1])
        case dict():
            return fetch(entry)
    return entry


def _nodal(array: NDArray | None, store: Store) -> Any:
    if array is None:
        return None
    *shape, count = array.shape
    rows = array.reshape(math.prod(shape), count)
    return {"rows": [store(row, None) for row in rows], "shape": shape}
