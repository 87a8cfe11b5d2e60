"""Loads and Dirichlet values, stored as a few vectors with factors that depend on time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Expr, Form, Zero
from ufl.utils.stacks import StackDict

from fe_dd.discrete.assembly import Assembler
from fe_dd.discrete.caching import Cached
from fe_dd.discrete.nodal_program import Program
from fe_dd.discrete.separation import ONE, Products, merged, separate
from fe_dd.errors import FeDDError
from fe_dd.firedrake_internals import boundary_value
from fe_dd.problem.symbolic import terminals

T = TypeVar("T")
Rule = Sequence[tuple[float, float]]  # pairs of a weight and a time


class Factor:
    """A scalar g(t), evaluated without a kernel."""

    def __init__(self, g: Expr, clock: fd.Constant) -> None:
        # UFL would evaluate a Function of the space R by searching the mesh for a point.
        reals = [f for f in terminals(g) if isinstance(f, fd.Function)]
        self._copies = {f: fd.Constant(np.zeros(f.ufl_shape)) for f in reals}
        self._g, self._clock = ufl.replace(g, self._copies), clock
        self.expression, self.has_clock = g, clock in terminals(g)

    def __call__(self, t: float) -> float:
        if self._g is ONE:
            return 1.0
        self._clock.dat.data[0] = t
        self._update_copies()
        try:
            with np.errstate(all="ignore"):
                return float(self._g.evaluate((), {}, (), StackDict()))
        except OverflowError:  # a steep switch, as in 1 / (1 + exp(100 t)), passes through infinity
            return float(self.on(np.array(t)))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    def on(self, times: NDArray) -> NDArray:
        """At many times at once."""
        self._update_copies()
        return np.broadcast_to(self._program(times)[0], times.shape)

    def round_off(self, times: NDArray) -> NDArray:
        """About the error of `on`, which is large beside g in 1 - cos(t) for small t."""
        random = np.random.default_rng(0)
        shaken = self._program(times, jitter=lambda: 1 + random.uniform(-1e-15, 1e-15, times.shape))
        return np.nan_to_num(abs(shaken[0] - self.on(times)))

    @cached_property
    def _program(self) -> Program:
        return Program([expand_indices(self._g)], [self._clock])

    def _update_copies(self) -> None:
        for function, copy in self._copies.items():
            copy.assign(function.dat.data_ro.reshape(function.ufl_shape))


class _Sum(Generic[T]):
    def __init__(
        self, assembler: Assembler, products: Products, store: Callable[[Any], Cached[T]]
    ) -> None:
        clock = assembler.inputs.clock
        assembler.inputs.watch(products)
        self.products = [(Factor(g, clock), store(f)) for g, f in products.items()]

    def terms(self, rule: Rule) -> Iterator[tuple[float, T]]:
        """Coefficients and vectors of the weighted sum. Use each vector before taking the next."""
        rule = [(weight, t) for weight, t in rule if weight]
        for factor, stored in self.products:
            if stored.depends_on_time:
                yield from ((weight * factor(t), stored.at(t)) for weight, t in rule)
            else:
                yield sum(weight * factor(t) for weight, t in rule), stored.at(0.0)


def _separated(expression: Expr, clock: fd.Constant) -> Iterator[tuple[bool, Expr, Expr]]:
    """What has to be evaluated at every step anyway is marked, and takes its factor along."""
    for g, f in separate(expression, clock).items():
        if not isinstance(f, Zero):
            yield (True, ONE, g * f) if clock in terminals(f) else (False, g, f)


def _sums(
    assembler: Assembler, parts: list[tuple[bool, Expr, Any]], store: Callable[[Any], Cached[T]]
) -> list[_Sum[T]]:
    groups = [merged((g, f) for timed, g, f in parts if timed == kind) for kind in (False, True)]
    return [_Sum(assembler, products, store) for products in groups if products]


class Source(ABC):
    """A vector that depends on time, as a sum of a few stored ones."""

    @abstractmethod
    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        """The sum of weight * b(time) over the pairs of a rule, as coefficients and vectors.

        Use each vector before taking the next.
        """

    def add_to(self, out: PETSc.Vec, rule: Rule) -> None:
        for coefficient, vector in self.terms(rule):
            out.axpy(coefficient, vector)


class Sources(Source):
    """The sum of some."""

    def __init__(self, *parts: "Source | _Sum[PETSc.Vec]") -> None:
        self._parts = parts

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        for part in self._parts:
            yield from part.terms(rule)


class PartedLoad(Sources):
    """A sum of products g(t) f(x), and the rest, which is assembled for each time."""

    def __init__(self, separable: Source, moving: Source) -> None:
        super().__init__(separable, moving)
        self.separable, self.moving = separable, moving


class Load(PartedLoad):
    """The vector of a linear form at any time.

    Attributes
    ----------
    separated
        The g and f of `separable`, in its order.
    """

    def __init__(self, assembler: Assembler, form: Form) -> None:
        parts = [
            (timed, g, Form([integral.reconstruct(f)]))
            for integral in form.integrals()
            for timed, g, f in _separated(integral.integrand(), assembler.inputs.clock)
        ]
        products = merged((g, f) for timed, g, f in parts if not timed)
        self.moving_form = sum((f for timed, _, f in parts if timed), Form([]))
        self._sums = _Sum(assembler, products, assembler.vector), self.moving_on(assembler)
        self.separated = self._sums[0].products
        super().__init__(*map(Sources, self._sums))

    @property
    def products(self) -> list[tuple[Factor, Cached[PETSc.Vec]]]:
        return [pair for part in self._sums for pair in part.products]

    def moving_on(self, assembler: Assembler) -> _Sum[PETSc.Vec]:
        products = {} if self.moving_form.empty() else {ONE: self.moving_form}
        return _Sum(assembler, products, assembler.vector)


class MappedLoad(Source):
    """A fixed linear map of a load. The image of each stored vector is kept."""

    def __init__(
        self,
        load: Source,
        apply: Callable[[PETSc.Vec, PETSc.Vec], None],
        new_image: Callable[[], PETSc.Vec],
    ) -> None:
        self._load, self._apply, self._new_image = load, apply, new_image
        self._images: dict[int, tuple[int, PETSc.Vec]] = {}

    def terms(self, rule: Rule) -> Iterator[tuple[float, PETSc.Vec]]:
        for coefficient, vector in self._load.terms(rule):
            state, image = self._images.get(vector.id) or (None, self._new_image())
            if state != vector.stateGet():
                self._apply(vector, image)
                self._images[vector.id] = vector.stateGet(), image
            yield coefficient, image


class Prescribed(Protocol):
    """Given values, and their unknowns as positions in this rank's part of a vector."""

    @property
    def dofs(self) -> NDArray: ...

    def values(self, t: float, /) -> NDArray: ...


class Given(NamedTuple):
    """Prescribed values that any function gives."""

    dofs: NDArray
    values: Callable[[float], NDArray]


class Boundary:
    """The Dirichlet conditions. Where several meet, the last one wins, as in Firedrake."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._problem = assembler, (problem := assembler.problem)
        self._scratch = fd.Function(problem.u.function_space())
        for number, bc in enumerate(problem.bcs):
            bc.set(self._scratch, number + 1)
        with self._scratch.dat.vec_ro as marks:
            self.dofs = np.flatnonzero(marks.array_r)
            self._condition = marks.array_r[self.dofs] - 1
        self._sources: list[Expr] = []
        self._sums: list[_Sum[NDArray]] = []
        self._refresh()
        assembler.inputs.also_refresh(self._refresh)

    def _refresh(self) -> bool:
        """Follow `DirichletBC.set_value`, and say whether it was called."""
        sources = [boundary_value(bc) for bc in self._problem.bcs]
        if list(map(id, sources)) == list(map(id, self._sources)):
            return False
        self._sums = [part for number, g in enumerate(sources) for part in self._store(number, g)]
        self._sources = sources
        return True

    @property
    def products(self) -> list[tuple[Factor, Cached[NDArray]]]:
        return [pair for part in self._sums for pair in part.products]

    def values(self, t: float) -> NDArray:
        values = np.zeros(len(self.dofs))
        for part in self._sums:
            for coefficient, vector in part.terms([(1.0, t)]):
                values += coefficient * vector
        return values

    def _store(self, number: int, value: Expr) -> list[_Sum[NDArray]]:
        problem, assembler = self._problem, self._assembler
        if problem.u in terminals(value):
            raise FeDDError(
                "The value of a DirichletBC depends on u. Write that condition as a term on ds, "
                "or use a copy of u if its initial value is meant."
            )
        given, (mine,) = problem.bcs[number], np.nonzero(self._condition == number)

        def store(f: Expr) -> Cached[NDArray]:
            bc = fd.DirichletBC(given.function_space(), f, given.sub_domain)

            def interpolate() -> NDArray:
                bc.apply(self._scratch)
                values = np.zeros(len(self.dofs))
                with self._scratch.dat.vec_ro as everywhere:
                    values[mine] = everywhere.array_r[self.dofs[mine]]
                return values

            return assembler.cached([f], interpolate)

        value = expand_derivatives(problem.on_clock(value))
        return _sums(assembler, list(_separated(value, problem.clock)), store)
