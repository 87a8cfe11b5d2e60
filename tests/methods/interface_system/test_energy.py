import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from methods.interface_system.cases import Transport, coupled_system, dense, three_blocks

import fe_dd as dd


def between(low, high):
    return st.floats(low, high, allow_subnormal=False)  # Firedrake's kernels flush them to zero


def powers_of_ten(low, high):
    return between(low, high).map(lambda exponent: 10**exponent)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "space_order"), [(1, None), (3, None), (1, 2), (1, 4), (1, 8)])
def test_energy_never_grows_without_data(degree, space_order):
    cells = 2 * max(2 * (space_order or 0) - 1, 2)
    mesh = RectangleMesh(cells, cells // 2 if space_order == 8 else cells, 1, 1, quadrilateral=True)
    parts = dd.Decomposition.boxes(mesh, (2, 1 if space_order == 8 else 2))
    square, case = mesh.coordinates.dat.data_ro.copy(), Transport(mesh, degree)
    case.amplitude.assign(0.0)

    @settings(max_examples=6)
    @given(
        flow=st.tuples(*[between(-3, 3)] * 4),
        eps=st.just(1e-6) | powers_of_ten(-6, 1),
        dt=powers_of_ten(-4, 1),
        bend=st.tuples(*[between(-0.15, 0.15)] * 2),
    )
    def check(flow, eps, dt, bend):
        mesh.coordinates.dat.data[:] = square + bend * np.sin(4 * square[:, ::-1] + square)
        case.flow.assign(flow), case.eps.assign(eps)
        stepper = case.stepper(dd.InterfaceSystem(dd.SBP(2, 2), space_order), parts, dt=dt)
        case.u.dat.data[:] = np.random.default_rng(0).normal(size=case.V.dim())
        energies = []
        stepper.run(8 * dt, callback=lambda _: energies.append(stepper.stats.details["energy"]))
        assert np.diff(energies).max() <= 1e-12 * energies[0]

    check()


@pytest.mark.parametrize(("degree", "space_order"), [(1, None), (2, None), (1, 2), (1, 4)])
@pytest.mark.parametrize("eps", [1e-6, 100.0])
def test_no_state_at_all_gains_energy(degree, space_order, eps):
    case = Transport(three_blocks(8), degree)
    case.flow.assign([0.3, -1.0, 2.0, 1.5]), case.eps.assign(eps)
    operator = dense(coupled_system(case, space_order)[1].operator.at(0.0))
    spectrum = np.linalg.eigvalsh(operator + operator.T)
    assert spectrum[0] > -1e-13 * spectrum[-1]
