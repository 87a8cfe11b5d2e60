"""Functions of time over one step, and the projection between two grids of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class TimeGrid:
    """The piecewise linear functions of time on one step, with knots at a scheme's nodes.

    The step has `substeps` equal substeps, and `nodes` are fractions of a substep. A function is
    given by a row of values for the start, followed by a row for each node of each substep. If
    there is a node at 0, the function may jump at the start of each substep. Otherwise it is
    continuous.
    """

    nodes: tuple[float, ...]
    substeps: int

    @property
    def rows(self) -> int:
        """The number of rows after the one for the start."""
        return len(self.nodes) * self.substeps

    @property
    def times(self) -> NDArray:
        """The times of the rows after the start, as fractions of the step."""
        return (np.arange(self.substeps)[:, None] + self.nodes).ravel() / self.substeps

    @cached_property
    def knots(self) -> NDArray:
        """The knots of one substep, as fractions of it. The first is always 0."""
        return np.array(self.nodes if self.nodes[0] == 0 else (0.0, *self.nodes))

    def span(self, substep: int) -> slice:
        """Return the rows that belong to the knots of one substep."""
        end = 1 + (substep + 1) * len(self.nodes)
        return slice(end - len(self.knots), end)

    def basis(self, times: NDArray) -> NDArray:
        """Return the weight of each row in the value at each of `times`."""
        substep, inside = np.divmod(times * self.substeps, 1)
        hats = [np.interp(inside, self.knots, unit) for unit in np.eye(len(self.knots))]
        weights = np.zeros((len(times), 1 + self.rows))
        for index in range(self.substeps):
            weights[substep == index, self.span(index)] = np.transpose(hats)[substep == index]
        return weights


def projection(source: TimeGrid, target: TimeGrid) -> tuple[NDArray, NDArray]:
    """Return the L2 projection from one grid to another, with the target's start value fixed.

    The target's rows after the start are the first matrix times the source's rows, plus the second
    matrix (one column) times the target's start value.
    """
    edges = np.unique(np.concatenate([[0.0], source.times, target.times]).round(13))
    gauss = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
    times = (edges[:-1, None] + np.diff(edges)[:, None] * gauss).ravel()
    given, sought = source.basis(times), target.basis(times)
    tests = sought[:, 1:].T * np.repeat(np.diff(edges), 2)
    solution = np.linalg.solve(tests @ sought[:, 1:], tests @ np.hstack([given, -sought[:, :1]]))
    return solution[:, :-1], solution[:, -1:]
