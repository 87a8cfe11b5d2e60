"""Measures runs on one workload, and finds the effort that they need."""

import ctypes
import gc
import math
import re
import zlib
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from firedrake import COMM_WORLD, ConvergenceError, PETSc
from loops import LINEAR, LU, by_hand, by_ts, krylov

import fe_dd as dd
from fe_dd.linalg.garbage import collect_garbage

FOLDER = Path("out/bench")


class TooSlow(Exception):
    pass


def megabytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def reset_peak():
    """Returns the resident megabytes, from which the peak now starts."""
    gc.collect()
    collect_garbage(COMM_WORLD)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


class Watch:
    """Keeps u at the workload's times, and ends a run that is set to last beyond a limit."""

    def __init__(self, work, limit=math.inf):
        self._work, self._limit, self._began = work, limit, perf_counter()
        self._done, self._mark, self.values, self.is_too_slow = 0.0, None, [], False
        work.restart()

    @property
    def seconds(self):
        return perf_counter() - self._began

    def record(self):
        self.values.append(self._work.values())

    def tick(self, share):
        """After a step that is so much of the run, or 0 if that is not known."""
        now, self._done, left = self.seconds, self._done + share, 0.0
        if not self._mark and self._done >= 1 / 20:
            self._mark = now, self._done
        if self._mark and self._done >= self._mark[1] + 1 / 20:
            # A quarter is allowed for steps that get cheaper.
            left = 0.75 * (1 - self._done) * (now - self._mark[0]) / (self._done - self._mark[1])
        if now + left > self._limit:
            self.is_too_slow = True
            raise TooSlow


def converged(name, work):
    """The solution at the workload's times, to far below the target. It owes nothing to fe_dd."""

    def values(loop, effort):
        loop(work, effort, watch := Watch(work))
        return np.array(watch.values)

    if work.is_stiff:
        solver = krylov("ilu", 1e-3, "bcgs") | {"snes_rtol": 1e-4, "snes_stol": 1e-9}
        return values(partial(by_ts, {"ts_type": "bdf", "ts_bdf_order": 4} | solver), 150)
    # Richardson's extrapolation of Crank-Nicolson.
    steps = {"channel": 600, "pulsed": 1200, "gray_scott": 800, "block_centered": 50, "sudden": 100}
    solver = krylov("icc", 1e-7) if work.is_symmetric and name != "sudden" else LU
    loop, count = partial(by_hand, solver, guess=LINEAR), steps.get(name, 300)
    return (4 * values(loop, 2 * count) - values(loop, count)) / 3


class Course:
    """A workload at one size, with its converged solution."""

    def __init__(self, name, work, converged=converged):
        self.work = work
        # This compiles the kernels that only large problems use.
        dd.TimeStepper(dd.Problem(work.F, work.u, work.t, work.bcs), dd.Theta(damping=0), dt=1e-6)
        # It takes minutes, so it is kept for as long as the form and the times stay the same.
        key = f"{work.F.signature()} {work.times} {work.values().tobytes()}"
        path = FOLDER / f"{name}-{zlib.crc32(key.encode()):08x}.npy"
        if not path.exists():
            FOLDER.mkdir(parents=True, exist_ok=True)
            np.save(path, converged(name, work))
        self.reference = np.load(path)

    def measure(self, loop, effort, limit=math.inf):
        """The error of a run that fails, or is set to last beyond `limit` seconds, is infinite."""
        before, watch = reset_peak(), Watch(self.work, limit)
        try:
            steps = loop(self.work, effort, watch) or effort * len(self.work.times)
        except (TooSlow, dd.FeDDError, ConvergenceError, PETSc.Error, RuntimeError):
            seconds = math.inf if watch.is_too_slow else watch.seconds
            return {"effort": effort, "seconds": seconds, "error": math.inf}
        result = {"effort": effort, "steps": steps, "seconds": watch.seconds}
        result["megabytes"] = megabytes("VmHWM") - before
        errors, sizes = np.linalg.norm([watch.values - self.reference, self.reference], axis=2)
        return result | {"error": float(np.nan_to_num((errors / sizes).max(), nan=np.inf))}

    def effort_needed(self, loop, limit):
        """None if a run takes longer than `limit` before it reaches the target."""
        effort = 3
        while not (excess := self._excess(result := self.measure(loop, effort, limit))) <= 1:
            if effort > 5000 or result["seconds"] > limit:
                return None
            effort = math.ceil(effort * min(2, max(1.05, excess ** (1 / _order(effort)))))
        return effort

    def to_target(self, loop, effort, limit):
        """With more effort if need be. None if the run is too slow, or its solver too inexact."""
        for _ in range(4):
            if (excess := self._excess(result := self.measure(loop, effort, limit))) <= 1:
                return result
            if not result["seconds"] * min(2, excess**0.125) < limit:
                return None
            effort = math.ceil(effort * min(2, 1.03 * excess**0.5))
        return None

    def with_less_effort(self, loop, result):
        """For a run that is more accurate than it has to be."""
        missed = 0
        while True:
            share = (1.03 * self._excess(result)) ** (1 / _order(result["effort"]))
            effort = max(result["effort"] * share, math.sqrt(result["effort"] * missed), 3)
            if (effort := math.ceil(effort)) > 0.9 * result["effort"]:
                return result
            if self._excess(less := self.measure(loop, effort, 1.5 * result["seconds"])) <= 1:
                result = less
            else:
                missed = effort

    def _excess(self, result):
        return result["error"] / self.work.target


def _order(effort):
    """Few steps are enough only for a scheme of high order."""
    return 2 if effort > 100 else 5
