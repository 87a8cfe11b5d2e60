"""Every use of a private Firedrake, TSFC or Irksome name. Check this file after an upgrade."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import gem
import loopy
import numpy as np
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from firedrake.assemble import ExplicitMatrixAssembler, ParloopBuilder, get_assembler
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pymbolic.primitives import Variable
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from tsfc import loopy as tsfc_loopy
from tsfc.fem import Translator
from ufl.classes import Erf, Expr, Form, MathFunction, all_ufl_classes

# If Irksome was imported before Firedrake, its Dt leaves a gap in this set, and UFL's
# expand_indices fails with an IndexError.
all_ufl_classes.update(Expr._ufl_all_classes_)

# UFL takes a Constant in erf for a literal number and fails, and fe_dd's clock is a Constant.
_usual_erf, Erf.__new__ = (
    Erf.__new__,
    lambda cls, f: MathFunction.__new__(cls) if isinstance(f, fd.Constant) else _usual_erf(cls, f),
)
# The integrals that take cell tags. On an extruded mesh a tag stands for a column of cells.
OVER_COLUMNS = "cell", "exterior_facet_top", "exterior_facet_bottom", "interior_facet_horiz"


def tag_for(mesh: fd.MeshGeometry, kind: str, subset: op2.Subset | None) -> int:
    """Return a tag for a subset of the cells, or for all that an integral of some kind covers.

    The tag is no label of the mesh. It lies beyond 32 bits, so Firedrake fails if it tries to find
    the complement for a plain measure, which it would get wrong.
    """
    known = mesh.topology._subsets
    tag = 2**31 + (subset is not None)
    if kind not in OVER_COLUMNS:
        facets = mesh.exterior_facets if kind.startswith("exterior") else mesh.interior_facets
        facets._subsets.setdefault((tag,), op2.Subset(facets.set, np.arange(facets.set.total_size)))
    elif subset is None:
        known.setdefault(tag, op2.Subset(mesh.cell_set, np.arange(mesh.cell_set.total_size)))
    else:
        while known.setdefault(tag, subset) is not subset:
            tag += 1
    return tag


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """Return the condition's present value as the user wrote it, before interpolation."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    if hasattr(update, "func"):
        return update.func.__self__.operand
    return update.__self__.source


def constrained_part(bc: fd.DirichletBC, function: fd.Function) -> fd.Function:
    """Return the field or the component of a function that a condition applies to."""
    for index in bc._indices:
        function = function.sub(index)
    return function


def owner_on_tape(function: fd.Function) -> Any:
    """Return the object under which pyadjoint records changes to a function.

    This is the mixed function for a subfunction, the mesh for its coordinates, and otherwise the
    function itself.
    """
    return function._ad_args[0] if function._ad_floating_active else function


def as_checkpoint(function: fd.Function) -> Any:
    """Return what pyadjoint should keep of a result: the function, or its checkpoint on disk."""
    return maybe_disk_checkpoint(function)


def viewed(function: fd.Function) -> tuple[Any, int | None]:
    """Return the `Dat` behind a function, and the component that the function views, or None."""
    if isinstance(function.dat, op2.DatView):
        return function.dat._parent, function.function_space().component
    return function.dat, None


def for_writing(function: fd.Function) -> NDArray:
    """Return a function's values with write access, which makes Firedrake update its halo.

    That update fails for the coordinates of a `RelabeledMesh`, which are a read-only view.
    """
    function.dat._data.setflags(write=True)
    return function.dat.data


def interpolation(source: fd.Function, space: fd.FunctionSpace) -> Callable[[], fd.Function]:
    """Return a function that interpolates the present values of `source` into `space`.

    The result is always the same `Function`. Firedrake's own `assemble` would build its loops again
    for each call, and leak memory.
    """
    target = fd.Function(space)
    run = fd.get_interpolator(fd.interpolate(source, space))._get_callable(tensor=target)

    def interpolated() -> fd.Function:
        run()
        return target

    return interpolated


def unchecked(assembler: Any) -> Any:
    """Turn off a Firedrake assembler's check of its output tensor, and return the assembler.

    The check builds the function space again, which takes a third of the time of a small assembly.
    """
    assembler._check_tensor = lambda tensor: None
    return assembler


def with_operands(expression: Expr, operands: list[Expr]) -> Expr:
    """Return the same UFL operation applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


def basis_vectors(basis: fd.VectorSpaceBasis, size: int) -> list[np.ndarray]:
    """Return this rank's `size` values of each vector of a basis, including a constant one."""
    vectors = [np.ones(size)] if basis._constant else []
    for function in basis._vecs:
        with function.dat.vec_ro as values:
            vectors.append(values.array_r.copy())
    return vectors


class KernelData(fd.Constant):
    """A `Constant` whose `layout` a kernel relies on.

    The layout is a part of the signature, so that Firedrake caches a kernel for each layout.
    """

    layout: tuple = ()

    def _ufl_signature_data_(self, renumbering: Any) -> Any:
        return super()._ufl_signature_data_(renumbering), self.layout


class CompiledFunction(MathFunction):
    """A function of one scalar that tells TSFC how to compute it from its `KernelData`.

    The operand must contain that `Constant`. Different functions must have different operands,
    because UFL compares expressions by their operands.
    """

    __slots__ = ()
    data: Any

    def __init__(self, operand: Expr) -> None:
        super().__init__("table", operand)

    def with_operand(self, operand: Expr) -> Expr:
        """Return the same function of another operand."""
        raise NotImplementedError

    def compiled(self, operand: gem.Node, data: gem.Node) -> gem.Node:
        """Return the GEM expression for the value, given those for the operand and the data."""
        raise NotImplementedError

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return self.with_operand(operand)


def gather(data: gem.Node, position: gem.Node) -> gem.Node:
    """Return the entry of a kernel's `Constant` at a position that is known only at run time."""
    (variable,) = (one for one in gem.node.traversal([data]) if isinstance(one, gem.Variable))
    return _Gather("gather", gem.Indexed(variable, (0,)), position)


class _Gather(gem.MathFunction):
    __slots__ = ()


@tsfc_loopy._expression.register(_Gather)
def _subscript(node: _Gather, context: Any) -> Any:
    first, position = node.children
    (variable,) = first.children
    index = loopy.TypeCast(np.int32, tsfc_loopy.expression(position, context))
    # NaN converts to an arbitrary integer, so clamp the index to the array.
    index = Variable("min")(Variable("max")(index, 0), int(variable.shape[0]) - 1)
    return tsfc_loopy.expression(variable, context)[(index,)]


def _math_function(translator: Translator, function: MathFunction, operand: gem.Node) -> gem.Node:
    if isinstance(function, CompiledFunction):
        return function.compiled(operand, translator.context.constant(function.data))
    return _usual_math_function(translator, function, operand)


_usual_math_function, Translator.math_function = Translator.math_function, _math_function


class FacetsBetween:
    """The interior facets across which a DG0 function jumps, as `dS(FacetsBetween.TAG)`.

    No tag is added to the mesh. `matrix` allocates entries only for these facets, whereas Firedrake
    would allocate them for all interior facets.
    """

    TAG = 2**30

    def __init__(self, labels: fd.Function) -> None:
        space = labels.function_space()
        self._facets = space.mesh().interior_facets
        sides = labels.dat.data_ro_with_halos[space.interior_facet_node_map().values_with_halo]
        (indices,) = np.nonzero(sides[:, 0] != sides[:, 1])
        self._subset = op2.Subset(self._facets.set, indices.astype(PETSc.IntType))
        self._owned = indices[indices < self._facets.set.size]
        self._set = op2.Set(len(self._owned), comm=space.comm)
        self._maps: dict[op2.Map, op2.Map] = {}

    def select(self) -> None:
        """Make `TAG` refer to these facets in the assemblies that follow."""
        self._facets._subsets[(self.TAG,)] = self._subset

    def matrix(self, form: Form) -> PETSc.Mat:
        """Assemble a form whose interior facet integrals all have the tag."""
        narrowed = self._narrowed

        class Assembler(ExplicitMatrixAssembler):
            def _make_maps_and_regions(self) -> Any:
                return {
                    block: [(narrowed(row), narrowed(column), where) for row, column, where in maps]
                    for block, maps in super()._make_maps_and_regions().items()
                }

        self.select()
        return Assembler(form, mat_type="aij").assemble().petscmat

    def _narrowed(self, nodes: op2.Map) -> op2.Map:
        if nodes.iterset is not self._facets.set:
            return nodes
        if nodes not in self._maps:
            self._maps[nodes] = op2.Map(
                self._set, nodes.toset, nodes.arity, nodes.values[self._owned]
            )
        return self._maps[nodes]


class Entities:
    """This rank's cells or facets of one integral.

    On an extruded mesh, each layer of a column is an entity of its own.
    """

    def __init__(self, columns: op2.Set, kind: str) -> None:
        is_subset, self._is_horizontal = isinstance(columns, op2.Subset), kind.endswith("horiz")
        self._columns = columns.owned_indices if is_subset else np.arange(columns.size)
        self._layers, self._period = None, 0
        if columns._extruded:
            whole = columns.superset if is_subset else columns
            heights = np.diff(whole.layers_array)[:, 0] - 1
            self._period = heights[0] if whole._extruded_periodic else 0
            heights = heights[self._columns * (not whole.constant_layers)]
            counts = heights - (self._is_horizontal and not self._period)
            counts = np.ones_like(counts) if kind.endswith(("top", "bottom")) else counts
            layers = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            self._layers = heights - 1 if kind.endswith("top") else layers
            self._columns = np.repeat(self._columns, counts)

    def nodes(self, map_: op2.Map | None, which: NDArray | slice) -> NDArray:
        """Return a row of nodes for each entity in `which`.

        Without a map the data belong to the entities themselves, and the row is the entity's number
        in its set.
        """
        nodes = self._columns[which][:, None]
        for one in reversed(getattr(map_, "maps_", [map_] if map_ else [])):
            nodes = one.values_with_halo.take(nodes[:, 0], axis=0)
        if self._layers is None or map_ is None or map_.offset is None:
            return nodes
        layers = self._layers[which][:, None, None] + np.arange(1 + self._is_horizontal)[:, None]
        if self._period:
            shifts = 0 if map_.offset_quotient is None else map_.offset_quotient
            layers = (layers + shifts) % self._period - shifts % self._period
        nodes = nodes[:, None] + layers * map_.offset
        return nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])


class ElementKernel:
    """TSFC's kernel for one integral and one block of a form, run on values gathered per entity.

    Attributes
    ----------
    domain
        The arguments of its `Entities`: the iteration set and the integral type.
    spaces
        For the test function and any trial function, the number of its part of a mixed space, and
        its node map.
    inputs
        The data of each coefficient, with its node map.
    """

    def __init__(self, builder: ParloopBuilder) -> None:
        self.domain = builder._iterset, builder._integral_type
        spaces = builder._indexed_function_spaces
        self.spaces = [
            (part or 0, builder._get_map(space))
            for part, space in zip(builder._indices, spaces, strict=True)
        ]
        self._arguments = [builder._as_parloop_arg(one) for one in builder._kinfo.arguments[1:]]
        self.inputs = [(one.data, one.map_) for one in self._arguments if _is_field(one)]
        sides = 1 + builder._integral_type.endswith("horiz")
        self.shape = [
            sides * map_.arity * space.block_size
            for (_, map_), space in zip(self.spaces, spaces, strict=True)
        ]
        layout = [op2.DatKernelArg((int(np.prod(self.shape)),))] + [
            op2.DatKernelArg((one.data.cdim * (sides * one.map_.arity if one.map_ else 1),))
            if _is_field(one)
            else op2.GlobalKernelArg(one.data.dim)
            for one in self._arguments
        ]
        kernel = op2.GlobalKernel(builder._kinfo.kernel, layout)
        self._run = compile_global_kernel(kernel, builder._iterset.comm)

    def __call__(self, count: int, values: list[NDArray]) -> NDArray:
        """Return `count` element tensors, given a contiguous array for each of `inputs`."""
        tensors, given = np.zeros((count, *self.shape)), iter(values)
        arrays = [next(given) if _is_field(one) else one.data.data_ro for one in self._arguments]
        self._run(0, count, *(array.ctypes.data for array in (tensors, *arrays)))
        return tensors


def element_kernels(form: Form) -> list[ElementKernel]:
    """Compile a kernel for each integral and each block of a form. Collective."""
    assembler = get_assembler(form, **({"mat_type": "aij"} if len(form.arguments()) > 1 else {}))
    tags = assembler.all_integer_subdomain_ids
    return [
        ElementKernel(
            ParloopBuilder(
                assembler._form, (), one, tag, tags[one.indices][one.kinfo.domain_number], False
            )
        )
        for one, tag in assembler.local_kernels
    ]


def _is_field(argument: Any) -> bool:
    return isinstance(argument, op2.DatParloopArg)
