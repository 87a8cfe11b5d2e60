"""A script: pickles parts of an HDF5 file. Arguments: source, target, then paths or patterns."""

import fnmatch
import pickle
import sys
from typing import Any

import mpi4py

mpi4py.rc.initialize = False  # a parallel h5py would try to join the parent's MPI job

import h5py  # noqa: E402

_ATTRIBUTES = ("ESP", "NUM", "elem_type")
_BEST_COMPRESSION = 1000
_HARMLESS_BYTES = 2**26


def copied(item: h5py.Group | h5py.Dataset) -> dict[str, Any]:
    attributes = {name: item.attrs[name] for name in _ATTRIBUTES if name in item.attrs}
    if isinstance(item, h5py.Group):
        return {"attributes": attributes, "children": {name: copied(item[name]) for name in item}}
    # HDF5 would fill in a dataset that was declared and never written, at any size.
    if item.nbytes > _HARMLESS_BYTES + _BEST_COMPRESSION * item.file.id.get_filesize():
        sys.exit(f"{item.name} claims {item.size} values, more than the file can hold")
    return {"attributes": attributes, "values": item[()]}


def copy_parts(source: str, target: str, *patterns: str) -> None:
    with h5py.File(source, "r") as file:
        names = [n for p in patterns for n in ([p] if p in file else fnmatch.filter(file, p))]
        children = {name: copied(file[name]) for name in names}
    with open(target, "wb") as stream:
        pickle.dump({"children": children}, stream, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    copy_parts(*sys.argv[1:])
