"""The settings that `Schwarz` derives from the problem and the decomposition."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.coefficients import Reach
from fe_dd.errors import FeDDError
from fe_dd.linalg.sparse import local_rows
from fe_dd.mesh import tags_of

_MANY_SUBDOMAINS = 12


def default_overlap(system: System, parts: Decomposition, dt: float) -> int:
    """Return the number of cell layers that diffusion and advection cross in a step.

    The result is at most an eighth of a subdomain's width, but never less than 2.
    """
    cells = parts.cells
    on_interface = np.diff(local_rows(parts.grown(1)).indptr) > 1
    layers = Reach(system, system.start + dt).over(dt) / cells.spokes.mean(axis=1) / 1.5
    needed = cells.comm.allreduce(float(layers[on_interface].max(initial=0)), op=MPI.MAX)
    dimension = cells.mesh.topological_dimension
    per_vertex = cells.count / cells.vertex_space.dim()
    width = (parts.sizes.mean() / per_vertex) ** (1 / dimension)
    return int(max(2, min(np.ceil(needed - 1e-9), width // 8)))


def substep_counts(substeps: Mapping[Any, int], parts: Decomposition) -> NDArray:
    """Return the number of local steps of each subdomain.

    The keys of `substeps` are read as tags if all of them are tags, and else as subdomain numbers.
    """
    by_tag: dict[Any, int] = {
        tag: number for number, group in enumerate(parts.groups) for tag in group
    }
    names = tags_of(parts.mesh).cells
    by_tag |= {name: by_tag[tag] for name, tag in names.items() if tag in by_tag}
    counts = np.ones(len(parts), dtype=int)
    if all(key in by_tag for key in substeps):
        for key, count in substeps.items():
            counts[by_tag[key]] = max(counts[by_tag[key]], count)
    elif all(isinstance(key, Integral) and 0 <= int(key) < len(parts) for key in substeps):
        counts[list(substeps)] = list(substeps.values())
    else:
        tags = f"all be tags out of {', '.join(map(repr, by_tag))}, or " if by_tag else ""
        raise FeDDError(
            f"The keys of substeps are {', '.join(map(repr, substeps))}. They must {tags}all be "
            f"subdomain numbers from 0 to {len(parts) - 1}."
        )
    return counts


def needs_coarse_correction(system: System, parts: Decomposition, duration: float) -> bool:
    """Return whether there are many subdomains, and u spreads over half of one in `duration`."""
    cells, count = parts.cells, len(parts)
    if count < _MANY_SUBDOMAINS:
        return False
    in_cells = Reach(system, system.start).over(duration) / cells.diameters
    reach = system.comm.allreduce(in_cells.sum()) / cells.count
    width = (cells.vertex_space.dim() / count) ** (1 / cells.mesh.topological_dimension)
    return bool(reach > width / 2)
