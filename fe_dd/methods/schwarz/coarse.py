"""The coarse correction, which preconditions the iteration on the traces."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd.discrete.subdomains.overlap import Overlap
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.norm import Norm
from fe_dd.linalg.parallel import reduced
from fe_dd.linalg.sparse import fetch, from_rows
from fe_dd.methods.schwarz.sweeps import Sweeps, TimeWindow
from fe_dd.solvers.block_solver import BlockSolver
from fe_dd.solvers.fixed_point import Sweep

_TIME_FUNCTIONS = 4  # Legendre polynomials over a window


class CoarseCorrection:
    """Keeps the preconditioner for the last length of a window.

    It is only a preconditioner, so it is kept when the coefficients change.
    """

    def __init__(self, sweeps: Sweeps, grown: Overlap) -> None:
        self._sweeps, self._grown = sweeps, grown
        self._kept: dict[tuple[int, float], _CoarseSolve] = {}

    def preconditioner(self, window: TimeWindow, linear_part: Sweep) -> Sweep:
        if (key := (window.steps, window.dt)) not in self._kept:
            with self._sweeps.system.phases("coarse set-up"):
                self._kept = {key: _CoarseSolve(self._sweeps, self._grown, window, linear_part)}
        return self._kept[key]


class _CoarseSolve:
    """A Galerkin solve of (I - T) y = r in a coarse space of traces.

    T is the linear part of a sweep. The coarse space Z has the traces that are linear in space on
    each subdomain and polynomial in time. The preconditioner is::

        r -> r + T Z (Z^T (I - T) Z)^-1 Z^T r

    Each value that T returns depends on the traces of one subdomain alone. So a single sweep
    applies T to one basis function of every subdomain at once.
    """

    def __init__(
        self, sweeps: Sweeps, grown: Overlap, window: TimeWindow, linear_part: Sweep
    ) -> None:
        system = sweeps.system
        receiver, provider, functions = _basis(sweeps, grown, window.steps)
        fields, kinds = sweeps.fields(window.steps), system.norm.count
        label, labels = receiver * kinds + fields, len(grown.parts) * kinds
        functions, is_null = _orthonormal(functions, label, labels, system.comm)
        # Each basis function has one field, which is measured in units of its own scale.
        functions = np.hstack([functions * (fields == one)[:, None] for one in range(kinds)])
        scales = system.scaling(window.t, window.dt).scales() if kinds > 1 else [1.0]
        self._units = units = np.take(scales, fields)
        count = functions.shape[1]
        images = np.transpose([linear_part(f * units) for f in functions.T])
        images /= units[:, None]

        def matrix(values: NDArray, subdomain: NDArray) -> PETSc.Mat:
            columns = subdomain[:, None] * count + np.arange(count)
            rows = values.ravel(), columns.ravel(), np.arange(len(values) + 1) * count
            return from_rows(csr_array(rows, (len(values), is_null.size)), system.comm)

        self._basis, self._images = matrix(functions, receiver), matrix(images, provider)
        coarse = self._basis.transposeMatMult(self._basis - self._images)
        self._rhs, self._solution = coarse.createVecs()
        # Put 1 on the diagonal for the basis functions that are zero, to keep the matrix regular.
        self._rhs.array[:] = is_null.ravel()[slice(*self._rhs.getOwnershipRange())]
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        coarse.setDiagonal(self._rhs, addv=True)
        zeros = np.zeros(self._rhs.local_size, dtype=int)
        everything = Blocks.numbered(Norm(zeros, 1, system.comm), zeros)
        self._solver = BlockSolver(
            system, everything, coarse, replace(system.options.defaults(), direct=True)
        )
        self._traces = self._basis.createVecLeft()

    def __call__(self, residual: NDArray) -> NDArray:
        """Return the preconditioned residual."""
        self._traces.array[:] = residual / self._units
        self._basis.multTranspose(self._traces, self._rhs)
        self._solver.solve(self._rhs, self._solution)
        self._images.multAdd(self._solution, self._traces, self._traces)
        return self._traces.array_r * self._units


def _basis(sweeps: Sweeps, grown: Overlap, steps: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return each trace value's receiving subdomain, providing subdomain and row of the basis.

    The basis has a column for each product of a polynomial in time and a linear function.
    """
    cells, comm = grown.parts.cells, sweeps.system.comm
    low, high = cells.bounds
    positions = grown.unknowns.mean_over_cells((cells.centres - low) / max(high - low))
    in_time = min(_TIME_FUNCTIONS, steps * max(group.grid.rows for group in sweeps.groups))
    receivers, providers, functions = [], [], []
    for group in sweeps.groups:
        blocks, entries = group.system.stacked, group.system.receivers
        dofs = blocks.dofs[entries]
        linear = np.column_stack([np.ones(len(dofs)), fetch(positions, dofs, comm)])
        times = ((np.arange(steps)[:, None] + group.grid.times) / steps).ravel()
        powers = np.polynomial.legendre.legvander(2 * times - 1, in_time - 1)
        values = np.einsum("ta,rb->trab", powers, linear)
        functions.append(values.reshape(len(times) * len(dofs), np.prod(values.shape[2:])))
        receivers.append(np.tile(blocks.numbers[entries], len(times)))
        providers.append(np.tile(fetch(grown.owner, dofs, comm), len(times)))
    return np.concatenate(receivers), np.concatenate(providers), np.concatenate(functions)


def _orthonormal(
    functions: NDArray, label: NDArray, labels: int, comm: MPI.Comm
) -> tuple[NDArray, NDArray]:
    """Return the functions made orthonormal on each label's rows, and a mask of the dependent ones.

    Dependent functions, such as x on an interface of constant x, become zero.
    """
    gram = np.zeros((labels, functions.shape[1], functions.shape[1]))
    mine = [(number, label == number) for number in np.unique(label)]
    for number, rows in mine:
        gram[number] = functions[rows].T @ functions[rows]
    sizes, vectors = np.linalg.eigh(reduced(comm, gram))
    is_null = sizes <= 1e-10 * sizes[:, -1:]
    vectors *= np.where(is_null, 0, 1 / np.sqrt(np.where(is_null, 1, sizes)))[:, None, :]
    for number, rows in mine:
        functions[rows] = functions[rows] @ vectors[number]
    return functions, is_null
