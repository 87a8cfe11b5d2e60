import numpy as np
import pytest

import fe_dd as dd
from fe_dd.methods.sbp.operators import equidistant, fewest_points, lobatto

ORDERS = [2, 4, 6, 8]


def operators(order):
    fewest = fewest_points(order)
    return [lobatto(order // 2 + 1), *(equidistant(order, fewest + more) for more in (0, 1, 13))]


@pytest.mark.parametrize("order", ORDERS)
def test_summation_by_parts_identity(order):
    for operator in operators(order):
        q = operator.weights[:, None] * operator.derivative.toarray()
        ends = np.zeros_like(q)
        ends[0, 0], ends[-1, -1] = -1, 1
        assert abs(q + q.T - ends).max() < 1e-14
        assert operator.weights.min() > 0


@pytest.mark.parametrize("order", ORDERS)
def test_polynomials_are_differentiated_and_integrated_exactly(order):
    for operator in operators(order):
        x = operator.nodes
        for k in range(order // 2 + 1):
            assert abs(operator.derivative @ x**k - k * x ** max(k - 1, 0)).max() < 1e-12
        for k in range(order):
            assert operator.weights @ x**k == pytest.approx(1 / (k + 1), abs=1e-12)
    interior = slice(order, -order)
    error = operator.derivative @ x**order - order * x ** (order - 1)
    assert abs(error[interior]).max() < 1e-12


def test_fourth_order_closure_is_the_classical_one():
    operator = equidistant(4, 11)
    assert 10 * operator.weights[:4] == pytest.approx(np.array([17, 59, 43, 49]) / 48)
    first_row = operator.derivative.toarray()[0, :5] / 10
    assert first_row == pytest.approx([-24 / 17, 59 / 34, -4 / 17, -3 / 34, 0])


@pytest.mark.parametrize("order", ORDERS)
def test_penalised_operator_has_its_spectrum_in_the_right_half_plane(order):
    for operator in operators(order):
        time = operator.derivative.toarray()
        time[0, 0] += 1 / operator.weights[0]
        assert np.linalg.eigvals(time).real.min() > 1e-8  # well above round-off


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "order must be 2 or 4"),
        ({"order": 4.0}, "whole number"),
        ({"points": 1}, "at least 2"),
        ({"order": 4, "points": 5}, "3 points .* or at least 8"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dd.FeDDError, match=message):
        dd.SBP(**options)
