"""The public class `LocalSteps`, and the forms that it refuses."""

from dataclasses import dataclass
from typing import ClassVar

from fe_dd._internals.firedrake import boundary_value
from fe_dd.control.integrator import Integrator
from fe_dd.decomposition import Decomposition
from fe_dd.discrete.data.loads import Load
from fe_dd.discrete.subdomains.scope import beyond_cells, beyond_patches, refuse_for
from fe_dd.discrete.system import System
from fe_dd.errors import FeDDError
from fe_dd.methods.adapters import BuiltIn
from fe_dd.methods.local_steps.integrator import LocalStepsIntegrator
from fe_dd.methods.local_steps.moving_load import can_be_bounded
from fe_dd.problem.moving import moves, moving_terms
from fe_dd.problem.symbolic import is_plain


@dataclass(frozen=True)
class LocalSteps(BuiltIn):
    """Take short time steps only in the parts of the mesh that need them.

    This is the self-adjusting multirate scheme of Savcenco, Hundsdorfer and Verwer. It suits a
    laser, a torch, a well or a front that is small compared with the mesh. The method takes a long
    step everywhere, and repeats it in shorter steps where its error is too large. A large patch of
    such unknowns is refined again in the same way. A flux correction joins the levels, so that no
    mass or energy is lost between them.

    The method has no parameters. It chooses its own steps to meet `rtol` and `atol` of the
    `TimeStepper`, where `dt` is only the longest step allowed. It needs no decomposition. If one is
    given, each subdomain takes shorter steps as a whole or not at all, and the patches of deeper
    levels are found automatically. If local steps do not pay, for example because most of the
    mesh is active, the default method takes over for good, and `stats.method` names it.

    Notes
    -----
    Write the path and the power of a source as UFL in `t`, with `conditional` or a `Table`, so that
    a long step can foresee them. A `Constant` that a script assigns changes only between the steps
    of the whole mesh.

    `stats.steps` counts the steps of the whole mesh. `stats.details` has these entries:

    ``"local steps"``
        The number of the shortest steps, one after the other. It includes the steps that the
        default method has taken.
    ``"work saved"``
        One minus the ratio of the unknowns of all steps to the unknowns that the shortest steps
        would have had on the whole mesh. It does not measure time.

    The field ``"local step"`` holds the length of the step that each node was taking. It is the
    last of `TimeStepper.fields`, and is written to ParaView.

    The stepper raises `FeDDError` for fixed steps, and for a problem with any of these:

    - an equation without `Dt`, or a nullspace;
    - a conductivity, a factor on `Dt` or a boundary value that moves through space;
    - a `Contact`, fields on several meshes, or an unknown in the space R;
    - `interpolate` in a nonlinear term or in a term that changes in time;
    - a term in `u` that is not an integral, such as a point source that depends on `u`.
    """

    is_conservative: ClassVar[bool] = True
    is_adaptive: ClassVar[bool] = True

    def integrator(
        self, system: System, decomposition: Decomposition | None, dt: float, rtol: float | None
    ) -> Integrator:
        if not rtol:
            raise FeDDError(
                "LocalSteps chooses its own steps, so pass rtol= to TimeStepper. dt is then the "
                "longest step allowed. For fixed local steps, use Schwarz(substeps=)."
            )
        refuse_for("LocalSteps", _unsupported(system))
        return LocalStepsIntegrator(system, decomposition)


def _unsupported(system: System) -> str | None:
    """Return the reason why local steps cannot solve the system, or None if they can."""
    problem, terms, load = system.problem, system.terms, system.load
    if cause := beyond_cells(problem, terms) or beyond_patches(problem, terms):
        return cause
    if system.has_constraints or len(system.null_vectors):
        return "an equation has no time derivative"
    values = [problem.on_clock(boundary_value(bc)) for bc in problem.bcs]
    if any(moves(one, problem.clock, problem.state) for one in (terms.total_mass, *values)):
        return "a boundary value or a factor on Dt moves through space, which a long step may miss"
    assert isinstance(load, Load)
    if any(f.depends_on_time for _, f in load.separated) or not (
        system.has_constant_matrices or is_plain(problem.residual.integrals)
    ):
        return "a term that changes in time contains interpolate"
    for form in (load.moving_form, moving_terms(problem, terms)):
        if not can_be_bounded(form, system.norm.count):
            return "a term that moves through space is not of the form f * v"
    return None
