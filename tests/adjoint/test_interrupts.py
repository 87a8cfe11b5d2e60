"""An exception at any line of a taped run leaves a tape with the right gradient."""

import sys
from itertools import count

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *

import fe_dd as dd
from fe_dd import Dt

PLACES = ("fe_dd/adjoint/", "fe_dd/stepping/driver", "fe_dd/stepping/run", "fe_dd/_internals/tape")


def interrupted(call, line):
    """Raise KeyboardInterrupt at that one of the lines in PLACES. Return how many were run."""
    lines = count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace if any(place in frame.f_code.co_filename for place in PLACES) else None

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(None)
    return next(lines)


@pytest.mark.quick_sample(2)
@pytest.mark.parametrize(
    ("options", "accuracy"),
    [({"method": dd.Theta(1), "dt": 0.1}, 1e-9), ({"rtol": 1e-2}, 5e-2)],
    ids=["fixed", "default"],
)
def test_at_any_line(options, accuracy):
    mesh = UnitIntervalMesh(2)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)

    def results(line):
        with set_working_tape(Tape()):
            u, k, v = Function(V).assign(1.0), Function(R, val=2.0), TestFunction(V)
            problem = dd.Problem((Dt(u) + k * u) * v * dx, u, Constant(0.0))
            stepper = dd.TimeStepper(problem, **options)
            lines = interrupted(lambda: stepper.run(0.3, times=3, callback=lambda _: None), line)
            stepper.run(0.4)
            J = assemble(u * dx)
            reduced = ReducedFunctional(J, Control(k))
            slope = reduced.derivative().dat.data_ro[0]
            low, high = (reduced(Function(R, val=2 + h)) for h in (-1e-5, 1e-5))
            assert [(low + high) / 2, (high - low) / 2e-5] == pytest.approx([J, slope], rel=1e-7)
            return lines, slope

    lines, expected = results(None)
    for line in np.random.default_rng(0).choice(lines, 8, replace=False):
        assert results(line)[1] == pytest.approx(expected, rel=accuracy), line
