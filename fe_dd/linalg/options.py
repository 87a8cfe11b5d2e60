"""The settings of the linear solves, which are known before their matrices are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from petsctools import OptionsManager

_CHOICES = (
    "ksp_type", "ksp_atol", "ksp_max_it", "ksp_norm_type", "ksp_pc_side",
    "pc_type", "pc_factor_mat_solver_type",
)  # fmt: skip


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc options, and the facts from which the default solver is chosen.

    Attributes
    ----------
    dimension
        The dimension of the mesh. Factors fill in much faster in 3D.
    parameters, prefix
        The user's `solver_parameters` and `options_prefix`.
    wide
        Whether the stencil spans many cells, which also increases the fill.
    block_size
        The number of adjacent unknowns that have the same sparsity pattern.
    tolerance
        The relative tolerance of a Krylov solver, unless the user gives `ksp_rtol`.
    is_brief
        Whether the matrix will be used for so few solves that exact factors seldom pay.
    is_lasting
        Whether it will be used for many unlike right-hand sides, so that exact factors soon pay.
    incomplete
        Whether a large matrix may try incomplete factors first.
    direct
        Whether the default solver factors the matrix exactly, however large it is.
    slack
        The fraction of its allowed error that a solve may leave, or 0 if it stops by `tolerance`.
    is_exact
        Whether all solves must be exact to near round-off, as an adjoint assumes.
    guesses
        The number of earlier solutions from which an initial guess is built, or 0 for the default.
    """

    dimension: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    wide: bool = False
    block_size: int = 1
    tolerance: float = 1e-12
    is_brief: bool = False
    is_lasting: bool = False
    incomplete: bool = True
    direct: bool = False
    slack: float = 0.0
    is_exact: bool = False
    guesses: int = 0

    @property
    def given(self) -> dict[str, Any]:
        """The user's parameters, together with those from the command line."""
        return OptionsManager(dict(self.parameters), self.prefix).parameters

    @property
    def snes_parameters(self) -> dict[str, Any]:
        """The `snes_*` options among those given."""
        return {name: one for name, one in self.given.items() if name.startswith("snes_")}

    @property
    def names_a_solver(self) -> bool:
        """Whether the user's options choose a solver, or set how it measures convergence."""
        return not self.given.keys().isdisjoint(_CHOICES)

    def defaults(self, **parameters: Any) -> Self:
        """Return a copy without the user's options, for a solve that they are not meant for."""
        return replace(self, parameters=parameters, prefix=None)
