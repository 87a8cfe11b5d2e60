"""Chooses and sets up the PETSc solver for a block-diagonal matrix."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fe_dd.errors import FeDDError

Options = dict[str, Any]

_SMALL_BLOCK = 1500  # up to here PETSc's own factors are faster than supernodal ones
_LARGE_BLOCK = 20_000
# The ICC iterations that cost as much as the next candidate.
_PATIENCE = {"cholmod": 9, "mumps": 40, "gamg": 150}
DIRECT_UP_TO_IN_3D = 30_000
_SUITESPARSE = all(map(PETSc.Sys.hasExternalPackage, ("amd", "cholmod")))
_TIGHT = {"ksp_rtol": 1e-12, "ksp_atol": 0.0}
# The solutions of successive steps nearly lie in a space of a few dimensions.
_GUESS = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "3,6"}
_PIVOTING = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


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
    """

    dimension: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    wide: bool = False
    block_size: int = 1

    def set_up(self, matrix: PETSc.Mat, largest_block: int) -> tuple[PETSc.KSP, OptionsManager]:
        """The first candidate that works. The last is returned even if it does not."""
        given = OptionsManager(dict(self.parameters), self.prefix).parameters
        for name, value in given.items():
            if name.endswith("pc_python_type") and str(value).startswith(
                ("firedrake.", "irksome.")
            ):
                raise FeDDError(
                    f"{value} needs a form, but subdomain solves have only matrices. Use one of "
                    "PETSc's own preconditioners, such as pc_type icc or gamg."
                )
        *tentative, last = self._candidates(matrix, largest_block, given)
        rival = "gamg" if self.dimension == 3 else "mumps" if matrix.comm.size > 1 else "cholmod"
        for defaults in tentative:
            try:
                ksp, options = self._build(matrix, defaults)
            except FeDDError:  # CHOLMOD meets an indefinite matrix
                continue
            if _serves(ksp, matrix, _PATIENCE[rival]):
                return ksp, options
            ksp.destroy()
        ksp, options = self._build(matrix, last)
        is_inexact = given.get("pc_type") not in (None, "lu", "cholesky")
        if is_inexact and ksp.getType() == "preonly" and not _serves(ksp, matrix, 1, 1e-4):
            raise FeDDError(
                f"pc_type {given['pc_type']} alone does not solve the system. Leave ksp_type out."
            )
        return ksp, options

    def _candidates(self, matrix: PETSc.Mat, largest: int, given: Options) -> Iterator[Options]:
        positive = matrix.getDiagonal().min()[1] > 0
        definite = positive and _is_symmetric(matrix)
        parallel, is_3d = matrix.comm.size > 1, self.dimension == 3
        krylov = {"ksp_type": "cg" if definite else "gmres", **_TIGHT, **_GUESS}
        incomplete = {"pc_type": "bjacobi", "sub_pc_type": "icc" if definite else "ilu"}
        if not parallel:
            incomplete = {"pc_type": incomplete["sub_pc_type"]}

        if given.get("pc_type") in ("lu", "cholesky"):
            yield _PIVOTING | _TIGHT
        elif "pc_type" in given:
            yield _TIGHT if given.get("ksp_type") == "preonly" else krylov
        elif given.get("ksp_type", "preonly") != "preonly":
            yield krylov | incomplete
        elif "pc_factor_mat_solver_type" in given or not positive:
            yield _PIVOTING
        elif definite and is_3d and largest > DIRECT_UP_TO_IN_3D and "ksp_type" not in given:
            yield krylov | incomplete
            yield krylov | {"pc_type": "gamg"}
        else:
            if positive and largest > _LARGE_BLOCK and not is_3d and "ksp_type" not in given:
                yield krylov | incomplete  # with short steps, the mass matrix dominates
            # These are faster than the last resort, but do not pivot.
            direct = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
            is_small = largest <= _SMALL_BLOCK or self.dimension == 1
            if not parallel and (is_small or not (definite or is_3d or self.wide)):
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


def _probe(matrix: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
    x, product = matrix.createVecs()
    x.array[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, x.getLocalSize())
    matrix.mult(x, product)
    return x, product


def _is_negligible(difference: PETSc.Vec, matrix: PETSc.Mat, tolerance: float) -> bool:
    difference.pointwiseDivide(difference, matrix.getDiagonal())
    return bool(difference.norm() <= tolerance * np.sqrt(difference.getSize()))


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    x, product = _probe(matrix)
    product.scale(-1)
    matrix.multTransposeAdd(x, product, product)
    return _is_negligible(product, matrix, 1e-14)


def _serves(ksp: PETSc.KSP, matrix: PETSc.Mat, patience: int, tolerance: float = 1e-12) -> bool:
    """Whether a Krylov solver converges soon enough, or factors without pivoting are accurate."""
    x, rhs = _probe(matrix)
    most = ksp.max_it
    ksp.setTolerances(max_it=min(most, patience))
    ksp.solve(rhs, x)
    ksp.setTolerances(max_it=most)
    if ksp.getType() != "preonly":
        return ksp.getConvergedReason() > 0
    rhs.scale(-1)
    matrix.multAdd(x, rhs, rhs)
    return ksp.getConvergedReason() > 0 and _is_negligible(rhs, matrix, tolerance)
