"""The tableau of the shortest steps."""

import numpy as np
import pytest

from fe_dd.methods.local_steps.esdirk import _CAUTION, AFTER_JUMP, EMBEDDED, STAGES, TABLEAU


def test_it_has_order_four_and_its_embedded_formula_order_three():
    A, c = TABLEAU, STAGES
    assert A.sum(axis=1) == pytest.approx(c, abs=1e-14)
    trees = np.array([c**0, c, c**2, A @ c, c**3, c * (A @ c), A @ c**2, A @ A @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert trees @ A[-1] == pytest.approx(exact, abs=1e-14)
    assert trees[:4] @ EMBEDDED == pytest.approx(exact[:4], abs=1e-14)


def test_the_estimate_bounds_the_error_of_every_mode_after_a_jump():
    """The mode is y' = 1 - z y from y = 0, over a step of length 1."""
    factors = []
    for z in np.geomspace(0.1, 1e4, 60):
        rates = np.linalg.solve(np.eye(6) + z * TABLEAU, np.ones(6))
        estimate = _CAUTION * (TABLEAU[-1] - EMBEDDED) @ rates / (1 + z * TABLEAU[-1, -1])
        factors.append(abs((rates[-1] - np.exp(-z)) / z / estimate))
    assert max(factors) == pytest.approx(AFTER_JUMP, rel=0.01)
