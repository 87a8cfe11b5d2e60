"""A system restricted to overlapping blocks, each with its own copy of the unknowns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.classes import Form

from fe_dd.discrete.assembly.caching import Cached, Derived
from fe_dd.discrete.assembly.local_assembly import LocalAssembler
from fe_dd.discrete.data.loads import Load, MappedLoad, PartedLoad, Source, Sources
from fe_dd.discrete.data.products import Rule
from fe_dd.discrete.subdomains.time_grids import Traces
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.nonlinear import MeshTerm, Sum, Term
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.parallel import anywhere
from fe_dd.linalg.sparse import (
    as_indices,
    combination,
    fetch,
    fetch_from,
    from_rows,
    kept,
    local_rows,
    row_numbers,
)
from fe_dd.problem.residual import Residual
from fe_dd.problem.symbolic import is_plain


class Stack:
    """Overlapping blocks of a whole system, side by side in one vector.

    Parameters
    ----------
    blocks
        The unknowns that each block solves for, and all unknowns that those are coupled to.
    solved
        The mask of the stacked entries that are solved for. The others are prescribed.
    colours
        A colour for each block, such that blocks of one colour share no unknown.
    robin
        The mask of the solved entries that also receive a trace, for a Robin condition.

    Attributes
    ----------
    traces
        The values that the blocks receive from outside.
    receivers
        The stacked entries that `traces` has values for.
    """

    def __init__(
        self, whole: System, blocks: Blocks, solved: NDArray, colours: NDArray, robin: NDArray
    ) -> None:
        self.whole, self.blocks, self._colours = whole, blocks, colours
        is_free = fetch(whole.free, blocks.dofs, whole.comm)
        self._block_of = np.where(solved & is_free, blocks.numbers, -1)
        self.receivers = np.flatnonzero(is_free & (~solved | robin))
        self.is_on_one_mesh = len(whole.problem.meshes) == 1
        self.traces = Traces(len(self.receivers))
        self.assembler = LocalAssembler(whole.kernels, blocks, self._block_of >= 0)
        self._mass = self._matrix(whole.mass, whole.terms.mass)
        self._boundary = _Boundary(self, ~is_free, self._block_of < 0)

    def system(self, whole: System, transmission: Cached[PETSc.Mat] | None) -> "Subsystem":
        """Restrict the whole system, or a summand of it, to the blocks.

        A transmission matrix C adds C (u - trace) to R.
        """
        operator = self._matrix(whole.operator, whole.terms.operator)
        if transmission:
            operator = Derived([operator, transmission], lambda a, c: a - c)
        shared = whole.storage_pattern is whole.mass
        terms = whole.stored, whole.capacity, whole.nonlinear
        stored, capacity, nonlinear = (term and self._local(term) for term in terms)
        return Subsystem(
            assembler=whole.assembler,
            options=whole.options,
            terms=whole.terms,
            norm=self.blocks.norm,
            mass=self._mass,
            stored=_Affine(self, stored) if stored and whole.is_linear else stored,
            capacity=capacity,
            storage_pattern=self._mass if shared else self._stacked(whole.storage_pattern),
            operator=operator,
            nonlinear=nonlinear,
            load=_Load(self, whole, transmission),
            boundary=self._boundary,
            jumps=whole.jumps,
            block_of=self._block_of,
            null_vectors=np.zeros((0, len(self._block_of))),
            has_summands=whole.has_summands,
            stack=self,
            transmission=transmission,
        )

    @cached_property
    def colours(self) -> list["Selection"]:
        """The stacked entries of each colour."""
        used = np.unique(self._colours[: len(self.blocks.sizes)][self.blocks.sizes > 0])
        return [Selection(self, self._colours[self.blocks.numbers] == colour) for colour in used]

    def _local(self, term: Term) -> Term:
        if isinstance(term, Sum):
            return Sum(*map(self._local, term.terms))
        if isinstance(term, MeshTerm) and self.is_on_one_mesh:
            return term.on(self.assembler)
        return _ByColours(self, term)

    def _matrix(self, matrix: Cached[PETSc.Mat], form: Form) -> Cached[PETSc.Mat]:
        is_local = matrix.depends_on_time and is_plain(form) and self.is_on_one_mesh
        is_local &= not self.whole.couplings
        return self.assembler.matrix(form) if is_local else self._stacked(matrix)

    def _stacked(self, matrix: Cached[PETSc.Mat]) -> Cached[PETSc.Mat]:
        return Derived([matrix], self.blocks.diagonal_of)

    def background(self) -> PETSc.Vec:
        """Return a copy of the user's u, to fill a global vector outside the blocks.

        Zeros would not do, because the form may be undefined at zero.
        """
        with self.whole.problem.values() as u:
            return u.copy(self.whole.zeros())


@dataclass(frozen=True, eq=False, kw_only=True)
class Subsystem(System):
    """The equations on a `Stack`. Any unsplit scheme can step them."""

    stack: Stack
    transmission: Cached[PETSc.Mat] | None

    @property
    def whole(self) -> System:
        return self.stack.whole

    def summand(self, form: Residual) -> "Subsystem":
        part = self.whole.summand(form)
        # Only a summand with spatial derivatives gets the transmission condition.
        return self.stack.system(part, None if part.terms.is_pointwise else self.transmission)

    def on_mesh(self, change: Callable[[PETSc.Vec, bool], None], u: PETSc.Vec) -> None:
        for colour in self.stack.colours:
            colour.write(u, whole := self.stack.background())
            change(whole, self.stack.traces.has_data)
            colour.read(whole, u)


class Selection:
    """Stacked entries that belong to distinct unknowns, and so fit into one global vector."""

    def __init__(self, stack: Stack, mask: NDArray) -> None:
        self.mask, stacked, comm = mask, stack.blocks.zeros(), stack.whole.comm
        ends = (stack.blocks.dofs[mask], np.flatnonzero(mask) + stacked.getOwnershipRange()[0])
        source, target = (PETSc.IS().createGeneral(as_indices(end), comm=comm) for end in ends)
        self._scatter = PETSc.Scatter().create(stack.whole.zeros(), source, stacked, target)

    def read(self, whole: PETSc.Vec, stacked: PETSc.Vec, add: bool = False) -> None:
        """Copy or add the selected entries from a global vector to a stacked one."""
        self._scatter.scatter(whole, stacked, addv=add)

    def write(self, stacked: PETSc.Vec, whole: PETSc.Vec) -> None:
        """Copy the selected entries from a stacked vector to a global one."""
        self._scatter.scatter(stacked, whole, mode=PETSc.ScatterMode.REVERSE)


class _Boundary:
    """The prescribed values of a stack: the problem's Dirichlet values, and the traces."""

    def __init__(self, stack: Stack, is_dirichlet: NDArray, is_prescribed: NDArray) -> None:
        self._traces, self._given, whole = stack.traces, stack.whole.boundary, stack.whole
        self.dofs = np.flatnonzero(is_prescribed)
        self._dirichlet = np.flatnonzero(is_dirichlet[self.dofs])
        self._traced = np.flatnonzero(~is_dirichlet[self.dofs])
        self._columns = np.searchsorted(stack.receivers, self.dofs[self._traced])
        count = len(whole.boundary.dofs)
        self._is_used = anywhere(whole.comm, is_dirichlet.any())
        if not self._is_used:
            return
        first = whole.comm.exscan(count) or 0
        wanted = fetch_from(
            lambda dofs: first + np.searchsorted(whole.boundary.dofs, dofs),
            len(whole.free),
            stack.blocks.dofs[is_dirichlet],
            whole.comm,
        )
        self._all = PETSc.Vec().createMPI((count, None), comm=whole.comm)
        self._mine = PETSc.Vec().createMPI((len(wanted), None), comm=whole.comm)
        indices = PETSc.IS().createGeneral(as_indices(wanted), comm=whole.comm)
        self._scatter = PETSc.Scatter().create(self._all, indices, self._mine, None)

    def values(self, t: float) -> NDArray:
        values = np.zeros(len(self.dofs))
        values[self._traced] = self._traces.at(t)[self._columns]
        if self._is_used and self._traces.has_data:
            self._all.array[:] = self._given.values(t)
            self._scatter.scatter(self._all, self._mine)
            values[self._dirichlet] = self._mine.array_r
        return values


class _Load(PartedLoad):
    """The load of a stack: the problem's load on the blocks, and the data of Robin conditions."""

    def __init__(self, stack: Stack, whole: System, transmission: Cached[PETSc.Mat] | None) -> None:
        self._stack, self._transmission, self._traced = stack, transmission, stack.blocks.zeros()
        load = whole.load
        assert isinstance(load, Load)
        separable = MappedLoad(load.separable, stack.blocks.restrict, stack.blocks.zeros)
        moving: Source = MappedLoad(load.moving, stack.blocks.restrict, stack.blocks.zeros)
        if stack.is_on_one_mesh:
            moving = Sources(load.moving_on(stack.assembler))
        super().__init__(separable, moving)

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        stack = self._stack
        if stack.traces.has_data:
            yield from super().terms(rule)
        for weight, t in rule:
            if weight and self._transmission:
                self._traced.array[stack.receivers] = stack.traces.at(t)
                yield -weight, self._transmission.at(t) @ self._traced


class _ByColours:
    """A term that is evaluated on the whole mesh, once for each colour of blocks."""

    def __init__(self, stack: Stack, term: Term) -> None:
        self._stack, self._term, self._values = stack, term, stack.whole.zeros()

    def add_to(self, out: PETSc.Vec, scale: float, t: float, *states: PETSc.Vec) -> None:
        for colour in self._stack.colours:
            self._values.set(0)
            self._term.add_to(self._values, scale, t, *self._on_mesh(colour, states))
            colour.read(self._values, out, add=True)

    def jacobian(self, t: float, *states: PETSc.Vec, of: int = 0) -> PETSc.Mat:
        terms = []
        for colour in self._stack.colours:
            whole = self._term.jacobian(t, *self._on_mesh(colour, states), of=of)
            stacked = self._stack.blocks.diagonal_of(whole)
            rows = local_rows(stacked)
            rows = kept(rows, colour.mask[row_numbers(rows)])
            terms.append((1.0, from_rows(rows, self._stack.blocks.comm, rows.shape[0])))
        return combination(*terms)

    def _on_mesh(self, colour: Selection, states: tuple[PETSc.Vec, ...]) -> list[PETSc.Vec]:
        wholes = [self._stack.background() for _ in states]
        for state, whole in zip(states, wholes, strict=True):
            colour.write(state, whole)
        return wholes


class _Affine:
    """An affine term. Its constant part counts as data, which is left out unless `has_data`."""

    def __init__(self, stack: Stack, term: Term) -> None:
        self._traces, self._term, self._zeros = stack.traces, term, stack.blocks.zeros()
        self.jacobian = term.jacobian

    def add_to(self, out: PETSc.Vec, scale: float, t: float, *states: PETSc.Vec) -> None:
        self._term.add_to(out, scale, t, *states)
        if not self._traces.has_data:
            self._term.add_to(out, -scale, t, self._zeros)
