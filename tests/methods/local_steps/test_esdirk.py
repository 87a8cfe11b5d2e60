"""The tableau of the shortest steps."""

import numpy as np
import pytest

from fe_dd.methods.local_steps.esdirk import EMBEDDED, STAGES, TABLEAU


def test_it_has_order_four_and_its_embedded_formula_order_three():
    A, c = TABLEAU, STAGES
    assert A.sum(axis=1) == pytest.approx(c, abs=1e-14)
    trees = np.array([c**0, c, c**2, A @ c, c**3, c * (A @ c), A @ c**2, A @ A @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert trees @ A[-1] == pytest.approx(exact, abs=1e-14)
    assert trees[:4] @ EMBEDDED == pytest.approx(exact[:4], abs=1e-14)
