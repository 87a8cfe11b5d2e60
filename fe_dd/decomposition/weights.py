"""Partitions of unity on sets of cells."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.decomposition.cells import Cells
from fe_dd.decomposition.distance import Distances
from fe_dd.linalg.parallel import reduced

# Paths through cell centres zigzag, and are longer than the straight line by about this much.
_DETOUR = 1.2


def layered_weights(cells: Cells, regions: list[NDArray], overlap: int) -> list[fd.Function]:
    """Linear ramps across `overlap` cell layers on each side of an interface."""
    if overlap == 0:
        return [cells.cell_function(mask, f"weight_{k}") for k, mask in enumerate(regions)]
    distances = Distances(cells)
    return _normalised(cells, [overlap + distances.depth_in(mask, overlap) for mask in regions])


def fitted_weights(cells: Cells, regions: list[NDArray], width: NDArray) -> list[fd.Function]:
    """Smooth ramps with the width that each cell asks for.

    A ramp cannot finish inside a material that asks for more than its own size, and weights
    that are left between 0 and 1 there do harm. If that happens between two regions, one region
    keeps weight 1 for half a width into the other, which gives it all of such a material.
    """
    distances = Distances(cells, _DETOUR * width)
    if len(regions) != 2:
        ramps = [_smooth_step(0.5 + distances.depth_in(mask, 0.5)) for mask in regions]
        return _normalised(cells, ramps)
    depth = distances.depth_in(regions[0], 1.5)

    def harm(on_interface: float) -> float:
        ramp = _smooth_step(on_interface + depth)
        shared = (ramp * (1 - ramp))[cells.vertices].mean(axis=1)
        return cells.comm.allreduce(float(shared @ width**2))

    centred, first_grows, second_grows = harm(0.5), harm(1.0), harm(0.0)
    on_interface = 0.5
    if centred > 2 * min(first_grows, second_grows):
        on_interface = 1.5 if first_grows <= (1 + 1e-6) * second_grows else -0.5
    ramp = _smooth_step(on_interface + depth)
    return _normalised(cells, [ramp, 1 - ramp])


def mean_depth(cells: Cells, regions: list[NDArray]) -> float:
    """The mean distance of a cell from the edge of its region."""
    distances, totals = Distances(cells, np.full(len(cells), _DETOUR)), np.zeros(2)
    for mask in regions:
        depth = distances.depth_in(mask, np.inf)[cells.vertices[mask]].mean(axis=1)
        totals += depth[np.isfinite(depth)].sum(), np.isfinite(depth).sum()
    total, count = reduced(cells.comm, totals)
    return float(total / max(count, 1))


def narrowest_ramp(cells: Cells, weights: list[fd.Function], unit: NDArray) -> float:
    """The least distance in which a weight goes from 0 to 1, in each cell's own unit."""
    distances, least = Distances(cells, _DETOUR * unit), np.inf
    for weight in weights:
        values = weight.dat.data_ro_with_halos
        least = distances.to(values == 0)[values == 1].min(initial=least)
    return cells.comm.allreduce(float(least), op=MPI.MIN)


def _smooth_step(x: NDArray) -> NDArray:
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def _normalised(cells: Cells, ramps: list[NDArray]) -> list[fd.Function]:
    total = np.sum(ramps, axis=0)
    return [cells.vertex_function(ramp / total, f"weight_{k}") for k, ramp in enumerate(ramps)]
