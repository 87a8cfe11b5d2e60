"""Reads parts of an HDF5 file in a child process, since one corrupt byte can crash the library."""

from pathlib import Path
from typing import Any

import numpy as np

from fe_dd.mesh.formats.child_process import read_with


class Node(dict[str, "Node"]):
    """A group, which maps names to its children, or a dataset, which has an array."""

    def __init__(self, copied: dict[str, Any]) -> None:
        super().__init__({name: Node(child) for name, child in copied.get("children", {}).items()})
        self.attributes = copied.get("attributes", {})
        self.array = np.asarray(copied.get("values", ()))


def read_hdf5(path: Path, wanted: list[str]) -> Node:
    """Return the parts of a file that match the wanted paths or top-level patterns ("connect*").

    A path may end in a hyperslab of starts, strides and counts, as in "/points|0 0:1 1:9 3".
    """
    return Node(read_with("HDF5", path, wanted, inputs=[path]))
