"""A system restricted to overlapping blocks, each with its own copy of the unknowns."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fe_dd.discrete.caching import Cached, Derived
from fe_dd.discrete.data import MappedLoad, Rule, Source
from fe_dd.discrete.system import System
from fe_dd.discrete.time_grids import Traces
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.sparse import as_indices, fetch, from_rows, local_rows
from fe_dd.problem import Terms


class Subsystem:
    """Makes a `System` on stacked vectors, on which any unsplit scheme can run.

    Parameters
    ----------
    blocks
        Each block's unknowns, and around them all that they are coupled to.
    solved
        The mask of the stacked entries that are solved for. The others are prescribed.
    listening
        The mask of further entries that get a trace, for `transmission`.
    colours
        A colour for each block, such that blocks of one colour share no unknown.
    transmission
        A matrix C on stacked vectors. It adds C (trace - u) to the left side of the equations.

    Attributes
    ----------
    receivers
        The stacked entries that `traces` has values for.
    """

    def __init__(
        self,
        whole: System,
        blocks: Blocks,
        solved: NDArray,
        colours: NDArray,
        listening: NDArray | None = None,
        transmission: Cached[PETSc.Mat] | None = None,
    ) -> None:
        self.whole, self.blocks, self.transmission = whole, blocks, transmission
        self._colours = colours[blocks.numbers]
        self._palette = np.unique(colours[: len(blocks.sizes)][blocks.sizes > 0])
        is_free = fetch(whole.free, blocks.dofs, whole.comm)
        self._is_solved = solved & is_free
        self.receivers = np.flatnonzero(
            is_free & (~solved if listening is None else ~solved | listening)
        )
        self.traces = Traces(np.array([0.0, 1.0]), np.zeros((2, len(self.receivers))))
        self._mass = Derived([whole.mass], blocks.diagonal_of)
        self._boundary = _Boundary(self, ~is_free, ~self._is_solved)
        self.system = self.restricted(whole, transmission)

    def restricted(self, whole: System, transmission: Cached[PETSc.Mat] | None) -> System:
        def with_terms(terms: Terms) -> System:
            # Of the parts of an operator, the one with the derivatives is the one that transmits.
            return self.restricted(
                whole.with_terms(terms), None if terms.is_pointwise else transmission
            )

        operator = Derived([whole.operator], self.blocks.diagonal_of)
        if transmission:
            operator = Derived([operator, transmission], lambda a, c: a - c)
        return whole.replaced(
            mass=self._mass,
            operator=operator,
            load=_Load(self, whole, transmission),
            nonlinear=whole.nonlinear and _Nonlinear(self, whole, transmission),
            boundary=self._boundary,
            block_of=np.where(self._is_solved, self.blocks.numbers, -1),
            zeros=self.blocks.zeros,
            is_whole=False,
            with_terms=with_terms,
            on_mesh=self._on_mesh,
        )

    def _on_mesh(self, change: Callable[[PETSc.Vec, bool], None], u: PETSc.Vec) -> None:
        for layer in self.layers:
            whole = self.whole.zeros()
            with self.whole.problem.u.dat.vec_ro as usual:
                usual.copy(whole)
            layer.write(u, whole)
            change(whole, self.traces.has_data)
            layer.read(whole, u)

    @cached_property
    def layers(self) -> list["Layer"]:
        return [Layer(self, self._colours == colour) for colour in self._palette]


class Layer:
    """Some stacked entries, no two for one unknown, so that they fit into a global vector."""

    def __init__(self, owner: Subsystem, mask: NDArray) -> None:
        self.mask, stacked, comm = mask, owner.blocks.zeros(), owner.whole.comm
        ends = (owner.blocks.dofs[mask], np.flatnonzero(mask) + stacked.getOwnershipRange()[0])
        source, target = (PETSc.IS().createGeneral(as_indices(end), comm=comm) for end in ends)
        self._scatter = PETSc.Scatter().create(owner.whole.zeros(), source, stacked, target)

    def read(self, whole: PETSc.Vec, stacked: PETSc.Vec, add: bool = False) -> None:
        self._scatter.scatter(whole, stacked, addv=add)

    def write(self, stacked: PETSc.Vec, whole: PETSc.Vec) -> None:
        self._scatter.scatter(stacked, whole, mode=PETSc.ScatterMode.REVERSE)


class _Boundary:
    def __init__(self, owner: Subsystem, is_dirichlet: NDArray, is_prescribed: NDArray) -> None:
        self._owner, whole = owner, owner.whole
        self.dofs = np.flatnonzero(is_prescribed)
        self._dirichlet = np.flatnonzero(is_dirichlet[self.dofs])
        self._traced = np.flatnonzero(~is_dirichlet[self.dofs])
        self._columns = np.searchsorted(owner.receivers, self.dofs[self._traced])
        count = len(whole.boundary.dofs)
        position = np.cumsum(~whole.free) - 1 + (whole.comm.exscan(count) or 0)
        wanted = fetch(position, owner.blocks.dofs[is_dirichlet], whole.comm)
        self._is_used = whole.comm.allreduce(len(wanted)) > 0
        self._all = PETSc.Vec().createMPI((count, None), comm=whole.comm)
        self._mine = PETSc.Vec().createMPI((len(wanted), None), comm=whole.comm)
        indices = PETSc.IS().createGeneral(as_indices(wanted), comm=whole.comm)
        self._scatter = PETSc.Scatter().create(self._all, indices, self._mine, None)

    def values(self, t: float) -> NDArray:
        values, traces = np.zeros(len(self.dofs)), self._owner.traces
        values[self._traced] = traces.at(t)[self._columns]
        if self._is_used and traces.has_data:
            self._all.array[:] = self._owner.whole.boundary.values(t)
            self._scatter.scatter(self._all, self._mine)
            values[self._dirichlet] = self._mine.array_r
        return values


class _Load(Source):
    def __init__(
        self, owner: Subsystem, whole: System, transmission: Cached[PETSc.Mat] | None
    ) -> None:
        self._owner, self._transmission, self._traced = owner, transmission, owner.blocks.zeros()
        self._load = MappedLoad(whole.load, owner.blocks.restrict, owner.blocks.zeros)

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        owner = self._owner
        if owner.traces.has_data:
            yield from self._load.terms(rule)
        for weight, t in rule if self._transmission else ():
            if weight and self._transmission:
                self._traced.array[owner.receivers] = owner.traces.at(t)
                yield -weight, self._transmission.at(t) @ self._traced


class _Nonlinear:
    """Firedrake assembles on the whole mesh, so blocks that overlap take turns."""

    def __init__(
        self, owner: Subsystem, whole: System, transmission: Cached[PETSc.Mat] | None
    ) -> None:
        assert whole.nonlinear
        self._owner, self._whole, self._transmission = owner, whole.nonlinear, transmission
        self._state, self._values = whole.zeros(), whole.zeros()
        with whole.problem.u.dat.vec_ro as u:
            u.copy(self._state)
        self._anchor = owner.blocks.zeros()
        owner.blocks.restrict(self._state, self._anchor)
        self._inputs, self._anchors = whole.assembler.inputs, 0
        self.jacobian = _Jacobian(self)

    def add_to(self, out: PETSc.Vec, scale: float, u: PETSc.Vec, t: float) -> None:
        for layer in self._owner.layers:
            layer.write(u, self._state)
            self._values.set(0)
            self._whole.add_to(self._values, scale, self._state, t)
            layer.read(self._values, out, add=True)

    def linearise(self, u: PETSc.Vec) -> None:
        u.copy(self._anchor)
        self._anchors += 1

    def stamp(self, t: float) -> tuple[int, int, float]:
        return self._anchors, self._inputs.edits, t * self._whole.jacobian.depends_on_time

    def assemble(self, t: float) -> PETSc.Mat:
        blocks = self._owner.blocks
        total = csr_array((len(blocks.dofs), blocks.sizes.sum()))
        for layer in self._owner.layers:
            layer.write(self._anchor, self._state)
            self._whole.linearise(self._state)
            rows = local_rows(blocks.diagonal_of(self._whole.jacobian.at(t)))
            rows.data[~np.repeat(layer.mask, np.diff(rows.indptr))] = 0
            total = total + rows
        matrix = from_rows(total, blocks.comm, len(blocks.dofs))
        return matrix - self._transmission.at(t) if self._transmission else matrix


class _Jacobian(Cached[PETSc.Mat]):
    def __init__(self, source: _Nonlinear) -> None:
        self._source, self.version = source, 0
        self.depends_on_time = source.stamp(1.0) != source.stamp(0.0)
        self._seen: tuple[int, int, float] | None = None

    def at(self, t: float) -> PETSc.Mat:
        if self._seen != self._source.stamp(t):
            self._value, self._seen = self._source.assemble(t), self._source.stamp(t)
            self.version += 1
        return self._value
