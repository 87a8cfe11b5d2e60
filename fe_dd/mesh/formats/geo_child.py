"""A script: meshes a Gmsh geometry. Arguments: source, target, size and dimension (0 for any)."""

import sys

import gmsh


def mesh_geometry(source: str, target: str, size: float, dim: int) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if size:
        gmsh.parser.setNumber("size", [size])
    gmsh.merge(source)
    dim = dim or max(gmsh.model.getDimension(), 1)
    if size:
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        smallest = gmsh.option.getNumber("Mesh.MeshSizeMin")
        gmsh.option.setNumber("Mesh.MeshSizeMin", min(smallest, size))
        # Entities merged from a mesh file have no geometry to be meshed from again.
        if not any("Discrete" in gmsh.model.getType(*e) for e in gmsh.model.getEntities()):
            gmsh.model.mesh.clear()
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)


if __name__ == "__main__":
    try:
        mesh_geometry(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]))
    except Exception as error:  # Gmsh raises nothing more specific
        sys.exit(" ".join(str(error).split()))
