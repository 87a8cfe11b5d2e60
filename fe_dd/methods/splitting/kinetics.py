"""Solves the ODEs of all nodes at once, each with steps of its own."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from fe_dd.discrete.nonlinear import Held
from fe_dd.discrete.reaction import Reaction
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError, StepError
from fe_dd.linalg.parallel import anywhere, reduced
from fe_dd.methods.protocol import Scheme

_ALL = slice(None)
_CHUNK = 8192  # nodes at a time, so that the temporary arrays stay in cache
_MOST_STEPS, _MOST_PASSES = 20_000, 6
_MOST_SUBSTEPS = 1024


class Kinetics(Scheme):
    """A linear reaction is solved by its exponential, and any other by Rodas3 (Sandu and others).

    Rodas3 is a Rosenbrock method of third order with an error estimate, and it is L-stable.
    Dirichlet nodes react too: the splitting needs to know how they would move.
    """

    def __init__(self, system: System, reaction: Reaction, tolerance: float) -> None:
        self._system, self._reaction, self._tolerance = system, reaction, tolerance
        self._flow: tuple[float, int, NDArray, NDArray] | None = None
        reaction.freeze(system.start, system.start)
        if anywhere(system.comm, (reaction.mass <= 0).any()):
            raise FeDDError(
                "A reaction is solved node by node only if Dt(u) has a positive factor everywhere. "
                "Pass part_scheme=Theta(1.0), or use Theta without splitting."
            )

    def step(self, u: PETSc.Vec, t: float, dt: float) -> None:
        reaction, stored, middle = self._reaction, self._system.stored, t + dt / 2
        if (
            reaction.freeze(middle, stored.t if isinstance(stored, Held) else middle)
            or reaction.has_clock
        ):
            self._flow = None

        def react(vector: PETSc.Vec, has_data: bool) -> None:
            values = vector.array_r[reaction.index]
            if self._system.nonlinear:
                self._integrate(values, t, dt)
            else:
                values = self._exponential(values, t, dt, has_data)
            vector.array[reaction.index] = values

        with self._system.phases("reaction"):
            self._system.on_mesh(react, u)

    def change_dt(self, dt: float) -> bool:
        return True

    def _exponential(self, values: NDArray, t: float, dt: float, has_data: bool) -> NDArray:
        if not self._flow or self._flow[:2] != (dt, self._system.edits):
            count, substeps, flow = len(values), 1, self._flow_in(1, values.shape, t, dt)
            while self._reaction.has_clock and substeps < _MOST_SUBSTEPS:
                substeps *= 2
                coarse, flow = flow, self._flow_in(substeps, values.shape, t, dt)
                allowed = (
                    3
                    * self._tolerance
                    * reduced(self._system.comm, abs(flow).max(axis=0, initial=0), MPI.MAX)
                )
                if not anywhere(self._system.comm, (abs(flow - coarse) > allowed).any()):
                    break
            flow = flow.transpose(1, 2, 0).copy()
            self._flow = dt, self._system.edits, flow[:, :count], flow[:, count]
        *_, matrix, source = self._flow
        return np.einsum("ijn,jn->in", matrix, values) + has_data * source

    def _flow_in(self, substeps: int, shape: tuple[int, ...], t: float, dt: float) -> NDArray:
        """For each node, the matrix of the step with the source as a last column.

        A substep has the rates of its middle. Unlike Rodas3, this is linear in u, as GMRES needs.
        """
        (count, nodes), zero = shape, np.zeros(shape)
        rates, flow = np.zeros((nodes, count + 1, count + 1)), np.eye(count + 1)
        for middle in t + dt * (np.arange(substeps) + 0.5) / substeps:
            rates[:, :count, :count] = self._reaction.jacobian(zero, middle, _ALL).transpose(
                2, 0, 1
            )
            rates[:, :count, count] = self._reaction.rates(zero, middle, _ALL).T
            flow = _expm(dt / substeps * rates) @ flow
        return flow[:, :count]

    def _integrate(self, values: NDArray, t: float, dt: float) -> None:
        """The error is relative to each value, down to a thousandth of its species' largest.

        A species that is absent has no size yet, so a first pass leaves it uncontrolled.
        """
        comm, start = self._system.comm, values.copy()
        present = reduced(comm, abs(values).max(axis=1, initial=0), MPI.MAX)
        sizes = np.where(present > 0, present, np.inf)
        for _ in range(_MOST_PASSES if np.isfinite(present).all() else 0):
            values[:] = start
            for first in range(0, values.shape[1], _CHUNK):
                chunk = slice(first, first + _CHUNK)
                with np.errstate(all="ignore"):
                    self._integrate_chunk(values[:, chunk], chunk, t, dt, sizes[:, None])
            if anywhere(comm, np.isnan(values).any()):
                raise StepError("the reaction blows up or has no value at some nodes.")
            if present.all():
                return
            reached = np.maximum(
                present, reduced(comm, abs(values).max(axis=1, initial=0), MPI.MAX)
            )
            if all((sizes <= 10 * reached) | (reached == 0)):
                return
            sizes = np.where(reached > 0, reached, np.inf)

    def _integrate_chunk(
        self, values: NDArray, chunk: slice, t: float, dt: float, sizes: NDArray
    ) -> None:
        left, length = np.full((2, values.shape[1]), dt)
        active: NDArray = np.arange(values.shape[1])
        u = values
        for attempt in range(_MOST_STEPS):
            h = np.minimum(length, left)
            new, error = self._rodas3(
                u, t + dt - left, h, chunk.start + active if attempt else chunk
            )
            allowed = self._tolerance * (1e-3 * sizes + np.maximum(abs(u), abs(new)))
            excess = np.nan_to_num((abs(error) / allowed).max(axis=0), nan=np.inf, posinf=np.inf)
            u, left = np.where(excess <= 1, new, u), np.where(excess <= 1, left - h, left)
            if not left.any():
                values[:, active] = u
                return
            length = h * np.clip(0.8 / np.cbrt(excess), 0.1, 6)
            values[:, active], going = u, left > 0
            u, left, length, active = u[:, going], left[going], length[going], active[going]
            if length.min() < 1e-14 * dt:
                break
        values[:, active] = np.nan

    def _rodas3(
        self, u: NDArray, t: NDArray, h: NDArray, nodes: NDArray | slice
    ) -> tuple[NDArray, NDArray]:
        reaction = self._reaction
        jacobian = reaction.jacobian(u, t, nodes)
        inverse = _inverse(np.eye(len(u))[:, :, None] * (2 / h) - jacobian)

        def solve(rhs: NDArray) -> NDArray:
            return np.einsum("ijn,jn->in", inverse, rhs)

        rate = first = second = reaction.rates(u, t, nodes)
        if reaction.has_clock:
            drift = (reaction.rates(u, t + 1e-4 * h, nodes) - rate) / 1e-4
            first, second = rate + drift / 2, rate + 1.5 * drift
        k1 = solve(first)
        k2 = solve(second + 4 * k1 / h)
        u, gap = u + 2 * k1, k1 - k2
        k3 = solve(reaction.rates(u, t + h, nodes) + gap / h)
        u = u + k3
        k4 = solve(reaction.rates(u, t + h, nodes) + (gap - 8 / 3 * k3) / h)
        # The estimate is blind to a step over a pole: Rodas3 is exact for u' = u^2.
        skips_growth = h * np.einsum("iin->in", jacobian) > 1
        return u + k4, np.where(skips_growth, np.inf, k4)


def _inverse(matrices: NDArray) -> NDArray:
    """Of matrices that are stacked along the last axis. A singular one gives no finite result."""
    if len(matrices) == 1:
        return 1 / matrices
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    try:
        return np.linalg.inv(matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


def _expm(matrices: NDArray) -> NDArray:
    """By scaling and squaring. SciPy's takes a stack of matrices one at a time."""
    size = np.nan_to_num(abs(matrices[:, :, :-1]).sum(axis=2).max(initial=0), posinf=0)
    squarings = int(np.ceil(np.log2(max(size, 0.25) / 0.25)))
    small, identity = matrices / 2**squarings, np.eye(matrices.shape[1])
    # Without the identity, slow rates survive beside fast ones.
    excess = np.zeros_like(matrices)
    for order in range(12, 0, -1):
        excess = small @ (identity + excess) / order
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return identity + excess
