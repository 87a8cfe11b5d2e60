"""What is known of the linear solves before their matrices are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from petsctools import OptionsManager

from fe_dd.linalg.tolerance import Tolerance

_CHOICES = (
    "ksp_type", "ksp_atol", "ksp_max_it", "ksp_norm_type", "ksp_pc_side",
    "pc_type", "pc_factor_mat_solver_type",
)  # fmt: skip


@dataclass(frozen=True)
class SolverOptions:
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
    budget
        The share of the cost of exact factors that may be lost on trying incomplete ones first.
        It should be small if successive right-hand sides are unlike, and zero not to try them.
    is_brief
        Whether the matrix will serve for so few solves that exact factors seldom pay.
    direct
        Whether the default factors the matrix exactly, however large it is.
    keeps_matrix
        False if the solver may destroy the matrix, and will never be taken over by another.
    accuracy
        What a step may miss, unless the steps are fixed.
    slack
        The share of that which a solve may leave, if its unknown is a change in u.
    is_taped
        Whether the steps go on pyadjoint's tape. Their adjoint is that of exact solves, so no
        solve may then leave a share of the error.
    guesses
        How many earlier solutions a first guess is made of, if not the usual number.
    """

    dimension: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    wide: bool = False
    block_size: int = 1
    tolerance: float = 1e-12
    budget: float = 1.0
    is_brief: bool = False
    direct: bool = False
    keeps_matrix: bool = True
    accuracy: Tolerance | None = None
    slack: float = 0.0
    is_taped: bool = False
    guesses: int = 0

    @property
    def given(self) -> dict[str, Any]:
        """The parameters, and what the command line adds to them."""
        return OptionsManager(dict(self.parameters), self.prefix).parameters

    @property
    def leeway(self) -> Tolerance | None:
        """The tolerance of the steps, if the solves may stop by it."""
        return None if self.is_taped else self.accuracy

    @property
    def names_a_solver(self) -> bool:
        return not self.given.keys().isdisjoint(_CHOICES)

    def defaults(self, **parameters: Any) -> Self:
        """For a solve that the user's options are not meant for."""
        return replace(self, parameters=parameters, prefix=None)
