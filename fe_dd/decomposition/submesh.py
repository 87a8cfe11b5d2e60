"""One region as a mesh of its own."""

import firedrake as fd

from fe_dd.errors import FeDDError

_LABEL = "fe_dd region"


def region_mesh(indicator: fd.Function) -> fd.MeshGeometry:
    mesh = indicator.function_space().mesh()
    if mesh.extruded:
        raise FeDDError(
            "Firedrake has no submeshes of an extruded mesh. Restrict a form to a subdomain with "
            "its weight from partition_of_unity(0)."
        )
    # A label of its own keeps the user's cell tags as they are.
    mesh.mark_entities(indicator, 1, label_name=_LABEL)
    region = fd.Submesh(mesh, mesh.topological_dimension, 1, label_name=_LABEL)
    mesh.topology_dm.removeLabel(_LABEL)
    element = mesh.coordinates.ufl_element()
    if region.coordinates.ufl_element() == element:
        return region
    # Submesh keeps only the vertices of a curved mesh.
    return fd.Mesh(fd.Function(fd.FunctionSpace(region, element)).interpolate(mesh.coordinates))
