"""A fixed matrix times the load."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from fe_dd.operators.data import Load


class MappedLoad:
    """Keeps the product of the matrix with each stored vector of the load."""

    def __init__(self, load: Load, multiply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._load, self._multiply = load, multiply
        self._products: dict[int, tuple[tuple[int, int], PETSc.Vec]] = {}

    def add_to(self, out: PETSc.Vec, scale: float, t: float) -> None:
        """out += scale * matrix * b(t)."""
        for number, (coefficient, vector) in enumerate(self._load.terms([(scale, t)])):
            stamp, product = self._products.get(number, (None, None))
            if product is None:
                product = out.duplicate()
            if stamp != (now := (vector.id, vector.stateGet())):
                self._multiply(vector, product)
                self._products[number] = now, product
            out.axpy(coefficient, product)
