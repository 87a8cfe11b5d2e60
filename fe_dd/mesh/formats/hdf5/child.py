"""Copies parts of an HDF5 file into plain dictionaries, in a child process."""

import fnmatch
import math
import sys
from typing import Any

import h5py

# The attributes that the MED and Exodus readers need.
_ATTRIBUTES = ("DIM", "ESP", "NBR", "NUM", "TYP", "elem_type")
_MAX_COMPRESSION_RATIO = 1000
_ALWAYS_ALLOWED_BYTES = 2**26


def copied(item: h5py.Group | h5py.Dataset) -> dict[str, Any]:
    """Return a group or a dataset as nested dictionaries."""
    attributes = {name: item.attrs[name] for name in _ATTRIBUTES if name in item.attrs}
    if isinstance(item, h5py.Group):
        return {"attributes": attributes, "children": {name: copied(item[name]) for name in item}}
    return {"attributes": attributes, "values": values_of(item, "")}


def values_of(dataset: h5py.Dataset, hyperslab: str) -> Any:
    """Return the values of a dataset, or of a hyperslab of it if `hyperslab` is not empty."""
    rows = [[int(word) for word in row.split()] for row in hyperslab.split(":")[:3] if row]
    slices = tuple(slice(a, a + (n - 1) * step + 1, step) for a, step, n in zip(*rows, strict=True))
    count = math.prod(rows[2]) if rows else dataset.size
    # HDF5 would allocate and fill a dataset of any size that was declared but never written.
    room = _ALWAYS_ALLOWED_BYTES + _MAX_COMPRESSION_RATIO * dataset.file.id.get_filesize()
    if count * dataset.dtype.itemsize > room:
        sys.exit(f"{dataset.name} claims {count} values, more than the file can hold")
    values = dataset[slices]
    if rows and values.size != count:
        sys.exit(f"{dataset.name} does not hold the hyperslab {hyperslab}")
    return values


def read(source: str, patterns: list[str]) -> dict[str, Any]:
    children = {}
    with h5py.File(source, "r") as file:
        for pattern in patterns:
            name, _, hyperslab = pattern.partition("|")
            if hyperslab:
                children[pattern] = {"values": values_of(file[name], hyperslab)}
            else:
                names = [name] if name in file else fnmatch.filter(file, name)
                children |= {name: copied(file[name]) for name in names}
    return {"children": children}
