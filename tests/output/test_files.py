"""A run destroys nothing: it refuses the files of others, and keeps a backup of its own."""

import csv
import errno
import io
import os
import resource
import shutil
import signal
import warnings
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from firedrake import *
from support import frames, point_data

import fe_dd as dd
from fe_dd import Dt
from fe_dd.output.paraview import Series


class Tank:
    """u = rate * t, with all three kinds of output."""

    def __init__(self):
        V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
        self.u, self.t, self.rate = Function(V, name="u"), Constant(0.0), Constant(1.0)
        self.problem = dd.Problem((Dt(self.u) - self.rate) * TestFunction(V) * dx, self.u, self.t)

    def stepper(self, rate=1.0, t=0.0):
        self.rate.assign(rate), self.u.assign(rate * t if t else 0), self.t.assign(t)
        return dd.TimeStepper(self.problem, dd.Theta(), dt=1)

    def probes(self, path, name="a"):
        return dd.Probes(self.problem, path, integrals={name: self.u * dx})

    def files(self, folder, checkpoint=True):
        paths = {"output": folder / "u.pvd", "probes": self.probes(folder / "u.csv")}
        return paths | ({"checkpoint": folder / "u.h5"} if checkpoint else {})

    def run(self, folder, rate=1.0, end=2, checkpoint=True):
        self.stepper(rate).run(end, **self.files(folder, checkpoint))


tank = pytest.fixture(name="tank")(cache(lambda: Tank()))


def once(action):
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        action()
    COMM_WORLD.barrier()


def contents(folder):
    COMM_WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    COMM_WORLD.barrier()
    return found


def results(folder, stem):
    """The values of u, on which the series and the probes must agree."""
    rows = np.loadtxt(folder / f"{stem}.csv", delimiter=",", skiprows=1, ndmin=2)
    series = [(t, point_data(grid, "u")[0]) for t, grid in frames(folder / f"{stem}.pvd")]
    assert np.array(series) == pytest.approx(rows)
    COMM_WORLD.barrier()
    return rows[:, 1].round(9).tolist()


def saved(path):
    with h5py.File(path) as file:
        return pytest.approx(file["fe_dd/array 1"][0])


def text(content):
    def write(path):
        path.parent.mkdir(exist_ok=True)
        path.write_text(content)

    return write


def firedrake_checkpoint(path):
    with CheckpointFile(str(path), "w", comm=COMM_SELF) as file:
        file.save_mesh(UnitIntervalMesh(2, comm=COMM_SELF))


def link(path):
    path.with_stem("mine").write_text("mine")
    path.symlink_to(path.with_stem("mine"))


COLLECTION = """<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1"{}>\n<Collection>
<DataSet timestep="0" file="{}"/>\n</Collection>\n</VTKFile>\n"""
FOREIGN = {
    "other columns": ("u.csv", text("t,b\n0.0,0.0\n1.0,2.0\n")),
    "typed numbers": ("u.csv", text("t,a\n0,0\n1,2.50\n")),
    "another start": ("u.csv", text("t,a\n0.0,20.5\n1.0,21.5\n")),
    "one line": ("u.csv", text("notes")),
    "Firedrake's series": ("u.pvd", text(COLLECTION.format(' byte_order="x"', "u/u_0.vtu"))),
    "other frames": ("u.pvd", text(COLLECTION.format("", "mine.vtu"))),
    "no XML": ("u.pvd", text("notes")),
    "frame": ("u/u_1.vtu", text('<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid">')),
    "file for the folder": ("u", text("notes")),
    "no HDF5": ("u.h5", text("notes")),
    "Firedrake's checkpoint": ("u.h5", firedrake_checkpoint),
    **{f"link {name}": (name, link) for name in ("u.csv", "u.pvd", "u.h5")},
}


@pytest.mark.parallel([1, 2])
def test_a_file_of_the_user_is_refused_before_the_first_step(folder, tank):
    for number, (name, write) in enumerate(FOREIGN.values()):
        place = folder / str(number)
        once(lambda path=place / name, write=write: (path.parent.mkdir(parents=True), write(path)))
        before, stepper = contents(place), tank.stepper()
        with pytest.raises(dd.FeDDError, match="another path"):
            stepper.run(2, **tank.files(place))
        assert contents(place) == before and stepper.stats.steps == 0


@pytest.mark.parametrize("name", ["u.csv", "u.pvd", "u.h5", "u/u_1.vtu"])
def test_so_is_one_that_has_taken_the_place_of_a_result(folder, tank, name):
    tank.run(folder)
    (folder / name).write_text("t,a\n0,7\n")
    before = contents(folder)
    with pytest.raises(dd.FeDDError, match=f"{name} exists"):
        tank.run(folder)
    assert contents(folder) == before


def test_a_table_that_may_be_a_measurement_is_kept_for_good(folder, tank):
    (folder / "u.csv").write_text(measured := "t,a\n0.0,0.0\n1.0,7.5\n")
    for rate in (1, 2, 3):
        tank.run(folder, rate, checkpoint=False)
    assert (folder / "u.backup.csv").read_text() == measured
    assert sorted(path.name for path in folder.glob("u.backup*.csv"))[1:] == ["u.backup2.csv"]


@pytest.mark.parallel([1, 2])
def test_a_run_that_starts_over_keeps_one_backup(folder, tank, caplog):
    tank.run(folder, 1, end=3)
    tank.run(folder, 2)
    assert (results(folder, "u.backup"), saved(folder / "u.backup.h5")) == ([0, 1, 2, 3], 3)
    assert COMM_WORLD.rank or "u.backup.pvd" in caplog.text
    tank.run(folder, 3)
    names = set(contents(folder))
    tank.run(folder, 4)
    assert (results(folder, "u.backup"), saved(folder / "u.backup.h5")) == ([0, 3, 6], 6)
    assert (results(folder, "u"), saved(folder / "u.h5")) == ([0, 4, 8], 8)
    assert set(contents(folder)) == names
    assert len(list(folder.glob("u.backup/*"))) == len(list(folder.glob("u/*")))


def test_a_restart_backs_up_the_later_results_but_not_its_checkpoint(folder, tank, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "This file system has no links")

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    stepper = tank.stepper()
    stepper.run(2, checkpoint_every=1, **tank.files(folder))
    stepper.run(4, **tank.files(folder, checkpoint=False))
    (stepper := tank.stepper()).restart(folder / "u.h5")
    tank.rate.assign(5)
    stepper.run(3, **tank.files(folder))
    assert results(folder, "u") == [0, 1, 2, 7]
    shutil.rmtree(folder / "u")
    assert results(folder, "u.backup") == [0, 1, 2, 3, 4]
    assert not (folder / "u.backup.h5").exists()
    tank.t.assign(0)
    stepper.run(5, checkpoint=folder / "u.h5")
    assert saved(folder / "u.backup.h5") == 7


def test_a_first_frame_on_its_own_does_not_push_out_the_backup(folder, tank):
    tank.run(folder, 1, checkpoint=False)
    stepper = tank.stepper(2)
    for end in (0, 1):
        stepper.run(end, **tank.files(folder, checkpoint=False))
    assert (results(folder, "u.backup"), results(folder, "u")) == ([0, 1, 2], [0, 2])


def test_a_single_result_stays_when_the_run_goes_on(folder, tank):
    stepper = tank.stepper()
    for end in (1, 2):
        stepper.run(end, times=[end], **tank.files(folder, checkpoint=False))
    assert results(folder, "u") == [1, 2]


def test_files_with_the_names_of_backups_and_receipts_stay(folder, tank):
    names = ["u.backup.csv", "u.backup.pvd", "u.backup2/u_0.vtu", "u/notes"]
    for name in [*names, ".u.backup2-h5.fe_dd", "u.h5.part", "u.pvd.part", "u.csv.part"]:
        text("mine")(folder / name)
    tank.stepper(9).run(1, checkpoint=folder / "u.backup.h5")
    before = contents(folder)
    for rate in (1, 2, 3):
        tank.run(folder, rate)
    assert contents(folder).items() >= before.items()
    assert [point_data(grid, "u")[0] for _, grid in frames(folder / "u.backup3.pvd")][-1] == (
        saved(folder / "u.backup3.h5")
    )


@pytest.mark.parallel([1, 2])
def test_a_run_that_fails_at_once_changes_nothing(folder, tank):
    tank.run(folder, 1), tank.run(folder, 2)
    before = contents(folder)
    for place in (folder, folder / "new"):
        with pytest.raises(dd.StepError):
            tank.run(place, np.nan)
    for wrong, message in [
        ({"times": [5]}, "after t_end"),
        ({"checkpoint": folder}, "a folder"),
        ({"checkpoint": folder / "u.csv", "output": None}, "u.csv"),
        ({"checkpoint": folder / "b", "probes": tank.probes(folder / "u/../b")}, "both need"),
        ({"checkpoint": folder / "b", "output": folder / "b.pvd"}, "both need"),
    ]:
        with pytest.raises(dd.FeDDError, match=message):
            tank.stepper().run(2, **tank.files(folder) | wrong)
    assert contents(folder) == before


def test_links_are_followed_and_stay(folder, tank):
    for name in ("u.csv", "u.pvd", "u.h5"):
        (folder / name).symlink_to(f"scratch/{name}")
    tank.run(folder, 1), tank.run(folder, 2)
    assert all(path.is_symlink() for path in folder.glob("u.*"))
    assert results(folder / "scratch", "u") == [0, 2, 4]
    assert results(folder / "scratch", "u.backup") == [0, 1, 2]


def test_a_renamed_series_keeps_its_frames(folder, tank):
    tank.run(folder, 1, checkpoint=False)
    for suffix in ("pvd", "csv"):
        (folder / f"u.{suffix}").rename(folder / f"first.{suffix}")
    for rate in (2, 3):
        tank.run(folder, rate, checkpoint=False)
    assert (results(folder, "first"), results(folder, "u")) == ([0, 1, 2], [0, 3, 6])


def test_a_run_sees_what_has_happened_to_its_files_since_the_last(folder, tank):
    stepper, files = tank.stepper(), tank.files(folder, checkpoint=False)
    stepper.run(2, **files)
    (other := Tank()).stepper(5).run(1, **other.files(folder, checkpoint=False))
    stepper.run(3, **files)
    assert results(folder, "u") == [0, 5, 2, 3]
    for path, cut in ((folder / "u.pvd", 40), (folder / "u.csv", 3)):
        path.write_bytes(path.read_bytes()[:-cut])
    stepper.run(4, **files)
    assert results(folder, "u") == [0, 5, 2, 3, 4]
    shutil.rmtree(folder)
    stepper.run(5, **files)
    assert results(folder, "u") == [4, 5]


def test_a_run_does_not_read_or_rewrite_the_earlier_results(folder, tank, monkeypatch):
    tank.run(folder, checkpoint=False)
    for name in ("read_bytes", "write_bytes", "replace"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))
    monkeypatch.setattr(os, "listdir", guarded(os.listdir))
    tank.stepper(t=2.0).run(4, **tank.files(folder, checkpoint=False))
    monkeypatch.undo()
    assert results(folder, "u") == [0, 1, 2, 3, 4]


def guarded(function):
    def call(path, *rest):
        assert Path(path).suffix != ".part" and Path(path).stem != "u"
        return function(path, *rest)

    return call


@pytest.mark.parametrize("name", ["u.pvd", "u.csv"])
def test_a_full_disk_leaves_a_whole_file_that_goes_on(folder, tank, name):
    stepper, files = tank.stepper(), tank.files(folder, checkpoint=False)
    stepper.run(40, **files)
    before, limits = (folder / name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 3, limits[1]))
    try:
        with pytest.raises(dd.FeDDError, match=f"Cannot write .*{name}"):
            stepper.run(41, **files | {"probes" if name == "u.pvd" else "output": None})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits), signal.signal(signal.SIGXFSZ, handler)
    assert (folder / name).read_bytes().rstrip() == before.rstrip()
    stepper.run(42, **files)
    assert results(folder, "u") == list(range(43))


def test_a_single_frame_is_as_safe_as_a_run(folder, tank):
    tank.run(folder, checkpoint=False)
    Series(folder / "u.pvd", [tank.u]).write(0.0)
    counts = [len(list(frames(folder / name))) for name in ("u.pvd", "u.backup.pvd")]
    assert counts == [1, 3]


def test_any_name_stays_text_and_its_files_go_on(folder, tank):
    name, path = 'a,"b"\r\n<c>\x0b\udcb5', folder / 'a&b "é".pvd'
    u = Function(tank.u.function_space(), name=name)
    for end in (1, 2):
        tank.stepper(t=end - 1.0).run(end, probes=tank.probes(folder / "u.csv", name))
        tank.stepper(t=end - 1.0).run(end, probes=(other := tank.probes(folder / "v.csv", "a\r\0")))
        Series(path, [u]).write(end)
        for one in (folder / "u.csv", folder / "v.csv", path):
            os.utime(one, (0, 0))  # so that it is read again
    header, *rows = csv.reader(io.StringIO((folder / "u.csv").read_bytes().decode(), ""))
    assert (header, len(rows)) == (["t", 'a,"b"\r\n<c>\x0b\\udcb5'], 3)
    assert len(list(ElementTree.parse(path).iter("DataSet"))) == 2
    assert [grid.GetPointData().GetNumberOfArrays() for _, grid in frames(path)] == [1, 1]
    with warnings.catch_warnings(action="ignore"):  # the font has no glyph for a carriage return
        other.plot(folder / "v.svg")
    assert ElementTree.parse(folder / "v.svg").getroot().tag.endswith("svg")


def test_a_plot_replaces_only_a_plot(folder, tank):
    tank.stepper().run(1, probes=(probes := tank.probes(folder / "table.svg")))
    probes.plot(folder / "u.svg"), probes.plot(folder / "u.svg")
    (folder / "u.svg").write_text((folder / "u.svg").read_text() + "<!-- my arrows -->")
    (folder / "photo.png").write_bytes(b"\x89PNG")
    before = contents(folder)
    for name in ("u.svg", "photo.png", "table.svg"):
        with pytest.raises(dd.FeDDError, match="a picture that it wrote"):
            probes.plot(folder / name)
    with pytest.raises(dd.FeDDError, match="a picture that it wrote"):
        dd.compare(tank.problem, dt=1, picture=folder / "photo.png")
    assert contents(folder) == before
