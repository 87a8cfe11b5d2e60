"""Chooses and sets up the PETSc solver for a block-diagonal matrix."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fe_dd.errors import FeDDError
from fe_dd.linalg.sparse import probe

Options = dict[str, Any]

# Unknowns in a block, by dimension.
_SUPERNODAL_FROM = {2: 20_000, 3: 1500}  # up to here PETSc's own factors are faster
_ITERATIVE_FROM = {2: 20_000, 3: 5000}
_MULTIGRID_FROM = 30_000
_SUITESPARSE = all(map(PETSc.Sys.hasExternalPackage, ("amd", "cholmod")))
_CHOICES = (
    "ksp_type", "ksp_atol", "ksp_max_it", "ksp_norm_type", "ksp_pc_side",
    "pc_type", "pc_factor_mat_solver_type",
)  # fmt: skip
_PIVOTING = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


class Rival(NamedTuple):
    """The costs of the next solver, in iterations with incomplete factors."""

    set_up: float
    solve: float
    is_exact: bool = True


@dataclass(frozen=True)
class SolverChoice:
    """What the user asked for, and what the defaults need to know.

    Attributes
    ----------
    dimension
        Of the mesh. Factors fill in much faster in 3D.
    wide
        Whether the stencil spans many cells, which fills the factors in as well.
    block_size
        How many adjacent unknowns have the same couplings.
    tolerance
        Of a Krylov solver, unless the user gives one.
    patience
        The share of its rival's set-up that a solver on trial may lose. It should be small if
        successive right-hand sides are unlike, since the solves will not get cheaper.
    """

    dimension: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    wide: bool = False
    block_size: int = 1
    tolerance: float = 1e-12
    patience: float = 1.0

    @property
    def names_a_solver(self) -> bool:
        return not self._given().keys().isdisjoint(_CHOICES)

    def _given(self) -> Options:
        """The parameters, and what the command line adds to them."""
        return OptionsManager(dict(self.parameters), self.prefix).parameters

    def set_up(
        self, matrix: PETSc.Mat, largest_block: int, on_trial: bool
    ) -> tuple[PETSc.KSP, OptionsManager, Rival | None]:
        """The first candidate that works. The last is returned even if it does not.

        With `on_trial`, it may be one that the caller has to drop if it costs more than its rival.
        """
        given = self._given()
        for name, value in given.items():
            if name.endswith("pc_python_type") and str(value).startswith(
                ("firedrake.", "irksome.")
            ):
                raise FeDDError(
                    f"{value} needs a form, but subdomain solves have only matrices. Use one of "
                    "PETSc's own preconditioners, such as pc_type icc or gamg."
                )
        positive = matrix.getDiagonal().min()[1] > 0
        definite = positive and is_symmetric(matrix)
        is_large = largest_block > _ITERATIVE_FROM.get(self.dimension, np.inf)
        # The pairs of SBP have long steps, and incomplete factors that cost as much as 2D ones.
        is_large &= self.block_size == 1 or self.dimension == 3
        if on_trial and positive and is_large and not self.names_a_solver:
            defaults = self._krylov(definite) | _incomplete(matrix, definite)
            return *self._build(matrix, defaults), self._rival(matrix, largest_block, definite)
        *tentative, last = self._candidates(matrix, largest_block, given, positive, definite)
        for defaults in tentative:
            try:
                ksp, options = self._build(matrix, defaults)
            except FeDDError:  # CHOLMOD meets an indefinite matrix
                continue
            if _is_exact(ksp, matrix, 1e-12):
                return ksp, options, None
            ksp.destroy()
        ksp, options = self._build(matrix, last)
        is_inexact = given.get("pc_type") not in (None, "lu", "cholesky")
        if is_inexact and ksp.getType() == "preonly" and not _is_exact(ksp, matrix, 1e-4):
            raise FeDDError(
                f"pc_type {given['pc_type']} alone does not solve the system. Leave ksp_type out."
            )
        return ksp, options, None

    def _krylov(self, definite: bool) -> Options:
        return {"ksp_type": "cg" if definite else "gmres", **self._tolerances()}

    def _tolerances(self) -> Options:
        # A poor guess leaves a residual far above the right-hand side, which is no divergence.
        return {"ksp_rtol": self.tolerance, "ksp_atol": 0.0, "ksp_divtol": 1e30}

    def _wants_multigrid(self, largest: int, definite: bool) -> bool:
        return definite and self.dimension == 3 and largest > _MULTIGRID_FROM

    def _rival(self, matrix: PETSc.Mat, largest: int, definite: bool) -> Rival:
        """From timings. Factors cost about the same for all elements, and an iteration does not."""
        if self._wants_multigrid(largest, definite):
            return Rival(150 * self.patience, 150, is_exact=False)
        sparseness = 7 * matrix.getSize()[0] / matrix.getInfo()["nz_used"]
        # In 3D these are the solves of a thin part. Those of a cube cost four times as much.
        set_up, solve = (largest / 20, largest ** (1 / 3) / 4) if self.dimension == 3 else (250, 11)
        if matrix.comm.size > 1:
            set_up, solve = 2 * set_up, 4 * solve
        if not definite:  # GMRES has to orthogonalise as well
            set_up /= 2
        return Rival(set_up * sparseness * self.patience, solve * sparseness)

    def _candidates(
        self, matrix: PETSc.Mat, largest: int, given: Options, positive: bool, definite: bool
    ) -> Iterator[Options]:
        parallel, is_3d = matrix.comm.size > 1, self.dimension == 3
        krylov = self._krylov(definite)
        if given.get("pc_type") in ("lu", "cholesky"):
            yield _PIVOTING | self._tolerances()
        elif "pc_type" in given:
            yield krylov
        elif given.get("ksp_type", "preonly") != "preonly":
            yield krylov | _incomplete(matrix, definite)
        elif "pc_factor_mat_solver_type" in given or not positive:
            yield _PIVOTING
        elif self._wants_multigrid(largest, definite) and "ksp_type" not in given:
            yield krylov | {"pc_type": "gamg"}
        else:
            # These are faster than the last resort, but do not pivot.
            direct = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
            is_small = largest <= _SUPERNODAL_FROM.get(3 if self.wide else self.dimension, np.inf)
            is_light = not (definite or is_3d or self.wide or self.block_size > 1)
            if not parallel and (is_small or is_light):
                yield direct | {"pc_factor_mat_ordering_type": "amd" if _SUITESPARSE else "nd"}
            elif definite:
                package = "cholmod" if _SUITESPARSE and not parallel else "mumps"
                quiet = {"mat_cholmod_print": 0} if package == "cholmod" else {}
                yield direct | {"pc_factor_mat_solver_type": package, **quiet}
            yield _PIVOTING

    def _build(self, matrix: PETSc.Mat, defaults: Options) -> tuple[PETSc.KSP, OptionsManager]:
        options = OptionsManager(defaults | dict(self.parameters), self.prefix)
        if self.block_size > 1 and "pc_factor_mat_ordering_type" in defaults:
            # PETSc's own triangular solves take half the time in block storage.
            matrix.setBlockSize(self.block_size)
            matrix = matrix.convert("seqbaij", PETSc.Mat())
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        try:
            options.set_from_options(ksp)
            with options.inserted_options():
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].split("] ", 1)[-1]
            raise FeDDError(
                f"PETSc cannot set up a subdomain solver with {options.parameters}: {cause}"
            ) from error
        return ksp, options


def _incomplete(matrix: PETSc.Mat, definite: bool) -> Options:
    kind = "icc" if definite else "ilu"
    return (
        {"pc_type": "bjacobi", "sub_pc_type": kind} if matrix.comm.size > 1 else {"pc_type": kind}
    )


def _in_units_of_x(residual: PETSc.Vec, matrix: PETSc.Mat) -> float:
    residual.pointwiseDivide(residual, matrix.getDiagonal())
    return float(residual.norm())


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """False too if the diagonal has a zero."""
    if not abs(matrix.getDiagonal()).min()[1] > 0:
        return False
    x, product = probe(matrix)
    product.scale(-1)
    matrix.multTransposeAdd(x, product, product)
    return _in_units_of_x(product, matrix) <= 1e-14 * x.norm()


def residual_size(matrix: PETSc.Mat, rhs: PETSc.Vec, x: PETSc.Vec) -> float:
    return _in_units_of_x(matrix @ x - rhs, matrix)


def _is_exact(ksp: PETSc.KSP, matrix: PETSc.Mat, tolerance: float) -> bool:
    """Factors without pivoting may not be."""
    exact, rhs = probe(matrix)
    ksp.solve(rhs, x := rhs.duplicate())
    is_small = residual_size(matrix, rhs, x) <= tolerance * exact.norm()
    return is_small and ksp.getConvergedReason() > 0
