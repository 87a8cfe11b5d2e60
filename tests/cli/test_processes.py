"""The command as a process of its own: start-up, signals, a full disk, and installation."""

import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
from support import CHECKOUT, outside_mpi

from fe_dd.cli import main

COMMAND = [sys.executable, "-m", "fe_dd"]
RUN = [*COMMAND, "run", "annulus", "--checkpoint", "state.h5", "--output", "u.pvd", "--every", "5"]


def environment(path=CHECKOUT):
    return outside_mpi() | {"PYTHONPATH": str(path)}


def call(words, folder, path=CHECKOUT, **options):
    return subprocess.run(
        words,
        cwd=folder,
        env=environment(path),
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )


@pytest.fixture
def run_here(tmp_path, monkeypatch, capsys):
    """Call `RUN` in this process, which has started already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["fe-dd"])

    def run(*words):
        assert main([*RUN[len(COMMAND) :], *words]) == 0
        return capsys.readouterr().out

    return run


def times(folder):
    frames = list(ElementTree.parse(folder / "u.pvd").iter("DataSet"))
    assert all((folder / frame.get("file")).read_bytes().endswith(b"File>\n") for frame in frames)
    return np.array([float(frame.get("timestep")) for frame in frames])


def test_help_does_not_start_firedrake(tmp_path):
    result = call([sys.executable, "-X", "importtime", "-m", "fe_dd", "run", "--help"], tmp_path)
    assert "--subdomains" in result.stdout
    assert "argparse" in result.stderr
    assert "firedrake" not in result.stderr


def test_a_missing_firedrake_gets_one_line_of_advice(tmp_path):
    result = call([sys.executable, "-S", "-m", "fe_dd", "run", "annulus"], tmp_path)
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "firedrakeproject.org/install" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_run_that_is_stopped_goes_on_without_a_gap_or_a_repeated_time(
    tmp_path, run_here, number, status
):
    often = ["--checkpoint-every", "7"] if number == signal.SIGKILL else []
    process = subprocess.Popen([*RUN, "--t-end", "1e4", *often], cwd=tmp_path, env=environment())
    try:
        while process.poll() is None and not (tmp_path / "u/u_6.vtu").exists():
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(timeout=120) == status
    finally:
        process.kill()
    end = times(tmp_path)[-1] + 0.5
    summary = run_here("--t-end", f"{end:.2f}", "--restart")
    restarted_at = float(summary.split("t = ")[1].split()[0])
    assert restarted_at > end - 0.5 - (0.075 if often else 1e-9)
    assert np.allclose(times(tmp_path), 0.05 * np.arange(round(end / 0.05) + 1))


@pytest.mark.slow
def test_a_full_disk_leaves_the_checkpoint_and_the_series_whole(tmp_path, run_here):
    run_here("--t-end", "0.1")
    before = (tmp_path / "state.h5").read_bytes()
    # The limit starts with the problem, since MPI's own files are larger.
    (tmp_path / "limited.py").write_text(
        (CHECKOUT / "forms/annulus.py")
        .read_text()
        .replace("__file__", repr(str(CHECKOUT / "forms/x")))
        + f"import resource\nresource.setrlimit({resource.RLIMIT_FSIZE}, (200_000, 200_000))\n"
    )
    words = [word.replace("annulus", "limited.py") for word in RUN]
    result = call([*words, "--t-end", "0.2", "--restart"], tmp_path)
    assert result.returncode == 1
    assert "Cannot write state.h5" in result.stderr
    assert (tmp_path / "state.h5").read_bytes() == before
    assert np.allclose(times(tmp_path), [0, 0.05, 0.1, 0.15, 0.2])
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_solves_a_bundled_problem_outside_the_checkout(tmp_path, source):
    pip, tree, site = [sys.executable, "-m", "pip"], tmp_path / "tree", tmp_path / "site"
    quick = ["--no-deps", "--no-build-isolation", "--no-index"]
    for name in ("fe_dd", "forms", "meshes"):
        shutil.copytree(CHECKOUT / name, tree / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, tree)
    if source == "wheel":
        call([*pip, "wheel", *quick, "-w", tmp_path, tree], tmp_path, check=True)
        (package,) = tmp_path.glob("*.whl")
        names = zipfile.ZipFile(package).namelist()
        assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"fe_dd"}
        assert "fe_dd/py.typed" in names
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            call(["git", *words], tree, check=True)
        package = f"git+{tree.as_uri()}"
    call([*pip, "install", *quick, "--target", site, package], tmp_path, check=True)
    shutil.rmtree(tree)

    words = [sys.executable, site / "bin/fe-dd", "run", "annulus", "--t-end", "0.02"]
    result = call(["mpiexec", "-n", "2", *words], tmp_path, site)
    assert result.stdout.count("on 2 ranks") == 1, result.stderr
    assert (tmp_path / "out/annulus/annulus_2.pvtu").exists()
    where = call(
        [sys.executable, "-c", "import importlib.util as u; print(u.find_spec('fe_dd').origin)"],
        tmp_path,
        site,
    )
    assert where.stdout.startswith(str(site))
