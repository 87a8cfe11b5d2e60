"""The splitting by weights: A = sum of A_k, where A_k is A with weighted coefficients."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr, Form
from ufl.domain import extract_domains

from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.weights import fitted_weights, layered_weights, mean_depth, narrowest_ramp
from fe_dd.discrete.system import System
from fe_dd.discrete.terms.coefficients import Reach
from fe_dd.errors import FeDDError
from fe_dd.linalg.parallel import anywhere, reduced, warn
from fe_dd.methods.protocol import History
from fe_dd.problem.symbolic import weighted

# Widths of the overlap, in units of the reach sqrt(a dt) + |b| dt.
_FITTED_WIDTH = 2.0  # the default of Douglas-Kim
_NARROW_WIDTH = 0.5  # a narrower overlap gets a warning
_ADVISED_WIDTH = 0.7  # the width that the warning recommends
_LEAST_CELLS = 1.5  # the narrowest fitted overlap, in cell diameters
_REFIT_GROWTH = 1.5  # the weights are fitted again when they need an overlap this much wider


class Splitting:
    """A splitting of the operator into stages.

    Attributes
    ----------
    forms
        The bilinear form of each A_k.
    fields
        The weights, for output.
    """

    forms: list[Form]
    fields: Sequence[fd.Function] = ()

    def update(self, t: float) -> None:
        """Adapt to the coefficients at time t."""

    def change_dt(self, dt: float) -> None:
        """Adapt to a new step length."""

    def history(self) -> History:
        """Return what `restore` needs to rebuild the same stages."""
        return {}

    def restore(self, history: History) -> None:
        pass


class BySubdomains(Splitting):
    """A splitting with one stage for each colour of subdomains.

    Without a given `overlap`, the width of the weights' ramps follows the reach: the distance
    that diffusion and advection cover in one step.
    """

    def __init__(
        self,
        system: System,
        parts: Decomposition,
        overlap: int | None,
        stages: int,
        dt: float,
        extrapolates: bool,
    ) -> None:
        self._system, self._cells, self._overlap, self._dt = system, parts.cells, overlap, dt
        # Under a tolerance, shorter steps compensate for a narrow overlap, so do not warn.
        colours, self._warns = parts.colours(stages), not system.options.rtol
        self._regions = [colours[parts.numbers] == colour for colour in np.unique(colours)]
        self._width_factor, self._least_width = _FITTED_WIDTH, _LEAST_CELLS * parts.cells.diameters
        if not extrapolates:
            # Douglas-Gunn's error grows as the ramp narrows: a width that went to zero with dt
            # would cost it half an order.
            thickness = 2 * mean_depth(parts.cells, self._regions)
            self._width_factor, self._least_width = 1.0, np.maximum(self._least_width, thickness)
        self._reach = Reach(system, system.start + dt)
        self._fitted_reach = self._reach.over(dt)
        self.fields = self._weights()
        self.forms = [weighted(weight, system.terms.linearised) for weight in self.fields]
        self._stiffness, self._versions = (
            self._stiffness_at(system.start + dt),
            self._current_versions(),
        )

    def update(self, t: float) -> None:
        """Measure the reach again if the stiffness has doubled anywhere, which is cheap to test."""
        self._system.linearised.at(t)
        if self._versions == self._current_versions():
            return
        stiffness, self._versions = self._stiffness_at(t), self._current_versions()
        if anywhere(self._system.comm, (stiffness > 2 * self._stiffness).any()):
            self._stiffness = np.maximum(stiffness, self._stiffness)
            self._reach = Reach(self._system, t)
            self.change_dt(self._dt)

    def change_dt(self, dt: float) -> None:
        """Fit the weights again only if they are much too narrow, as that costs an assembly."""
        self._dt, reach = dt, self._reach.over(dt)
        covered = np.maximum(self._fitted_reach, self._least_width / self._width_factor)
        if anywhere(self._system.comm, (reach > _REFIT_GROWTH * covered).any()):
            self._refit(reach)

    def history(self) -> History:
        (stiffness := self._system.zeros()).array[:] = self._stiffness
        return {"reach": self._cells.cell_function(self._fitted_reach), "stiffness": stiffness}

    def restore(self, history: History) -> None:
        self._stiffness = history["stiffness"].array_r.copy()
        reach = history["reach"].dat.data_ro.copy()
        if anywhere(self._system.comm, not np.allclose(reach, self._fitted_reach, 1e-12, 0)):
            self._refit(reach)

    def _current_versions(self) -> tuple[int, int, int]:
        return self._system.linearised.version, self._system.mass.version, self._system.edits

    def _stiffness_at(self, t: float) -> NDArray:
        """Return the diagonal of A over the diagonal of M."""
        matrices = self._system.linearised, self._system.mass
        operator, mass = (matrix.at(t).getDiagonal().array_r for matrix in matrices)
        return abs(operator) / np.where(mass > 0, mass, 1)

    def _refit(self, reach: NDArray) -> None:
        """Fit the weights to a new reach. A given overlap stays, and is only checked again."""
        self._fitted_reach = reach
        for weight, fitted in zip(self.fields, self._weights(), strict=True):
            if self._overlap is None:
                weight.assign(fitted)
                self._system.assembler.inputs.of(weight).accept()

    def _weights(self) -> list[fd.Function]:
        if self._overlap is None:
            width = np.maximum(self._width_factor * self._fitted_reach, self._least_width)
            weights = fitted_weights(self._cells, self._regions, width)
            self._warn_of_small_subdomains(weights)
        else:
            weights = layered_weights(self._cells, self._regions, self._overlap)
            self._warn_of_narrow_overlap(weights, self._overlap)
        return weights

    def _warn_of_small_subdomains(self, weights: list[fd.Function]) -> None:
        """Warn if there are over two stages and the ramps cover most of the mesh. Collective."""
        largest = np.max([weight.dat.data_ro for weight in weights], axis=0)
        in_ramps, total = reduced(self._cells.comm, np.array([(largest < 0.9).sum(), len(largest)]))
        if self._warns and len(weights) > 2 and in_ramps > 0.8 * total:
            warn(
                f"The subdomains are too small for the overlap that dt = {self._dt:g} needs "
                f"with {len(weights)} stages, so accuracy is lost. Use two stages, fewer "
                "subdomains or a smaller dt."
            )

    def _warn_of_narrow_overlap(self, weights: list[fd.Function], overlap: int) -> None:
        """Warn if a given overlap is much narrower than the reach. Collective."""
        reach = np.maximum(self._fitted_reach, 1e-3 * self._cells.diameters)
        width = narrowest_ramp(self._cells, weights, reach)
        if self._warns and width < _NARROW_WIDTH:
            warn(
                f"overlap={overlap} is too narrow for dt = {self._dt:g}: a dt / w^2 is "
                f"{width**-2:.3g} for diffusivity a and overlap width w, and accuracy is lost "
                f"above about 2.5. Use overlap={int(np.ceil(overlap * _ADVISED_WIDTH / width))} or "
                "more, overlap=None, or a smaller dt."
            )


class ByGivenWeights(Splitting):
    """A splitting by the user's own partition of unity."""

    def __init__(self, system: System, weights: Sequence[Expr]) -> None:
        mesh, comm = system.problem.mesh, system.comm
        # Sample inside the cells, because a quotient of bumps is often 0/0 on the boundary.
        space = fd.FunctionSpace(mesh, "DG", 1, variant="spectral")
        sampled = [fd.Function(space).interpolate(_checked(weight, mesh)) for weight in weights]
        values = np.array([weight.dat.data_ro for weight in sampled])
        total = values.sum(axis=0)
        miss = np.nan_to_num(abs(total - 1), nan=np.inf)
        if (worst := comm.allreduce(np.max(miss, initial=0), op=MPI.MAX)) > 1e-8:
            raise FeDDError(
                f"The weights must sum to one everywhere, but their sum is off by up to "
                f"{worst:.3g}. Divide each weight by the sum."
            )
        if (least := comm.allreduce(values.min(initial=0), op=MPI.MIN)) < -1e-12:
            raise FeDDError(f"The weights must not be negative, but one falls to {least:.3g}.")
        for weight, at_nodes in zip(sampled, values, strict=True):
            weight.dat.data_wo[:] = np.where(at_nodes > 1e-14, at_nodes / total, 0)
        self.forms = [weighted(weight, system.terms.linearised) for weight in sampled]
        means = fd.FunctionSpace(mesh, "DG", 0)
        self.fields = [
            fd.Function(means, name=f"weight_{k}").interpolate(weight)
            for k, weight in enumerate(sampled)
        ]


def _checked(weight: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return the weight, or raise if it is not a scalar on the mesh of u."""
    if not isinstance(weight, Expr | int | float) or ufl.as_ufl(weight).ufl_shape:
        raise FeDDError(f"Each weight must be a scalar expression or Function, not {weight!r}.")
    if any(domain is not mesh for domain in extract_domains(ufl.as_ufl(weight))):
        raise FeDDError("A weight belongs to another mesh. Define it on the mesh of u.")
    return weight
