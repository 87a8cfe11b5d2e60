"""The width, divergence, and changes between steps."""

import re

import numpy as np
import pytest
from firedrake import *
from methods.explicit_flux.mixed import Darcy, mesh_of, subdomains
from support import distance
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fe_dd as dd
from fe_dd.discrete.system import discretise

# These steps are meant to be too long.
pytestmark = pytest.mark.filterwarnings("ignore:.* too long")


@pytest.mark.parametrize("kind", ["rectangles", "triangles"])
def test_default_width_follows_the_coefficient(kind):
    model = Darcy(mesh_of(kind))
    model.c.assign(4)
    stats = model.stepper(dd.ExplicitFlux(), dt=0.01).stats
    assert stats.details["width"] == pytest.approx(0.1)
    assert stats.details["interface flux"] == ("average" if kind == "rectangles" else "correction")
    assert len(stats.block_sizes) == len(subdomains(model.mesh))


@pytest.mark.parallel_sample(5)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["interval", "bricks", "triangles"])
@pytest.mark.parametrize("time_order", [1, 2])
def test_the_error_names_the_largest_step_and_that_step_is_stable(kind, time_order):
    model, method = Darcy(mesh_of(kind)).roughen(1.0), dd.ExplicitFlux(time_order=time_order)
    with pytest.raises(dd.FeDDError, match="does not fit") as caught:
        model.stepper(method, dt=10.0)
    dt = float(re.search(r"fits is dt = (\S+)\. ", str(caught.value))[1])
    with pytest.raises(dd.FeDDError, match="does not fit"):
        model.stepper(method, dt=1.1 * dt)
    mean = model.mass() / COMM_WORLD.allreduce(model.volumes @ model.c.dat.data_ro)
    model.stepper(method, dt=dt).run(400 * dt)
    assert distance(model.p, Function(model.c.function_space()).assign(mean)) < 1e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["interval", "triangles"])
def test_a_narrow_width_warns_and_divergence_raises(kind):
    model = Darcy(mesh_of(kind)).roughen(1.0)
    with pytest.warns(dd.FeDDWarning, match=r"a dt / H\^2 = 200 .* dt <= 2.5e-05"):
        stepper = model.stepper(dd.ExplicitFlux(width=0.01), dt=0.02)
    model.c.assign(0.02)
    with pytest.raises(dd.StepError, match="oscillate and grow"):
        stepper.run(0.5)


def test_subdomains_as_small_as_the_width_warn_in_3d():
    """The bound holds, and yet the means of the subdomains oscillate and grow."""
    model = Darcy(ExtrudedMesh(UnitSquareMesh(6, 6, quadrilateral=True), 6)).roughen(1.0)
    model.c.assign(1)
    with pytest.warns(dd.FeDDWarning, match="subdomains are too small"):
        stepper = model.stepper(
            dd.ExplicitFlux(1 / 6), dd.Decomposition.boxes(model.mesh, (6, 6, 6)), dt=1 / 144
        )
    with pytest.raises(dd.StepError, match="oscillate and grow"):
        stepper.run(1.0)


def test_noise_in_a_random_medium_does_not_overshoot():
    model, random = Darcy(mesh_of("tetrahedra")), np.random.default_rng(0)
    count = len(model.volumes)
    model.resistivity.dat.data[:] *= 10 ** random.uniform(0, 3, (count, 1, 1))
    model.p.dat.data[:] = random.normal(size=count)
    norms = []

    def record(_=None):
        norms.append(model.volumes @ model.p.dat.data_ro**2)

    record()
    model.stepper(dd.ExplicitFlux(), dt=2.0).run(100.0, callback=record)
    assert max(norms[1:]) < norms[0] / 4


def test_bad_arguments():
    for options in ({"width": 0}, {"kernel_order": 3}, {"time_order": 0}, {"harmonic": "no"}):
        with pytest.raises(dd.FeDDError, match=next(iter(options))):
            dd.ExplicitFlux(**options)
    line, triangles = Darcy(UnitIntervalMesh(48)), Darcy(mesh_of("triangles"))
    with pytest.raises(dd.FeDDError, match="needs a decomposition"):
        dd.TimeStepper(line.problem, dd.ExplicitFlux(), dt=1e-3)
    with pytest.raises(dd.FeDDError, match=r"largest that fits is 0\.125"):
        line.stepper(dd.ExplicitFlux(0.2, kernel_order=4), dt=1e-3)
    with pytest.raises(dd.FeDDError, match="rectangular grid"):
        triangles.stepper(dd.ExplicitFlux(kernel_order=4), dt=1e-3)
    line.c.dat.data[3] = 0
    with pytest.raises(dd.FeDDError, match=r"zero in places.*Theta"):
        line.stepper(dd.ExplicitFlux(), dt=1e-3)


@pytest.mark.parametrize("kind", ["rectangles", "triangles"])
def test_changes_between_steps_take_effect(kind):
    model = Darcy(mesh_of(kind)).roughen()
    stepper = model.stepper(dd.ExplicitFlux(), dt=1e-3)
    stepper.run(0.005)
    model.resistivity.dat.data[:] *= 100
    model.f.dat.data[model.is_left] = 50
    fresh = model.solve(dd.ExplicitFlux(), dt=1e-3, until=0.01)
    stepper.run(0.01)
    assert distance(model.u, fresh) < 1e-11


@pytest.mark.parametrize("kind", ["rectangles", "triangles"])
def test_history_continues_a_run_exactly(kind):
    model, dt = Darcy(mesh_of(kind)).roughen(), 1e-3
    first, second = (
        dd.ExplicitFlux(time_order=2).build(discretise(model.problem), subdomains(model.mesh), dt)
        for _ in range(2)
    )
    with model.u.dat.vec_ro as start:
        u = start.copy()
    for step in range(3):
        first.step(u, step * dt, dt)
    copy = u.copy()
    second.restore(first.history())
    first.step(u, 3 * dt, dt), second.step(copy, 3 * dt, dt)
    assert (u - copy).norm() < 1e-13


@pytest.mark.parametrize("kind", ["interval", "rectangles"])
@pytest.mark.parametrize("method", [dd.Theta(), dd.ExplicitFlux()])
def test_both_fields_reach_paraview(kind, method, folder):
    model = Darcy(mesh_of(kind))
    model.q.rename("flux"), model.p.rename("head")
    model.p.dat.data[:] = np.cos(np.pi * model.centres[:, 0])
    model.stepper(method, dt=1e-3).run(0.01, output=folder / "run.pvd", every=10)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "run" / "run_1.vtu"))
    reader.Update()
    frame = reader.GetOutput()
    head, flux = frame.GetCellData().GetArray("head"), frame.GetPointData().GetArray("flux")
    assert np.sort(vtk_to_numpy(head)) == pytest.approx(np.sort(model.p.dat.data_ro))
    x = vtk_to_numpy(frame.GetPoints().GetData())[:, 0]
    exact = np.exp(-0.01 * np.pi**2) * np.pi * np.sin(np.pi * x)
    assert abs(vtk_to_numpy(flux)[:, 0] - exact).max() < 0.15
