"""The parts of an earlier checkpoint that all methods share, and the memories of the defaults."""

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from fe_dd.control.budget import ErrorBudget
from fe_dd.control.error_control import AdaptiveControl
from fe_dd.control.error_norm import Extent
from fe_dd.control.fixed_steps import FixedControl
from fe_dd.control.integrator import State
from fe_dd.control.step_length import StepLength
from fe_dd.errors import explained
from fe_dd.methods.adapters import SchemeMemory
from fe_dd.methods.bdf import BDF
from fe_dd.methods.bdf.differences import Differences
from fe_dd.methods.bdf.errors import GlobalError
from fe_dd.methods.bdf.memory import BDFMemory
from fe_dd.methods.doubling import DoublingMemory
from fe_dd.methods.protocol import History, Method
from fe_dd.methods.rational_krylov import RationalKrylov
from fe_dd.methods.rational_krylov.integrator import KrylovMemory
from fe_dd.methods.rational_krylov.projection import Recipe
from fe_dd.methods.theta import Theta
from fe_dd.output.checkpoint import OpenCheckpoint
from fe_dd.output.checkpoint_file import VERSION
from fe_dd.stepping.changes import Changes
from fe_dd.stepping.driver import Driver
from fe_dd.stepping.engine import Engine
from fe_dd.stepping.job import SavedRun
from fe_dd.stepping.migrations.coefficients import with_changes
from fe_dd.stepping.position import Snapshot


def migrated(
    checkpoint: OpenCheckpoint, contents: Any, method: Method | None, engine: Engine, driver: Driver
) -> SavedRun:
    """Return the contents in the present format. Without a method, its memory is left out."""
    if checkpoint.header["version"] == VERSION:
        return contents
    with explained(f"Cannot restart from {checkpoint.archive.path}, which may be damaged"):
        return _run(contents, method, engine, driver)


def _run(old: History, method: Method | None, engine: Engine, driver: Driver) -> SavedRun:
    timeline, advance = old["timeline"], old.get("advance", {})
    new = driver.started(engine, old["u"], timeline["t"], old["steps"])
    inner = new.state.memory.inner
    if method and isinstance(new.control, FixedControl) and "control" not in old:
        inner = memory(method, old["history"], timeline["dt"], new.state)
        control = FixedControl(timeline["dt"], timeline["origin"], timeline["count"], False)
        new = replace(new, control=control)
    elif method and isinstance(new.control, AdaptiveControl) and "control" in old:
        adaptive = _control(old["control"])
        if isinstance(method, RationalKrylov):  # its steps do not follow from earlier ones
            adaptive = replace(adaptive, length=StepLength())
        new = replace(new, control=adaptive, origin=old["control"]["steps"][0])
        if not new.control.after_jump:
            inner = _adaptive_memory(method, old["control"]["scheme"], new)
    if len(changes := advance.get("changes", [])):
        new = replace(new, changes=Changes(np.array(changes[:2]), np.array(changes[2])))
    state = replace(
        new.state, memory=replace(new.state.memory, inner=inner, lost=advance.get("lost"))
    )
    new = with_changes(replace(new, state=state), old.get("coefficients"), driver)
    first_dt = old.get("built for", timeline.get("dt"))
    return SavedRun(new, first_dt, old.get("span", [math.nan, math.nan]), {}, None)


def step_length(old: list[float]) -> StepLength:
    return StepLength(*old)  # type: ignore[arg-type]


def budget(old: list[float]) -> ErrorBudget:
    steps, total, present, measured, first, second = old
    return ErrorBudget(int(steps), total, present, measured, (first, second))


def _control(old: History) -> AdaptiveControl:
    (origin, _, _), (is_fresh, interpolates) = old["steps"], old["flags"]
    return AdaptiveControl(
        Extent(**{name: np.array(values) for name, values in old["tolerance"].items()}),
        step_length(old["length"]),
        budget(old["accumulation"]),
        is_edited=is_fresh,
        after_jump=is_fresh,
        interpolates=interpolates,
        marks=(origin, origin),
    )


def _adaptive_memory(method: Method, old: History, new: Snapshot) -> Any:
    if "halves" not in old:
        return memory(method, old, new.control.dt, new.state)
    half, equal_steps = old["steps"]
    points = tuple(State(one["t"], one["u"]) for one in old["points"].values())
    inner = memory(method, old["halves"], half, new.state)
    return DoublingMemory(inner, points, 2 * half, int(equal_steps))


@singledispatch
def memory(method: object, history: History, dt: float, state: State) -> Any:
    """Return a method's memory, from the history that it had at a state with steps of length dt."""
    return SchemeMemory(history, dt)


@memory.register
def _theta(method: Theta, history: History, dt: float, state: State) -> int:
    return int(history["taken"])


@memory.register
def _bdf(method: BDF, history: History, dt: float, state: State) -> BDFMemory:
    order, spacing, equal_steps, low_steps = history["steps"]
    pasts = [
        Differences(np.array([history[f"{number} {j}"].array_r for j in range(int(order) + 2)]))
        for number in range(3)
        if f"{number} 0" in history
    ]
    first = history["first stored"].array_r if "first stored" in history else None
    count, numbers = 1 + (first is not None), (int(equal_steps), int(low_steps))
    errors = None
    for stored in pasts[count:]:
        errors = GlobalError(stored, Differences(np.zeros_like(stored.rows[:1])))
    return BDFMemory(int(order), spacing, *numbers, tuple(pasts[:count]), first, errors)


@memory.register
def _krylov(method: RationalKrylov, history: History, dt: float, state: State) -> KrylovMemory:
    recipe = None
    if old := history["projection"]:
        weights, steps = np.array(old.get("weights", 1.0)), tuple(map(tuple, old["steps"]))
        recipe = Recipe(old["u"], old["start"], weights, tuple(old["shifts"]), steps)
    return KrylovMemory(recipe, int(bool(recipe)), history["parts"])
