"""Colourings of the graph of subdomains that touch."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra


def greedy_colours(touching: csr_array, most: int) -> NDArray:
    """Neighbours differ in colour, unless that would take more than `most` colours."""
    colours = np.full(touching.shape[0], -1)
    for subdomain in np.argsort(_levels(touching), kind="stable"):
        neighbours = touching.indices[touching.indptr[subdomain] : touching.indptr[subdomain + 1]]
        taken = colours[neighbours]
        clashes = np.bincount(taken[taken >= 0], minlength=min(most, len(taken) + 1))
        colours[subdomain] = clashes.argmin()
    return colours


def alternating_colours(touching: csr_array) -> NDArray:
    """Two colours in bands.

    A chequerboard would be joined at its corners into one block. Bands stay apart.
    """
    return _levels(touching) % 2


def _levels(touching: csr_array) -> NDArray:
    """The distance of each subdomain from an outermost one of its connected piece."""
    piece = connected_components(touching, directed=False)[1]

    def distance_from(seeds: NDArray) -> NDArray:
        return dijkstra(touching, indices=seeds, unweighted=True, min_only=True).astype(int)

    def farthest(distance: NDArray) -> NDArray:
        order = np.lexsort((-distance, piece))
        return order[np.unique(piece[order], return_index=True)[1]]

    seeds = np.unique(piece, return_index=True)[1]
    for _ in range(2):
        seeds = farthest(distance_from(seeds))
    return distance_from(seeds)
