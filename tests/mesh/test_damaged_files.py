import numpy as np
import pytest
from mesh.samples import (
    PLATE,
    PLATE_GROUPS,
    POINTS,
    TRIANGLES,
    msh2,
    volume,
    write_gmsh,
    write_meshio,
    write_text,
)

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh
from fe_dd.mesh.formats.child_process import ChildError, call

HUGE = 10**12


@pytest.mark.parametrize(
    ("extension", "options"),
    [
        ("msh", {}),
        ("msh", {"Binary": 1}),
        ("msh", {"MshFileVersion": 2.2}),
        ("msh", {"MshFileVersion": 2.2, "Binary": 1}),
        ("vtk", {}),
        ("vtk", {"Binary": 1}),
        ("med", {}),
    ],
)
def test_truncated_files_from_gmsh(folder, extension, options):
    assert_refused_when_cut(write_gmsh(folder / f"a.{extension}", PLATE + PLATE_GROUPS, **options))


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf"])
def test_truncated_files_from_meshio(folder, name):
    assert_refused_when_cut(write_meshio(folder / name, POINTS, [("triangle", TRIANGLES)]))


def assert_refused_when_cut(path):
    data = path.read_bytes()
    for share in (0.3, 0.7, 0.97):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(FeDDError, match=f"{path.name}.*truncated or damaged"):
            read_mesh(path)


def strip(count):
    points = [(x, y, 0) for x in range(count + 1) for y in (0, 1)]
    cells = np.add.outer(2 * np.arange(count), [[0, 2, 3], [0, 3, 1]]).reshape(-1, 3)
    return points, [("triangle", cells.astype("i4"))]


@pytest.mark.parametrize(
    ("extension", "lines"),
    [("inp", 2), ("inp", 20), ("obj", 2), ("nas", 1), ("mesh", 1), ("vol", 1), ("dato", 1)],
)
def test_a_file_that_was_cut_between_lines(folder, extension, lines):
    path = write_meshio(folder / f"a.{extension}", *strip(20))
    write_text(path, "\n".join(path.read_text().strip().split("\n")[:-lines]) + "\n")
    with pytest.raises(FeDDError, match=r"truncated.*ignore='truncation'"):
        read_mesh(path)
    assert volume(read_mesh(path, ignore="truncation")[0]) == pytest.approx(20 - lines // 2)


@pytest.mark.parametrize("extension", ["inp", "obj", "off"])
def test_a_file_that_was_cut_in_its_last_number(folder, extension):
    points, [(kind, cells)] = strip(6)
    # The cut moves the last corner to the far side of the edge that its cell shares.
    cells = np.vstack([cells[:-2], [10, 13, 11], [10, 13, 12]])
    path = write_meshio(folder / f"a.{extension}", points, [(kind, cells)])
    text = path.read_text().rstrip()
    assert volume(read_mesh(write_text(path, text))[0]) == pytest.approx(6)
    with pytest.raises(FeDDError, match="may be cut off"):
        read_mesh(write_text(path, text[:-1]))


def test_a_text_stl_file_needs_its_end(folder):
    path = write_meshio(folder / "a.stl", *strip(2))
    with pytest.raises(FeDDError, match=r"truncated.*endsolid"):
        read_mesh(write_text(path, path.read_text().partition("endsolid")[0]))


@pytest.mark.parametrize(
    ("ending", "evidence"),
    [
        ("*Elset, elset=a\n4, 5\n", "lists the element 5"),
        ("*Nset, nset=a\n", "ends before the data"),
        ("*Step\n*Heat Transfer\n", "no .End Step"),
    ],
)
def test_an_abaqus_file_with_a_loose_end(folder, ending, evidence):
    path = write_meshio(folder / "a.inp", *strip(2))
    with pytest.raises(FeDDError, match=f"truncated.*{evidence}"):
        read_mesh(write_text(path, path.read_text() + ending))


@pytest.mark.parametrize(
    "free",
    [[(9, 9, 0), (10, 9, 0), (11, 9, 0)], [(x + 0.5, 0.5, 0) for x in range(20)]],
    ids=["reference nodes", "centres"],
)
def test_free_nodes_that_are_no_mesh(folder, free):
    points, cells = strip(20)
    assert volume(read_mesh(write_meshio(folder / "a.inp", points + free, cells))[0]) == (
        pytest.approx(20)
    )


@pytest.mark.parametrize(
    ("name", "include"), [("inp", "*Include, input={}"), ("bdf", "INCLUDE '{}'")]
)
def test_includes_that_multiply(folder, name, include):
    write_text(folder / f"30.{name}", "\n")
    for level in range(30):
        write_text(folder / f"{level}.{name}", 2 * f"{include.format(f'{level + 1}.{name}')}\n")
    with pytest.raises(FeDDError, match="includes more than 10,000 files"):
        read_mesh(folder / f"0.{name}")


FALSE_CLAIMS = {
    "a.xml": f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="{HUGE}"/><cells/></mesh>'
    "</dolfin>",
    "2.msh": f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{HUGE}\n1 0 0 0\n$EndNodes\n",
    "4.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
    f"$Nodes\n1 {HUGE} 1 1\n0 1 0 1\n1\n0 0 0\n$EndNodes",
    "a.vtk": f"# vtk DataFile Version 4.2\n\nASCII\nDATASET POLYDATA\nPOINTS {HUGE} float\n",
    "b.vtk": f"# vtk DataFile Version 4.2\n\nASCII\nDATASET POLYDATA\nPOLYGONS 1 {HUGE}\n",
    "a.vtu": f'<VTKFile><UnstructuredGrid><Piece NumberOfPoints="{HUGE}"/>',
    "a.xdmf": f'<Xdmf><Domain><Grid><Geometry><DataItem Dimensions="{HUGE} 3">0 0 0</DataItem>'
    "</Geometry></Grid></Domain></Xdmf>",
}


@pytest.mark.parametrize("name", FALSE_CLAIMS)
def test_a_header_that_claims_too_much(folder, name):
    with pytest.raises(FeDDError, match=r"claims.*000000000"):
        read_mesh(write_text(folder / name, FALSE_CLAIMS[name]))


def test_a_header_that_claims_too_little(folder):
    text = msh2(POINTS, [(2, 0, cell) for cell in TRIANGLES]).replace(
        "$Elements\n4", "$Elements\n3"
    )
    with pytest.raises(FeDDError, match="more than its header"):
        read_mesh(write_text(folder / "a.msh", text))


@pytest.mark.parametrize("extension", ["msh", "vtu", "vtk", "xdmf", "inp", "med", "exo", "geo"])
def test_a_file_of_another_kind(folder, extension):
    with pytest.raises(FeDDError, match=f"a.{extension}"):
        read_mesh(write_text(folder / f"a.{extension}", "<html>Not found</html>\n"))


def test_a_library_that_crashes_takes_only_its_own_process(folder):
    script = write_text(folder / "crash.py", "import signal; signal.raise_signal(signal.SIGKILL)")
    with pytest.raises(ChildError, match="it stopped with status -9"):
        call(script, "read")
