"""Look-ups on whole arrays of node and element numbers."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class Numbering:
    """The positions of a file's own numbers, which may have gaps and come in any order."""

    def __init__(self, numbers: NDArray) -> None:
        numbers = np.asarray(numbers, dtype=np.int64)
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._gapless = bool((np.diff(self._sorted) == 1).all())

    def positions(self, numbers: NDArray) -> NDArray:
        """Where each number stands, or -1 if it is unknown."""
        numbers = np.asarray(numbers, dtype=np.int64)
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        ranks = numbers - self._sorted[0] if self._gapless else self._sorted.searchsorted(numbers)
        ranks = ranks.clip(0, len(self._sorted) - 1)
        return np.where(self._sorted[ranks] == numbers, self._order[ranks], -1)

    def between(self, first: int, last: int) -> NDArray:
        """The known numbers in a closed range."""
        return self._sorted[self._sorted.searchsorted(first) : self._sorted.searchsorted(last + 1)]


def set_keys(rows: NDArray) -> NDArray:
    """One integer per row, equal for the rows that hold the same non-negative numbers."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def first_occurrences(rows: NDArray) -> tuple[NDArray, NDArray]:
    """The rows to keep, and for every row the place of its twin among them.

    MSH 2.2 and XDMF repeat an element for each group that it is in.
    """
    _, first, inverse = np.unique(set_keys(rows), return_index=True, return_inverse=True)
    is_first = np.zeros(len(rows), dtype=bool)
    is_first[first] = True
    return np.flatnonzero(is_first), (is_first.cumsum() - 1)[first[inverse]]


def has_repeats(rows: NDArray) -> NDArray:
    """Whether each row holds a number twice."""
    return (np.diff(np.sort(rows), axis=-1) == 0).any(axis=-1)


def ranges(starts: NDArray, counts: NDArray) -> NDArray:
    """The runs of consecutive integers with these starts and lengths, one after another."""
    return np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())


def split_by(values: NDArray, items: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each distinct value in rising order, with the items that have it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(map(int, distinct), np.split(items[order], starts[1:]), strict=False)


def joined(arrays: Iterable[NDArray]) -> NDArray:
    """The concatenation of any number of index arrays, including none."""
    return np.concatenate([np.empty(0, dtype=np.int64), *arrays])


def distinct_indices(indices: NDArray) -> NDArray:
    """The non-negative entries, each once and in rising order."""
    ordered = np.sort(indices[indices >= 0])
    return ordered[np.diff(ordered, prepend=-1) > 0]


def components(size: int, links: NDArray) -> tuple[int, NDArray]:
    """The number of connected parts that the linked pairs form, and the part of each index."""
    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)
