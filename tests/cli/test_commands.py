"""The commands, called in this process."""

import re
import runpy
import sys
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py.MPI import COMM_WORLD
from support import CHECKOUT

import fe_dd as dd
from fe_dd.cli import main, run
from fe_dd.cli.choices import method_from
from fe_dd.cli.messages import with_options

ANNULUS = CHECKOUT / "meshes/annulus.msh"


@pytest.fixture
def fe_dd(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["fe-dd"])

    def call(*words, status=0, plots=False):
        # Without matplotlib, a run does not spend most of its time on the plot of its probes.
        monkeypatch.setattr(run, "find_spec", lambda name: plots)
        assert main([str(word) for word in words]) == status
        printed = capsys.readouterr()
        return COMM_WORLD.bcast(printed.err if status else printed.out)

    return call


@pytest.mark.parallel([1, 2])
def test_run_takes_its_options_and_prints_a_summary(fe_dd, folder):
    options = (
        f"--mesh {ANNULUS} --method douglas-gunn --subdomains layers:3 --dt 0.002 --t-end 0.01"
    )
    files = "--output a/b.pvd --probe 0,1.2"
    summary = fe_dd("run", "annulus", *options.split(), *files.split(), plots=True)
    assert (folder / "a/b.probes.png").exists()
    for line in ("method +DouglasGunn", "subdomains +3", "steps +5", "ParaView +a/b.pvd"):
        assert re.search(line, summary)
    assert len(list(ElementTree.parse(folder / "a/b.pvd").iter("DataSet"))) == 6
    assert np.loadtxt(folder / "a/b.csv", delimiter=",", skiprows=1).shape == (6, 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run nothing.py", "no form file nothing.py.*heat_sink"),
        ("run annulus --method crank", "no method 'crank'.*DouglasKim"),
        ("run annulus --method Theta(size=1)", "unexpected keyword"),
        ("run annulus --subdomains stripes", "layers:N"),
        ("run annulus --dt 0", "dt must be positive"),
        ("run annulus --dt 1e-300", "too small to change t"),
        ("run annulus --dt 1e-15", "limit of a run"),
        ("run annulus --times 1000000000000", "limit of a run"),
        ("run annulus --checkpoint a.png --picture a.png", "both need"),
        ("run annulus --mesh nothing.msh", "nothing.msh"),
        pytest.param("run annulus --mesh no.msh", "no.msh", marks=pytest.mark.parallel(2)),
        ("run annulus --restart", "need --checkpoint"),
        ("run annulus --accept-changes", "needs --restart"),
        ("run annulus --method BDF --dt 0.01", "--rtol"),
        (f"inspect {ANNULUS} --size 0.1", "--size"),
        ("new nothing", "no bundled form"),
    ],
)
def test_a_mistake_gets_one_line(fe_dd, words, message):
    assert re.fullmatch(f"fe-dd: .*{message}.*\n", fe_dd(*words.split(), status=1))


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("So pass rtol= to TimeStepper. Leave out part=.", "So pass --rtol. Leave out --part."),
        ("Restart with accept_changes=True.", "Restart with --accept-changes."),
        ("Pass periodic=True, or periodic=False", "Pass --periodic, or --no-periodic"),
        ("Read it with split=[('chip', 2)].", "Read it with --split chip,2."),
        ("As in regions='zone', or regions=().", "As in --regions 'zone', or regions=()."),
        ("Pass ignore='slits' or cell_dim=2.", "Pass --ignore 'slits' or --cell-dim 2."),
        ("Cannot read size=2/part=.msh", "Cannot read size=2/part=.msh"),
        ("Schwarz(Theta(), rtol=1e-06) failed.", "Schwarz(Theta(), rtol=1e-06) failed."),
    ],
)
def test_messages_name_options_and_not_keywords(message, expected):
    assert with_options(message) == expected


def test_methods_are_read_as_in_python_but_not_executed():
    text = "Schwarz(ETD(order=1), window=4, substeps={'chip': 3})"
    assert method_from(text) == dd.Schwarz(dd.ETD(1), window=4, substeps={"chip": 3})
    with pytest.raises(dd.FeDDError, match="no method 'print'"):
        method_from("Theta(print(1))")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("output", ["parts.png", "parts.pvd"])
def test_inspect_lists_groups_and_describes_a_decomposition(fe_dd, folder, output):
    text = fe_dd("inspect", ANNULUS, "--subdomains", "2x2", "--overlap", 1, "--output", output)
    assert re.search("cell type +triangle in 2D\norder +2\ncells +208", text)
    area, length = (re.search(rf"{row} +\d+ +(\S+)", text)[1] for row in ("cells +1", "facets +4"))
    assert [float(area), float(length)] == pytest.approx([1.25 * np.pi, 4 * np.pi], rel=1e-4)
    assert re.search("subdomains +4.*\nbalance.*\ncolours +2\noverlap share +\\d\\d", text)
    assert (folder / output).stat().st_size > 100


def test_inspect_says_what_reading_has_made_of_a_file(fe_dd, folder):
    text = "*Part, name=p\n*Node\n1,0,0\n2,1,0\n3,0,1\n*Element, type=CPS4\n1,1,2,3,3\n"
    (folder / "a.inp").write_text(text + "*Nset, nset=hot\n1,2\n*End Part\n")
    with warnings.catch_warnings(action="ignore"):
        text = fe_dd("inspect", "a.inp", "--part", "p")
    assert re.search("split +1 quadrilateral was split into triangles", text)
    assert re.search("hot +boundary facets from a node set +1 +1 +1\n", text)
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.ElementOrder = 2;'
    (folder / "a.geo").write_text(script + "Transfinite Curve{:} = 5; Periodic Curve{2} = {-4};\n")
    text = fe_dd("inspect", "a.geo", "--periodic", "--straight")
    assert re.search("order +1\n(?s:.*)periodic +yes, 4 pairs of facets", text)
    assert re.search(
        "periodic +in the file, but read apart", fe_dd("inspect", "a.geo", "--no-periodic")
    )


def test_new_copies_a_problem_that_runs_and_never_overwrites_a_change(fe_dd, folder):
    assert "heat_sink" in fe_dd("new")
    fe_dd("new", "annulus", "mine")
    assert re.search("steps +2", fe_dd("run", "mine/forms/annulus.py", "--t-end", 0.02))
    (folder / "mine/forms/annulus.py").write_text("# my work")
    assert "differs" in fe_dd("new", "annulus", "mine", status=1)
    assert (folder / "mine/forms/annulus.py").read_text() == "# my work"


def test_probes_take_negative_coordinates_and_tag_numbers(fe_dd, folder):
    words = "--t-end 0.02 --probe -1.2,0 --integral 1 --method Schwarz(Theta) --subdomains 2"
    fe_dd("run", "annulus", *words.split())
    assert (folder / "out/annulus.csv").read_text().startswith('t,"at -1.2,0",over 1\n')


ROD = """from firedrake import *
import fe_dd as dd
MESH, T_END = "{mesh}", 0.1
{more}
def problem(mesh, tags):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V).assign(1), TestFunction(V), Constant(0.0)
    return dd.Problem((dd.Dt(u) + 30 * u) * v * dx, u, t)
"""


@pytest.mark.parametrize(
    ("more", "words", "times", "error"),
    [
        ("DT = 0.025", "", [0, 0.025, 0.05, 0.075, 0.1], 1e-3),
        ("", "", np.linspace(0, 0.1, 51), 1e-3),
        ("", "--times 0.01,0.1 --rtol 1e-7 --method BDF", [0.01, 0.1], 1e-6),
        ("TIMES = 2", "--method Theta", [0, 0.05, 0.1], 1e-3),
    ],
)
def test_a_form_needs_neither_a_method_nor_a_step(fe_dd, folder, more, words, times, error):
    (folder / "decay.py").write_text(ROD.format(mesh=ANNULUS, more=more))
    fe_dd("run", "decay.py", "--probe", "0,1.2", *words.split())
    rows = np.loadtxt(folder / "out/decay.csv", delimiter=",", skiprows=1)
    assert len(list(ElementTree.parse(folder / "out/decay.pvd").iter("DataSet"))) == len(times)
    assert rows[:, 0] == pytest.approx(times)
    assert rows[:, 1] == pytest.approx(np.exp(-30 * rows[:, 0]), rel=0, abs=error)


def test_a_second_run_keeps_the_first_and_the_files_of_the_user(fe_dd, folder):
    (folder / "decay.py").write_text(ROD.format(mesh=ANNULUS, more="TIMES = 1"))
    words = ["run", "decay.py", "--integral", 1, "--output", "a.pvd"]
    for name in ("a.csv", "a.probes.png"):
        (folder / name).write_text("time,air\n0,2\n")
    assert "a.csv exists" in fe_dd(*words, status=1)
    (folder / "a.csv").rename(folder / "air.csv")
    assert re.search(
        "no plot .*a.probes.png exists", fe_dd(*words, "--checkpoint", "a.h5", plots=True)
    )
    assert (folder / "a.probes.png").read_text() == "time,air\n0,2\n"
    assert "Add --restart" in fe_dd(*words, "--checkpoint", "a.h5", status=1)
    first = (folder / "a.csv").read_text()
    fe_dd(*words, "--t-end", 0.01)
    assert (folder / "a.backup.csv").read_text() == first != (folder / "a.csv").read_text()


def test_a_form_passes_its_settings_to_the_reader_of_the_mesh(fe_dd, folder):
    (folder / "decay.py").write_text(ROD.format(mesh=ANNULUS, more="IGNORE = 'nonsense'"))
    assert "'nonsense'" in fe_dd("run", "decay.py", status=1)


def test_a_form_may_end_on_an_event(fe_dd, folder):
    event = "def until(problem, tags): return lambda t: problem.u.dat.data_ro[0] - 0.5"
    (folder / "decay.py").write_text(ROD.format(mesh=ANNULUS, more=event))
    words = ["run", "decay.py", "--checkpoint", "a.h5", "--probe", "0,1.2"]
    found = re.search(r"event +at t = (\S+)", fe_dd(*words))
    assert float(found[1]) == pytest.approx(np.log(2) / 30, rel=2e-3)
    files = {path: path.read_bytes() for path in folder.rglob("*.*") if path.is_file()}
    assert found[0] in fe_dd(*words, "--restart")
    assert files == {path: path.read_bytes() for path in folder.rglob("*.*") if path.is_file()}


@pytest.mark.slow
def test_new_copies_the_data_of_a_form(fe_dd, folder):
    fe_dd("new", "frost_depth")
    assert "event" not in fe_dd("run", "forms/frost_depth.py", "--t-end", 600, "--times", 1)


def test_methods_may_have_a_prefix_and_arithmetic():
    assert method_from("dd.Theta(1/2 + 2**-2)") == dd.Theta(0.75)
    assert method_from("fe_dd.Schwarz(dd.ETD, window=2*3)") == dd.Schwarz(dd.ETD(), window=6)
    with pytest.raises(dd.FeDDError, match=r": x\[0\] is not a number, text or method"):
        method_from("Theta(x[0])")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_a_form_file_runs_however_it_was_saved(fe_dd, folder, encoding):
    text = (CHECKOUT / "forms/annulus.py").read_text(encoding="utf-8") + "# at 20 °C\n"
    (folder / "mine.py").write_text(text, encoding=encoding, newline="\r\n")
    assert "steps" in fe_dd("run", "mine.py", "--mesh", ANNULUS, "--t-end", 0, "--output", "none")
    (folder / "mine.py").write_text("def problem(:", encoding=encoding)
    assert "line 1 is not valid Python" in fe_dd("run", "mine.py", status=1)


def test_a_split_comes_from_the_form_file_or_the_command_line(fe_dd, folder):
    fe_dd("run", "permeation", "--size", 1e-3, "--times", 1)
    assert (folder / "out/permeation.csv").read_text().startswith("t,from tungsten to steel\n")
    wall = CHECKOUT / "meshes/lined_wall.geo", "--size", 1e-3
    counts = [
        re.search(r"vertices +(\d+)", fe_dd("inspect", *wall, *more))[1]
        for more in ((), ("--split", "1,steel"))
    ]
    assert int(counts[1]) - int(counts[0]) == 5


@pytest.mark.parametrize(
    ("more", "words", "is_split", "arguments"),
    [
        ("", "", False, {}),
        ("RTOL = 1e-2", "--dt 0.05", False, {"dt": 0.05}),
        ("", "--subdomains boxes:2x1 --rtol 1e-2", True, {"rtol": 1e-2}),
        ("SUBDOMAINS, DT = '2x1', 0.05", "", True, {"dt": 0.05}),
    ],
)
def test_the_default_method_is_that_of_the_stepper(fe_dd, folder, more, words, is_split, arguments):
    (folder / "decay.py").write_text(ROD.format(mesh=ANNULUS, more=more))
    summary = fe_dd("run", "decay.py", "--times", 1, "--output", "none", *words.split())
    mesh, tags = dd.read_mesh(ANNULUS)
    problem = runpy.run_path("decay.py")["problem"](mesh, tags)
    parts = dd.Decomposition.boxes(mesh, [2, 1]) if is_split else None
    stepper = dd.TimeStepper(problem, None, parts, **arguments)
    assert re.search("method +(.*)", summary)[1] == stepper.stats.method


def test_a_form_file_starts_steady_and_has_values_fields_and_events(fe_dd, folder):
    (folder / "tank.py").write_text(f"""
from firedrake import *
import fe_dd as dd
MESH, T_END, TIMES, STEADY, BALANCE = {str(ANNULUS)!r}, 9.0, 2, True, True

def problem(mesh, tags):
    u, t = Function(V := FunctionSpace(mesh, "CG", 1), name="c"), Constant(0.0)
    return dd.Problem((dd.Dt(u) + u - conditional(t > 0, 0, 2)) * TestFunction(V) * dx, u, t)

run_values = lambda problem, tags: {{"top": dd.Max(problem.u)}}
run_fields = lambda problem, tags: {{"highest": dd.Peak(problem.u)}}
run_events = lambda problem, tags: [dd.Event(dd.Mean(problem.u), 1)]
""")
    assert re.search(r"event +at t = 0\.693", fe_dd("run", "tank.py"))
    header, *rows = (folder / "out/tank.csv").read_text().splitlines()
    assert header == "t,top,c stored,c supplied,c imbalance"
    assert [float(row.split(",")[1]) for row in rows] == pytest.approx([2, 1], abs=1e-3)
    assert b"highest" in (folder / "out/tank/tank_1.vtu").read_bytes()
