"""Which unknowns each overlapping subdomain solves for, reads, and answers for."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.colouring import greedy_colours
from fe_dd.errors import FeDDError
from fe_dd.mesh import tags_of
from fe_dd.operators.coefficients import reach_in
from fe_dd.operators.system import System
from fe_dd.operators.unknowns import Unknowns
from fe_dd.parallel import reduced
from fe_dd.sparse import kept, local_rows, row_numbers

INSIDE, RIM, OUTSIDE = 0, 1, 2


class Cover:
    """The grown subdomains.

    Parameters
    ----------
    rates
        The local steps of each subdomain.
    solves_rim
        Whether the unknowns on a grown subdomain's boundary are solved for, as Robin conditions do.

    Attributes
    ----------
    members
        Pairs of an unknown of this rank and a subdomain that needs it.
    owner
        For each unknown of this rank, the subdomain whose value is the solution.
    """

    def __init__(
        self, system: System, parts: Decomposition, overlap: int, rates: NDArray, solves_rim: bool
    ) -> None:
        numbers = _with_buffers(parts, overlap, rates)
        self.rates = rates[reduced(system.comm, np.bincount(numbers, minlength=len(parts))) > 0]
        self.parts = parts = Decomposition(parts.cells, numbers)
        self.unknowns = Unknowns(parts.cells, system.problem.u.function_space())
        forms = system.terms.mass, system.terms.linearised
        on_facets = any("interior" in i.integral_type() for f in forms for i in f.integrals())
        self.grown = parts.grown(overlap)
        reached = parts.grown(overlap + extra) if (extra := solves_rim + on_facets) else self.grown
        self.colours = greedy_colours(parts.touching(reached), len(parts))

        in_cores = self.unknowns.sum_over_cells(parts.grown(0))
        in_cores.sort_indices()
        self.owner = in_cores.indices[in_cores.indptr[:-1]]
        needed = self.unknowns.sum_over_cells(reached)
        self.members = row_numbers(needed), needed.indices
        counts = self.unknowns.sum_over_cells(self.grown)
        is_inside = counts.data == in_cores.sum(axis=1)[row_numbers(counts)]
        self._inside, self._touched = kept(counts, is_inside), counts

    def roles(self, dofs: NDArray, numbers: NDArray) -> NDArray:
        """INSIDE, RIM or OUTSIDE for pairs of a local unknown and a subdomain."""
        if not len(dofs):
            return np.zeros(0, dtype=int)
        depth = [_entries(matrix, dofs, numbers) > 0 for matrix in (self._inside, self._touched)]
        return OUTSIDE - np.sum(depth, axis=0)


def _entries(matrix: csr_array, rows: NDArray, columns: NDArray) -> NDArray:
    return np.asarray(matrix[rows, columns]).ravel()


def _with_buffers(parts: Decomposition, overlap: int, rates: NDArray) -> NDArray:
    """Give a subdomain the overlap around it, where its neighbours take fewer steps.

    They then grow only up to its edge, and never see what is too fast for them.
    """
    numbers = parts.numbers
    if rates.min() < rates.max():
        near = local_rows(parts.grown(overlap))
        cell, other = row_numbers(near), near.indices
        order = np.lexsort((other, -rates[other], cell))
        fastest = other[order][near.indptr[:-1]]
        numbers = np.where(rates[fastest] > rates[numbers], fastest, numbers)
    return numbers


def default_overlap(system: System, parts: Decomposition, dt: float) -> int:
    """The distance that a step carries, but no more than an eighth of a subdomain's width."""
    cells = parts.cells
    in_several = np.diff(local_rows(parts.grown(1)).indptr) > 1
    layers = (reach_in(system, system.start + dt, dt) / cells.spokes.mean(axis=1) / 1.5)[in_several]
    needed = cells.comm.allreduce(float(layers.max(initial=0)), op=MPI.MAX)
    dimension = cells.mesh.topological_dimension
    per_vertex = cells.count / cells.vertex_space.dim()
    width = (parts.sizes.mean() / per_vertex) ** (1 / dimension)
    return int(max(2, min(np.ceil(needed - 1e-9), width // 8)))


def local_rates(substeps: Mapping[Any, int], parts: Decomposition) -> NDArray:
    """The steps of each subdomain. Keys are tags if they all can be, and else subdomain numbers."""
    by_tag: dict[Any, int] = {
        tag: number for number, group in enumerate(parts.groups) for tag in group
    }
    names = tags_of(parts.mesh).cells
    by_tag |= {name: by_tag[tag] for name, tag in names.items() if tag in by_tag}
    rates = np.ones(len(parts), dtype=int)
    if all(key in by_tag for key in substeps):
        for key, count in substeps.items():
            rates[by_tag[key]] = max(rates[by_tag[key]], count)
    elif all(isinstance(key, Integral) and 0 <= int(key) < len(parts) for key in substeps):
        rates[list(substeps)] = list(substeps.values())
    else:
        tags = f"all be tags out of {', '.join(map(repr, by_tag))}, or " if by_tag else ""
        raise FeDDError(
            f"The keys of substeps are {', '.join(map(repr, substeps))}. They must {tags}all be "
            f"subdomain numbers from 0 to {len(parts) - 1}."
        )
    return rates
