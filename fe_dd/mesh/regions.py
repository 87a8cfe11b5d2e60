"""Turns a user's tag into the integrals and the nodes of its group."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from numpy.typing import NDArray
from ufl.classes import Expr, Form

from fe_dd.arguments import known_tag
from fe_dd.errors import FeDDError
from fe_dd.mesh.tags import CellId, FacetId, facet_count, tags_of


@dataclass(frozen=True)
class TaggedSet:
    """A group of cells or facets, or with the tag "everywhere" all of them. Collective."""

    mesh: fd.MeshGeometry
    tag: int | str = "everywhere"
    is_facets: bool = False

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, tag: Any, is_facets: bool = False) -> "TaggedSet":
        """Return the group of a tag. If it need not be one of facets, the tag must tell."""
        if tag is None and not is_facets:
            return cls(mesh)
        tags = tags_of(mesh)
        if is_facets and isinstance(tag, CellId):
            raise FeDDError(f"The tag {tag} is a group of cells, and one of facets is needed.")
        in_cells, in_facets = (tag in (*one, *one.values()) for one in (tags.cells, tags.facets))
        if isinstance(tag, CellId | FacetId):
            is_facets = isinstance(tag, FacetId)
        elif in_cells and in_facets and not is_facets:
            raise FeDDError(
                f"The tag {tag!r} belongs to a group of cells and to a group of facets. Say which "
                "is meant, with tags.cells[name] or tags.facets[name]."
            )
        elif not (in_cells or in_facets or is_facets):
            known = ", ".join(map(repr, [*tags.cells, *tags.facets])) or "none"
            raise FeDDError(f"The mesh has no tag {tag!r}. Its groups are {known}.")
        else:
            is_facets |= in_facets
        groups, kind = (tags.facets, "facet") if is_facets else (tags.cells, "cell")
        return cls(mesh, int(known_tag(tag, groups, kind)), is_facets)

    def has(self, kind: str) -> bool:
        """Return whether the group has facets of a kind, which is "exterior" or "interior"."""
        return self.tag == "everywhere" or facet_count(self.mesh, kind, int(self.tag)) > 0

    def integral(self, integrand: Expr) -> Form:
        """Return the integral over the group, of the mean of both sides on interior facets."""
        if not self.is_facets:
            return integrand * fd.dx(self.tag, domain=self.mesh)
        outer, inner = (fd.ds_v, fd.dS_v) if self.mesh.extruded else (fd.ds, fd.dS)
        sides = {"exterior": (integrand, outer), "interior": (ufl.avg(integrand), inner)}
        used = (side for kind, side in sides.items() if self.has(kind))
        return Form([i for f, m in used for i in (f * m(self.tag, domain=self.mesh)).integrals()])

    def masses(self, space: fd.FunctionSpace, weight: Any = 1) -> NDArray:
        """Return the integral of the square of each of this rank's scalar basis functions."""
        form = self.integral(weight * fd.TrialFunction(space) * fd.TestFunction(space))
        return fd.assemble(form, diagonal=True).dat.data_ro.copy()

    def nodes(self, space: fd.FunctionSpace) -> NDArray:
        """Return the mask of this rank's nodes whose basis functions are nonzero on the group."""
        masses = self.masses(space)
        return masses > 1e-20 * self.mesh.comm.allreduce(masses.sum())
