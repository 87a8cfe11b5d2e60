"""The method, and what it refuses."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

from fe_dd.decomposition import Decomposition
from fe_dd.discrete.data import Load
from fe_dd.discrete.scope import beyond_cells, beyond_patches
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.firedrake_internals import boundary_value
from fe_dd.methods.local_steps.moving_load import can_be_bounded
from fe_dd.methods.local_steps.scheme import LocalStepsScheme
from fe_dd.methods.protocol import Scheme
from fe_dd.problem.signals import moves, moving_terms
from fe_dd.problem.symbolic import is_plain


@dataclass(frozen=True)
class LocalSteps:
    """The self-adjusting multirate scheme of Savcenco, Hundsdorfer and Verwer.

    It takes a long step everywhere, and takes it again in shorter ones where its error is too
    large, recursively. It finds those places itself, so it needs `rtol` and no decomposition.
    With one, its subdomains take the shorter steps as a whole. While too much of the mesh is
    active, the default method takes over.
    """

    is_conservative: ClassVar[bool] = True
    is_adaptive: ClassVar[bool] = True

    def build(self, system: System, decomposition: Decomposition | None, dt: float) -> Scheme:
        if not system.options.accuracy:
            raise FeDDError(
                "LocalSteps chooses its own steps: pass rtol=, with dt as the longest step if need "
                "be. Schwarz(substeps=) takes fixed local steps."
            )
        problem = system.problem
        if cause := beyond_cells(problem, system.terms) or beyond_patches(problem, system.terms):
            _refuse(cause)
        if system.has_constraints or len(system.null_vectors):
            _refuse("an equation has no time derivative")
        others = [problem.on_clock(boundary_value(bc)) for bc in problem.bcs]
        if any(
            moves(one, problem.clock, problem.state) for one in (system.terms.total_mass, *others)
        ):
            _refuse("a boundary value or a factor on Dt moves, and a long step might miss it")
        assert isinstance(system.load, Load)
        operators = system.mass, system.operator
        if any(f.depends_on_time for _, f in system.load.separated) or (
            any(one.depends_on_time for one in operators)
            and not is_plain(problem.residual.integrals)
        ):
            _refuse("a term that changes in time has interpolate in it")
        for form in (system.load.moving_form, moving_terms(problem, system.terms)):
            if not can_be_bounded(form, system.norm.count):
                _refuse("a term that moves through space is not of the form f * v")
        return LocalStepsScheme(system, decomposition)


def _refuse(cause: str) -> NoReturn:
    raise FeDDError(f"LocalSteps cannot solve this form, because {cause}. BDF can solve it.")
