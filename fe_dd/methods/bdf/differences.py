"""The recent past of a vector, as its backward differences at an even spacing."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

HIGHEST_ORDER = 5
HARMONIC = np.append(0, np.cumsum(1 / np.arange(1, HIGHEST_ORDER + 1)))


class Differences:
    """Row j is the difference of order j. Up to `order` they make a polynomial, and the next two
    tell the error of that and of a higher order.
    """

    def __init__(self, length: int) -> None:
        self.rows = np.zeros((HIGHEST_ORDER + 3, length))

    def start(self, first: NDArray, second: NDArray, third: NDArray) -> None:
        self.rows[:3] = third, third - second, (third - second) - (second - first)
        self.rows[3:5] = 0

    def predict(self, order: int) -> tuple[NDArray, NDArray]:
        """The next value, and by how much the formula's known terms lie behind it."""
        weights = np.array([np.ones(order), HARMONIC[1 : order + 1] / HARMONIC[order]])
        change, lead = weights @ self.rows[1 : order + 1]
        change += self.rows[0]
        return change, lead

    def append(self, order: int, value: NDArray, correction: NDArray) -> None:
        """Take the next value, and its distance from the prediction."""
        rows = self.rows
        np.subtract(correction, rows[order + 1], out=rows[order + 2])
        rows[order + 1] = correction
        for j in range(order, 0, -1):
            rows[j] += rows[j + 1]
        rows[0] = value

    def at(self, order: int, steps: float) -> NDArray:
        """The polynomial, so many steps after the last value."""
        return _newton_basis(order, np.array([steps]))[0] @ self.rows[: order + 1]

    def respace(self, order: int, growth: float) -> None:
        """The differences of the same polynomial at another spacing."""
        change = np.triu(differencing(order) @ _newton_basis(order, -growth * np.arange(order + 1)))
        self.rows[1 : order + 1] = change[1:, 1:] @ self.rows[1 : order + 1]


def differencing(order: int) -> NDArray:
    """The matrix from values, the newest first, to their differences. It is its own inverse."""
    numbers = np.arange(order + 1)
    return (-1.0) ** numbers * comb(numbers[:, None], numbers)


def _newton_basis(order: int, steps: NDArray) -> NDArray:
    factors = (steps[:, None] + np.arange(order)) / np.arange(1, order + 1)
    return np.column_stack([np.ones(len(steps)), np.cumprod(factors, axis=1)])
