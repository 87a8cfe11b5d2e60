"""Checkpoints of each format, and the series and probes beside them, as a release wrote them."""

import json
import shutil
import tarfile

import numpy as np
import pytest
from firedrake import COMM_WORLD, errornorm
from stored_runs import ADAPTIVE, DT, END, FIXED, SAMPLES, Drift, Stop, files
from support import by_position, frames

import fe_dd as dd


@pytest.fixture(scope="module", params=sorted(SAMPLES.glob("*_runs.tar.xz")), ids=lambda p: p.name)
def stored(request, tmp_path_factory):
    """The folder of the files, and how each run went on when it was not stopped."""
    folder = tmp_path_factory.mktemp("stored")
    if COMM_WORLD.rank == 0:
        with tarfile.open(request.param) as archive:
            for member in archive:
                if member.isfile():
                    (path := folder / member.name).parent.mkdir(exist_ok=True)
                    path.write_bytes(archive.extractfile(member).read())
    folder = COMM_WORLD.bcast(folder)
    return folder, json.loads((folder / "runs.json").read_text())


def restarted(stored, name):
    if name.startswith("rkc") and name not in stored[1]:
        pytest.skip("RKC is newer than this format")
    run, unbroken = (FIXED | ADAPTIVE)[name], stored[1][name]
    stepper = run.stepper(problem := run.build())
    stepper.restart(stored[0] / f"{name}.h5")
    assert (float(problem.t), stepper.stats.steps) == (unbroken["t"], unbroken["steps"])
    assert stepper.stats.method == unbroken["method"]
    return problem, stepper, unbroken


def gap(problem, unbroken):
    return abs(by_position(problem.fields[-1]) - unbroken["end"]).max() / np.ptp(unbroken["end"])


@pytest.mark.parallel([1, 2])
def test_format_4_opens_with_its_coefficients():
    (drift := Drift()).stepper.restart(SAMPLES / "format_4.h5")
    drift.stepper.run(2)
    assert errornorm(3 * drift.f, drift.u) < 1e-11


def test_every_method_has_a_stored_run(stored):
    public = {kind for name in dd.__all__ if hasattr(kind := getattr(dd, name), "build")}
    assert {type(run.method) for run in ADAPTIVE.values()} >= public - {dd.Method}
    assert {*stored[1], "rkc_fixed", "rkc_rtol"} == {*FIXED, *ADAPTIVE}


def test_the_default_goes_on_from_the_former_default_on_subdomains(stored):
    run, name = ADAPTIVE["default_subdomains_rtol"]._replace(method=None), "default_subdomains_rtol"
    (stepper := run.stepper(problem := run.build())).restart(stored[0] / f"{name}.h5")
    stepper.run(END)
    assert gap(problem, stored[1][name]) < run.rtol


@pytest.mark.quick_sample(7)
@pytest.mark.parametrize("name", FIXED)
def test_fixed_steps_go_on_as_if_unbroken(stored, tmp_path, name):
    """The run is stopped once more, so that today's checkpoints are tested too."""

    def stop(t):
        if t > 8 * DT:
            raise Stop

    problem, stepper, unbroken = restarted(stored, name)
    u = problem.u.copy(deepcopy=True)
    with pytest.raises(Stop):
        stepper.run(END, callback=stop, checkpoint=tmp_path / "again.h5")
    (stepper := FIXED[name].stepper(problem)).restart(tmp_path / "again.h5")
    assert float(problem.t) == 9 * DT
    stepper.run(END)
    assert gap(problem, unbroken) < 1e-12
    if FIXED[name].has_memory:
        problem.u.assign(u), problem.t.assign(unbroken["t"])
        stepper.run(END)
        assert gap(problem, unbroken) > 1e-9


# These differ from another run under a tolerance only in what the fixed runs cover too.
VARIANTS = ("schwarz_etd", "schwarz_s", "iterative_sub", "theta_nonlinear", "douglas_kim_nonlinear")


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith(VARIANTS)) for name in ADAPTIVE],
)
def test_a_run_under_a_tolerance_goes_on_with_its_step_length(stored, name):
    (problem, stepper, unbroken), times = restarted(stored, name), []
    stepper.run(END, callback=times.append)
    assert times[0] - unbroken["t"] == pytest.approx(unbroken["later"][0] - unbroken["t"])
    assert len(times) <= 1.2 * len(unbroken["later"])
    assert gap(problem, unbroken) < ADAPTIVE[name].rtol / 10


@pytest.mark.parallel([1, 2])
def test_the_series_and_the_probes_go_on(stored, folder):
    if COMM_WORLD.rank == 0:
        shutil.copytree(stored[0], folder, dirs_exist_ok=True)
    problem, stepper, unbroken = restarted(stored, "theta_fixed")
    stepper.run(END, checkpoint=folder / "theta_fixed.h5", **files(problem, folder))
    assert gap(problem, unbroken) < 1e-12
    rows, before = (path.read_text() for path in (folder / "u.csv", stored[0] / "u.csv"))
    assert rows.splitlines()[:8] == before.splitlines()[:8]
    times = [float(row.split(",")[0]) for row in rows.splitlines()[1:]]
    assert times == [t for t, _ in frames(folder / "u.pvd")] == list(DT * np.arange(17))
