import numpy as np
import pytest
from firedrake import *

import fe_dd as dd
from fe_dd.discrete.expressions.intervals import IntervalProgram
from fe_dd.discrete.expressions.nodal_program import Program

TABLE = dd.Table([-9, -1, 0, 0.5, 9], [0, 3, -2, 1, 0])
EXPRESSIONS = [
    lambda a, b: exp(-((a - b) ** 2)),
    lambda a, b: a * a - a * b**3,
    lambda a, b: a / b + b**-2,
    lambda a, b: sqrt(abs(a)) + ln(abs(b) + 1) + abs(a) ** 1.5,
    lambda a, b: sin(3 * a) + cos(2 * b),
    lambda a, b: tanh(a) * cosh(b) - erf(2 * a) + atan2(a, b),
    lambda a, b: max_value(a, b) - 2 * min_value(a, 0.3),
    lambda a, b: conditional(And(a < b, Not(b >= 1)), a, 5 - b),
    lambda a, b: conditional(Or(a > 1, b <= 0), 1, 0),
    lambda a, b: TABLE(a) + b,
]


@pytest.mark.parametrize("write", EXPRESSIONS)
def test_bounds_hold_and_close_in_on_a_point(write):
    leaves, random = [Constant(0.0), Constant(0.0)], np.random.default_rng(0)
    expression = write(*leaves)
    bounded, exact = IntervalProgram([expression], leaves), Program([expression], leaves)
    for width in (2.0, 1e-7):
        starts = random.uniform(-3, 2, (2, 200, 1))
        ((low, high),) = bounded(*((start, start + width) for start in starts))
        (values,) = exact(*(starts + width * random.random((2, 200, 50))))
        assert (low <= values).all() and (values <= high).all()
    assert np.median(high - low) < 1e-5 or "atan2" in str(expression)
