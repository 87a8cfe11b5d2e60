"""A run that is interrupted anywhere goes on to the result of the unbroken run."""

import os
import random
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from firedrake import *
from stored_runs import ADAPTIVE, DT, FIXED, square
from support import CHECKOUT, frames, lumped

import fe_dd as dd
from fe_dd import Dt

PACKAGE = str(CHECKOUT / "fe_dd")
SEEDS = range(int(os.environ.get("FE_DD_EXAMPLES", "1")))
END, TIMES = 0.5, [0.0, 0.1, 0.25, 0.3, 0.5]


class Fault(Exception):
    pass


@contextmanager
def raising_at(number, kind=KeyboardInterrupt, within=PACKAGE, spares=None):
    """Raise before the line of the package with this number in the order of execution.

    The lines within a call of the function named `spares` do not count.
    """
    seen, is_spared = [0], [False]

    def call(frame, *_):
        if frame.f_code.co_name == spares:
            is_spared[0] = True
            return until_return
        return line if not is_spared[0] and frame.f_code.co_filename.startswith(within) else None

    def until_return(frame, event, _):
        is_spared[0] = event != "return"
        return until_return

    def line(frame, event, _):
        seen[0] += event == "line"
        if event == "line" and seen[0] == number:
            raise kind
        return line

    sys.settrace(call)
    try:
        yield seen
    finally:
        sys.settrace(None)


def lines_of(run, within=PACKAGE):
    with raising_at(-1, within=within) as seen:
        run()
    return seen[0]


def broken(run, lines, seed, within=PACKAGE, count=4):
    """Call `run` until it has not been interrupted, and return the number of interrupts."""
    numbers = random.Random(seed)
    for done in range(count):
        kind, number = numbers.choice([KeyboardInterrupt, Fault]), numbers.randint(1, lines // 3)
        # The recovery has so many lines that it would catch every later interrupt.
        try:
            with raising_at(number, kind, within, spares="_rebuild" if done != 2 else None):
                run()
            return done
        except (kind, dd.FeDDError) as error:
            assert isinstance(error.__cause__ or error, kind)
    run()
    return count


@pytest.mark.quick_sample(6)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", FIXED | ADAPTIVE)
def test_every_method_goes_on(name, seed):
    case, results, lines = (FIXED | ADAPTIVE)[name], [], 0
    for is_broken in (False, True):
        stepper, calls = case.stepper(problem := case.build()), []

        def run(stepper=stepper, calls=calls):
            stepper.run(END, times=TIMES, callback=calls.append)

        if is_broken:
            assert broken(run, lines, f"{name} {seed}") > 0
        else:
            lines = lines_of(run)
        assert calls == TIMES
        results.append(problem.fields[-1].dat.data_ro.copy())
    assert abs(results[1] - results[0]).max() < (case.rtol or 1e-10) * np.ptp(results[0])


def heater(method):
    """Its callback doubles the capacity and switches the heater, and an event ends the run."""
    V = FunctionSpace(square(), "CG", 1)
    u, v, t, capacity, power = Function(V), TestFunction(V), *map(Constant, (0.0, 1.0, 1.0))
    F = (Dt(capacity * u) - power) * v * lumped + inner(grad(u), grad(v)) * dx
    problem = dd.Problem(F, u, t)

    def callback(at):
        if at == 0.25:
            capacity.assign(2 * float(capacity)), power.assign(3)

    stepper = dd.TimeStepper(problem, method, dt=DT if method else None)
    return problem, stepper, {"callback": callback, "until": lambda _: u.dat.data_ro.mean() - 0.8}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("part", ["stepping", "output"])
@pytest.mark.parametrize("method", [None, dd.Theta()], ids=["default", "Theta"])
def test_changes_events_and_files_survive(tmp_path, method, part, seed):
    """The heat is 0.25 + 3 (t - 0.25), so the mean reaches 0.8 at t = 0.7."""
    lines = 0
    for trial in range(4):
        (problem, stepper, arguments), path = heater(method), tmp_path / str(trial)
        probes = dd.Probes(problem, path.with_suffix(".csv"), {"middle": (0.5, 0.5)})
        arguments |= {"times": 8, "output": path.with_suffix(".pvd"), "probes": probes}

        def run(stepper=stepper, arguments=arguments):
            stepper.run(1.0, **arguments)

        if trial:
            assert broken(run, lines, f"{seed} {trial}", f"{PACKAGE}/{part}") > 0
        else:
            lines = lines_of(run, f"{PACKAGE}/{part}")
        assert float(problem.t) == pytest.approx(0.7, abs=1e-6)
        expected = pytest.approx([*np.arange(6) / 8, 0.7], abs=1e-6)
        assert [t for t, _ in frames(path.with_suffix(".pvd"))] == expected
        assert np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)[:, 0] == expected


@pytest.mark.parallel(2)
def test_an_exception_on_one_rank_lets_all_go_on():
    (problem, stepper, _), calls = heater(dd.Theta()), []

    def fail(t):
        calls.append(t)
        if COMM_WORLD.rank == 1 and calls == [DT, 2 * DT]:
            raise Fault

    with pytest.raises(Fault if COMM_WORLD.rank == 1 else dd.FeDDError):
        stepper.run(1.0, callback=fail)
    stepper.run(1.0, callback=fail)
    assert assemble(problem.u * dx) == pytest.approx(1.0, abs=1e-12)
    assert calls[:4] == [DT, 2 * DT, 2 * DT, 3 * DT]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, OSError])
def test_a_callback_that_has_not_finished_is_called_again(kind):
    (problem, stepper, arguments), failures = heater(None), [kind]

    def callback(t):
        if t == 0.25 and failures:
            raise failures.pop()
        arguments["callback"](t)

    with pytest.raises(kind):
        stepper.run(1.0, times=4, callback=callback)
    stepper.run(1.0, times=4, callback=callback)
    assert assemble(problem.u * dx) == pytest.approx(1.25, abs=1e-6)


def test_a_callback_that_sets_dt_keeps_the_caches():
    _, stepper, _ = heater(dd.Theta())
    stepper.run(DT)
    before = stepper.stats.assemblies, stepper.stats.factorisations
    stepper.run(4 * DT, callback=lambda _: setattr(stepper, "dt", DT))
    assert (stepper.stats.assemblies, stepper.stats.factorisations) == before


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "what", ["t", "NaN", "Constant", "dt", "set", "between", "t_end", "times", "callback"]
)
def test_what_differs_between_the_ranks_is_an_error_on_all(what):
    V, rank = FunctionSpace(square(), "CG", 1), COMM_WORLD.rank
    u, v, t, capacity, power = Function(V), TestFunction(V), *map(Constant, (0.0, 1.0, 1.0))
    F = (Dt(capacity * u) - power) * v * lumped + inner(grad(u), grad(v)) * dx
    stepper = dd.TimeStepper(dd.Problem(F, u, t), dd.Theta(), dt=(dt := Constant(DT)))
    wrong = {
        "t": lambda: stepper.run(1, callback=lambda at: t.assign(at + rank * DT)),
        "NaN": lambda: stepper.run(1, callback=lambda at: t.assign(np.nan if rank else at)),
        "Constant": lambda: stepper.run(1, callback=lambda _: power.assign(1 + rank)),
        "dt": lambda: stepper.run(1, callback=lambda _: dt.assign(DT * (1 + rank))),
        "set": lambda: stepper.run(1, callback=lambda _: rank and setattr(stepper, "dt", DT / 2)),
        "between": lambda: (rank and setattr(stepper, "dt", DT / 2), stepper.run(1)),
        "t_end": lambda: stepper.run(1 + rank),
        "times": lambda: stepper.run(1, times=[0.1 + 0.1 * rank]),
        "callback": lambda: stepper.run(1, callback=print if rank else None),
    }
    with pytest.raises(dd.FeDDError, match="differs between the ranks"):
        wrong[what]()
    t.assign(0), u.assign(0), power.assign(1), dt.assign(DT)
    stepper.dt = DT
    stepper.run(0.25)
    assert assemble(u * dx) == pytest.approx(0.25, abs=1e-12)
