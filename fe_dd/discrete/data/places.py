"""Picks the points at which to sample data that move through space, such as a laser spot."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Form

from fe_dd._internals.firedrake import boundary_value
from fe_dd.problem import Problem
from fe_dd.problem.checks import has_own_nodes
from fe_dd.problem.symbolic import terminals


def places(problem: Problem) -> list[list[float]]:
    """Return a central node of each region and boundary whose data depend on time. Collective."""
    return [place for mesh in problem.meshes for place in _on(mesh, problem)]


def _on(mesh: fd.MeshGeometry, problem: Problem) -> list[list[float]]:
    t = problem.t
    coordinates, found = mesh.coordinates, {}
    test = fd.TestFunction(coordinates.function_space())[0]
    for one in problem.residual.integrals.integrals():
        if one.ufl_domain() is mesh and t in terminals(one.integrand()):
            weight = ufl.avg(test) if one.integral_type().startswith("interior") else test
            found[one.integral_type(), str(one.subdomain_id())] = Form([one.reconstruct(weight)])
    for bc in problem.bcs:
        if bc.function_space().mesh() is mesh and t in terminals(boundary_value(bc)):
            if has_own_nodes(bc):
                bc.set(held := fd.Function(problem.u.function_space()), 1)
                found["nodes", str(len(found))] = test * ufl.inner(held, held) * fd.dx(mesh)
                continue
            for tag in bc.sub_domain:
                found["boundary", str(tag)] = test * _measure(mesh, tag)
    points = coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    middles = []
    for form in found.values():
        weights = abs(fd.assemble(form).dat.data_ro.reshape(points.shape)[:, 0])
        if total := mesh.comm.allreduce(weights.sum()):
            centre, own = mesh.comm.allreduce(weights @ points) / total, points[weights > 0]
            gaps = np.linalg.norm(own - centre, axis=1)
            nearest = [(gaps[i], own[i].tolist()) for i in np.argsort(gaps)[:1]]
            middles.append(min(mesh.comm.allreduce(nearest))[1])
    return middles


def _measure(mesh: fd.MeshGeometry, tag: object) -> ufl.Measure:
    sides = fd.ds_v if mesh.extruded else fd.ds
    named = {"on_boundary": sides, "top": fd.ds_t, "bottom": fd.ds_b}
    return named[tag] if isinstance(tag, str) else sides(tag)
