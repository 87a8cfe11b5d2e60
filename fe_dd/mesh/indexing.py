"""Vectorised look-ups on arrays of node and element numbers."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class NumberLookup:
    """Maps a file's own numbers, which may have gaps and come in any order, to their positions."""

    def __init__(self, numbers: NDArray) -> None:
        numbers = np.asarray(numbers, dtype=np.int64)
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._gapless = bool((np.diff(self._sorted) == 1).all())

    def positions(self, numbers: NDArray) -> NDArray:
        """Return the position of each number, or -1 if the number is unknown."""
        numbers = np.asarray(numbers, dtype=np.int64)
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        ranks = numbers - self._sorted[0] if self._gapless else self._sorted.searchsorted(numbers)
        ranks = ranks.clip(0, len(self._sorted) - 1)
        return np.where(self._sorted[ranks] == numbers, self._order[ranks], -1)

    def between(self, first: int, last: int) -> NDArray:
        """Return the known numbers from `first` to `last`, inclusive."""
        return self._sorted[self._sorted.searchsorted(first) : self._sorted.searchsorted(last + 1)]


def set_keys(rows: NDArray) -> NDArray:
    """Return one integer key per row of non-negative numbers.

    Two rows get the same key exactly if they hold the same numbers, in any order.
    """
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]  # renumber to avoid overflow
        keys *= base
        keys += column
    return keys


def first_occurrences(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Return the indices of the distinct rows, and for every row its position among those.

    Rows that hold the same numbers in another order count as equal. MSH 2.2 and XDMF files repeat
    an element for each group that it is in.
    """
    _, first, inverse = np.unique(set_keys(rows), return_index=True, return_inverse=True)
    is_first = np.zeros(len(rows), dtype=bool)
    is_first[first] = True
    return np.flatnonzero(is_first), (is_first.cumsum() - 1)[first[inverse]]


def occurs_once(rows: NDArray) -> NDArray:
    """Return for each row whether no other row holds the same numbers."""
    _, inverse, counts = np.unique(set_keys(rows), return_inverse=True, return_counts=True)
    return counts[inverse] == 1


def has_repeats(rows: NDArray) -> NDArray:
    """Return whether each row holds a number more than once."""
    return (np.diff(np.sort(rows), axis=-1) == 0).any(axis=-1)


def ranges(starts: NDArray, counts: NDArray) -> NDArray:
    """Return the concatenated ranges of integers that have these starts and lengths."""
    return np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())


def split_by(values: NDArray, items: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Yield each distinct value in ascending order, with the items that have that value."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(map(int, distinct), np.split(items[order], starts[1:]), strict=False)


def joined(arrays: Iterable[NDArray]) -> NDArray:
    """Return the concatenation of any number of index arrays, including none."""
    return np.concatenate([np.empty(0, dtype=np.int64), *arrays])


def distinct_indices(indices: NDArray) -> NDArray:
    """Return the distinct non-negative entries in ascending order."""
    ordered = np.sort(indices[indices >= 0])
    return ordered[np.diff(ordered, prepend=-1) > 0]


def components(size: int, links: NDArray) -> tuple[int, NDArray]:
    """Return the number of connected components of a graph, and the component of each vertex.

    The graph has `size` vertices, and each row of `links` is an edge.
    """
    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)
