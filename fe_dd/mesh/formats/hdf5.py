"""Arrays in the HDF5 files under XDMF, MED and Exodus."""

import h5py
import numpy as np
from numpy.typing import NDArray

from fe_dd.mesh.contents import damaged

_BEST_COMPRESSION = 1000
_HARMLESS_BYTES = 2**26


def stored_array(dataset: h5py.Dataset) -> NDArray:
    """A whole dataset. HDF5 would fill in one that was declared and never written, at any size."""
    if dataset.nbytes > _HARMLESS_BYTES + _BEST_COMPRESSION * dataset.file.id.get_filesize():
        raise damaged(f"{dataset.name} claims {dataset.size} values, more than the file can hold")
    return np.asarray(dataset[()])
