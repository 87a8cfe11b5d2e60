"""Assembles forms on the cells and facets around some unknowns, and nowhere else."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array
from ufl.classes import Form

from fe_dd._internals.element_kernels import ElementKernel, Entities, element_kernels
from fe_dd.discrete.assembly.assembler import Assembler
from fe_dd.discrete.assembly.incidence import Cover, Incidence
from fe_dd.discrete.assembly.unknowns import Numbering
from fe_dd.linalg.blocks import Blocks
from fe_dd.linalg.sparse import from_rows
from fe_dd.problem.measures import EVERYWHERE

Domain = tuple[Any, str]  # the arguments of `Entities`


class Kernels:
    """The kernels and mesh connectivity that the local assemblers of one problem share.

    All calls are collective.
    """

    def __init__(self, whole: Assembler) -> None:
        self.whole = whole
        self._kernels: dict[int, tuple[Form, list[ElementKernel]]] = {}
        self._entities: dict[Hashable, Entities] = {}
        self._incidences: dict[Hashable, Incidence] = {}

    def of(self, form: Form) -> list[ElementKernel]:
        """Return the element kernels of a form, which are compiled on first use."""
        # The key is the id, because comparing two forms takes longer than a local assembly.
        if id(form) not in self._kernels:
            self._kernels[id(form)] = form, [] if form.empty() else element_kernels(form)
        return self._kernels[id(form)][1]

    @property
    def cells(self) -> Entities:
        return self.entities(self._domain("cell"))

    def entities(self, domain: Domain) -> Entities:
        if (name := _name(domain)) not in self._entities:
            self._entities[name] = Entities(*domain)
        return self._entities[name]

    def unknowns(self, domain: Domain, part: int, map_: Any, which: Any) -> NDArray:
        """Return the global unknowns of one part of the space on the entities `which`."""
        return self._numbering(part, self.entities(domain).nodes(map_, which))

    def incidence(self, name: Hashable, unknowns: Callable[[], NDArray]) -> Incidence:
        """Return the incidence cached by `name`, and build it from `unknowns()` on first use."""
        if name not in self._incidences:
            self._incidences[name] = Incidence(self.whole.norm, unknowns())
        return self._incidences[name]

    def rows(self, domain: Domain, part: int, map_: Any) -> Incidence:
        """Return the incidence of a domain's entities and the unknowns of one part of the space."""
        unknowns = partial(self.unknowns, domain, part, map_, slice(None))
        return self.incidence((_name(domain), part), unknowns)

    def everywhere(self, kind: str) -> list[Incidence]:
        """Return, for each part of the space, the incidence of all entities of an integral type."""
        mesh = self.whole.problem.mesh.topology
        maps = [
            one.topological.entity_node_map(mesh, kind, EVERYWHERE, None)
            for one in self.whole.space
        ]
        return [self.rows(self._domain(kind), part, map_) for part, map_ in enumerate(maps)]

    def _domain(self, kind: str) -> Domain:
        return self.whole.problem.mesh.measure_set(kind, EVERYWHERE), kind

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self.whole.space)


class LocalAssembler(Assembler):
    """Assembles stacked vectors and matrices. Only the rows in the mask `solved` are complete.

    The assembler runs Firedrake's own kernels. Each rank keeps a copy of the coefficients on the
    cells that it needs.
    """

    def __init__(self, kernels: Kernels, blocks: Blocks, solved: NDArray) -> None:
        super().__init__(kernels.whole.inputs, blocks.norm, kernels.whole.phases)
        self.kernels, self._blocks, self._solved = kernels, blocks, solved
        self._covers: dict[Incidence, Cover] = {}
        self._states: dict[int, tuple[PETSc.Vec, int]] = {}
        self._values: dict[Hashable, tuple[int, NDArray]] = {}

    def cover(self, incidence: Incidence) -> Cover:
        if incidence not in self._covers:
            self._covers[incidence] = Cover(incidence, self._blocks, self._solved)
        return self._covers[incidence]

    def vector_assembler(self, form: Form) -> Callable[[PETSc.Vec], PETSc.Vec]:
        def assemble(out: PETSc.Vec) -> PETSc.Vec:
            out.set(0)
            for kernel in self.kernels.of(form):
                cover = self.cover(self.kernels.rows(kernel.domain, *kernel.spaces[0]))
                cover.add_to(out, self._tensors(kernel, cover))
            return out

        return assemble

    def matrix_assembler(self, form: Form, is_reused: bool = False) -> Callable[[], PETSc.Mat]:
        def assemble() -> PETSc.Mat:
            total = None
            for kernel in self.kernels.of(form):
                cover = self.cover(self.kernels.rows(kernel.domain, *kernel.spaces[0]))
                columns = self._positions(kernel, cover, *kernel.spaces[1])
                rows = cover.matrix(self._tensors(kernel, cover), columns)
                total = rows if total is None else total + rows
            return self.matrix_of(total)

        return assemble

    def matrix_of(self, rows: csr_array | None) -> PETSc.Mat:
        """Return the stacked matrix with this rank's rows, which are zero if `rows` is None."""
        size = len(self._blocks.dofs)
        rows = csr_array((size, self._blocks.sizes.sum())) if rows is None else rows
        return from_rows(rows, self.norm.comm, size)

    def write(self, u: PETSc.Vec, function: fd.Function) -> None:
        """Make later assemblies read `function` from the stacked vector `u`, without a copy."""
        for part, field in enumerate(function.subfunctions):
            self._states[id(field.dat)] = u, part

    def _tensors(self, kernel: ElementKernel, cover: Cover) -> NDArray:
        return kernel(len(cover), [self._input(kernel, cover, *one) for one in kernel.inputs])

    def _input(self, kernel: ElementKernel, cover: Cover, data: Any, map_: Any) -> NDArray:
        """Return the values of one coefficient of a kernel on each entity of the cover."""
        if id(data) in self._states:
            u, part = self._states[id(data)]
            return self._positions(kernel, cover, part, map_).gather(u)
        name, edits = (cover, id(data)), self.inputs.edits
        if name not in self._values or self._values[name][0] != edits:
            values, nodes = data.data_ro_with_halos, self.kernels.entities(kernel.domain).nodes
            self._values[name] = edits, cover.read(lambda at: values.take(nodes(map_, at), axis=0))
        return self._values[name][1]

    def _positions(self, kernel: ElementKernel, cover: Cover, part: int, map_: Any) -> Any:
        if part == kernel.spaces[0][0]:
            return cover.rows
        return cover.positions_of(part, partial(self.kernels.unknowns, kernel.domain, part, map_))


def _name(domain: Domain) -> Hashable:
    entities, kind = domain
    return id(entities), kind
