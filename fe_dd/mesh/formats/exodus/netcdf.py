"""Reads the variables of a netCDF file, with SciPy if it is classic and as HDF5 if netCDF-4."""

import fnmatch
import io
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from fe_dd.errors import FeDDError
from fe_dd.mesh.file_errors import damaged
from fe_dd.mesh.formats.hdf5.reader import read_hdf5
from fe_dd.mesh.formats.text import padded_name


class BoundedFile(io.FileIO):
    """A file that refuses to read more bytes than remain.

    SciPy would otherwise allocate a name or an attribute of any length that a corrupt header gives.
    """

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and not 0 <= size <= os.fstat(self.fileno()).st_size - self.tell():
            raise damaged(f"its header claims {size} bytes that it does not hold")
        return super().read(size)


def read_variables(path: Path, wanted: list[str]) -> tuple[dict[str, NDArray], dict[str, str]]:
    """Return the variables whose names match a pattern in `wanted`, and their element types.

    The other variables, which may be long time series, are not read.
    """
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise FeDDError("the CDF-5 form of netCDF is not supported. Convert it: `nccopy -k nc4`.")
    if magic.startswith(b"CDF"):
        # With mmap, an array that is larger than the file raises an error before it is allocated.
        with BoundedFile(path) as bounded, netcdf_file(bounded, mmap=True) as file:
            names = [name for pattern in wanted for name in fnmatch.filter(file.variables, pattern)]
            arrays = {name: file.variables[name].data.copy() for name in names}
            labels = {name: getattr(file.variables[name], "elem_type", b"") for name in names}
    else:
        nodes = read_hdf5(path, wanted)
        arrays = {name: node.array for name, node in nodes.items()}
        labels = {name: node.attributes.get("elem_type", b"") for name, node in nodes.items()}
    return arrays, {
        name: padded_name(np.asarray(text, "S")).lower() for name, text in labels.items()
    }
