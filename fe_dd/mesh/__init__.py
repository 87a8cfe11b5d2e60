"""Mesh files in, a Firedrake mesh and its named groups out."""

from fe_dd.mesh.read import read_mesh
from fe_dd.mesh.tags import Tags, UnknownGroupError, tags_of

__all__ = ["Tags", "UnknownGroupError", "read_mesh", "tags_of"]
