"""Describes BDF steps as operations for the tape, which stores past values and not differences."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fe_dd.adjoint.operations import Resample, Solve, TapeEntry
from fe_dd.methods.bdf.differences import HARMONIC, Differences, differencing


def step(
    order: int, t: float, dt: float, growth: float, values: Sequence[NDArray]
) -> list[TapeEntry]:
    """Return the operations of a step that is `growth` times as long as the last.

    `values` has its u, and its H if there is one.
    """
    past = _of_unit_values(order)
    guess, lead = past.predict(order)
    solve = Solve(t, dt / HARMONIC[order], 1.0, t + dt, guess - lead, guess, len(values) > 1)
    respacing = differencing(order) @ past.respaced(order, growth).rows[: order + 1]
    entries = [TapeEntry(Resample(t + dt / 2, respacing))] if growth != 1 else []
    error = np.append(1, -guess) / (order + 1)
    return [*entries, TapeEntry(solve, values, keeps=order + 2, error=error)]


def first_steps(
    times: Sequence[float], dt: float, states: list[list[NDArray]], multipliers: NDArray | None
) -> list[TapeEntry]:
    """Return the operations of the three backward Euler steps that start the method.

    A last operation sets the past values of the unknowns of index 2 to their newest value.
    """
    done = [
        TapeEntry(Solve(t, dt, end=end, keeps_stored=len(values) > 1), values, keeps=3)
        for t, end, values in zip(times, times[1:], states, strict=False)
    ]
    done[-1] = done[-1]._replace(error=1.5 * differencing(2)[2])
    if multipliers is not None:
        done.append(TapeEntry(Resample(times[-1] - dt / 2, np.eye(3)[[0, 0, 0]], multipliers)))
    return done


def weights(order: int, end: float, dt: float, t: float) -> NDArray:
    """Return the weight of each past value in the interpolant at t, for a step to `end`."""
    return _of_unit_values(order).at(order, (t - end) / dt)


def _of_unit_values(order: int) -> Differences:
    """Return the differences of past values that are unit vectors.

    A linear function of these differences gives the weight of each past value in that function.
    """
    return Differences(differencing(order))
