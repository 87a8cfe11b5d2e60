"""The errors that the solves within one step may leave."""

from typing import NamedTuple

from numpy.typing import NDArray


class InnerTolerance(NamedTuple):
    """A bound for each field, which is zero if the field has no size yet.

    Attributes
    ----------
    allowed
        The error that the whole step may make. Outer iterations stop by it.
    unseen
        The part of that for errors which the step's estimate misses. Newton's method and Krylov
        solves stop by it.
    imbalance
        The error in the total of the stored quantity H. It may be infinite.
    """

    allowed: NDArray
    unseen: NDArray
    imbalance: NDArray
