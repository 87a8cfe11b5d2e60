import h5py
import meshio
import numpy as np
import pytest
from mesh.samples import POINTS, TRIANGLES, assert_measures, on_rank_zero, write_meshio

from fe_dd.errors import FeDDError
from fe_dd.mesh import read_mesh

CELLS = [("triangle", TRIANGLES)]


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
def test_mixed_topology_from_meshio(folder, storage):
    cells = [("line", [[0, 3]]), *CELLS, ("line", [[2, 5], [0, 1]])]
    fields = {
        "gmsh:physical": [[1], [1, 1, 1, 2], [1, 0]],
        "gmsh:geometrical": [[1], [1] * 4, [2, 3]],
    }
    path = write_meshio(
        folder / "a.xdmf", POINTS, cells, {"data_format": storage}, cell_data=fields
    )
    assert_measures(read_mesh(path), 2, {"1": 1.5, "2": 0.5}, {"1": 2})


def test_choosing_among_fields(folder):
    fields = {
        "zone": [[1, 1, 2, 2]],
        "owner": [[1, 2, 2, 2]],
        "real": [[1.0] * 4],
        "T": [[0.5] * 4],
    }
    path = write_meshio(folder / "a.xdmf", POINTS[:, :2], CELLS, cell_data=fields)
    with pytest.raises(FeDDError, match=r"cells: 'zone', 'owner'\. .*regions='zone'"):
        read_mesh(path)
    with pytest.raises(FeDDError, match=r"no integer cell field 'T'.*'zone', 'owner', 'real'"):
        read_mesh(path, regions="T")
    assert_measures(read_mesh(path, regions="owner"), 2, {"1": 0.5, "2": 1.5})
    assert_measures(read_mesh(path, regions="real"), 2, {"1": 2})
    assert_measures(read_mesh(path, regions=()), 2)


def write_as_dolfinx(path):
    def item(name):
        return f'<DataItem Format="HDF">a.h5:/{name}</DataItem>'

    def tag_grid(name, kind):
        return f"""<Grid Name="{name}" GridType="Uniform">
        <xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
        <Topology TopologyType="{kind}">{item(name)}</Topology>
        <Attribute Name="{name}" Center="Cell">{item(name + "_values")}</Attribute></Grid>"""

    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.update(points=POINTS[:, :2], topology=TRIANGLES)
        file.update(cells=TRIANGLES[:0:-1], cells_values=[[2], [2], [1]])
        file.update(facets=[[1, 4], [0, 3]], facets_values=[[3], [1]])
    path.write_text(f"""<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
    <Grid Name="mesh" GridType="Uniform">
    <Topology TopologyType="Triangle" NodesPerElement="3">{item("topology")}</Topology>
    <Geometry GeometryType="XY">{item("points")}</Geometry></Grid>
    {tag_grid("cells", "Triangle")}{tag_grid("facets", "PolyLine")}</Domain></Xdmf>""")


@pytest.mark.parallel([1, 2, 3])
def test_a_grid_for_each_set_of_tags(folder):
    read = read_mesh(on_rank_zero(write_as_dolfinx, folder / "a.xdmf"))
    assert_measures(read, 2, {"1": 0.5, "2": 1}, {"1": 1}, {"3": 1})


def test_a_time_series(folder, monkeypatch):
    monkeypatch.chdir(folder)  # meshio puts the HDF5 file into the working directory
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, CELLS)
        for step in (1, 2):
            writer.write_data(step, cell_data={"zone": [np.full(4, step)]})
    assert_measures(read_mesh("a.xdmf"), 2, {"1": 2})


def test_missing_or_hollow_data(folder):
    path = write_meshio(folder / "a.xdmf", POINTS, CELLS)
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("data0", (10**12, 3), float, chunks=(10, 3))
    with pytest.raises(FeDDError, match="more than the file can hold"):
        read_mesh(path)
    (folder / "a.h5").unlink()
    with pytest.raises(FeDDError, match=r"a\.h5 is missing"):
        read_mesh(path)
