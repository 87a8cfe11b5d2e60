"""Measures runs on one workload, and finds the steps that they need."""

import ctypes
import gc
import math
import re
from pathlib import Path
from time import perf_counter

import numpy as np
from firedrake import COMM_WORLD, ConvergenceError
from loops import reference_run
from workloads import WORKLOADS

import fe_dd as dd
from fe_dd.linalg.garbage import collect_garbage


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


class Course:
    """A workload at one size, with its converged solution."""

    def __init__(self, name, scale):
        self.work = work = WORKLOADS[name](scale)
        # This compiles the kernels that only large problems use.
        dd.TimeStepper(dd.Problem(work.F, work.u, work.t, work.bcs), dd.Theta(), dt=1e-6)
        reference_run(name, self.work)
        self.reference = self.work.values()

    def measure(self, loop, steps, limit=math.inf):
        """The error of a run that fails, or is set to last beyond `limit` seconds, is infinite."""
        marks = []

        def tick(done):
            now = perf_counter() - began
            if not marks and done >= 1 / 20:
                marks.extend((now, done))
            # A quarter is allowed for steps that get cheaper.
            has_pace = marks and done >= marks[1] + 1 / 20
            left = 0.75 * (1 - done) * (now - marks[0]) / (done - marks[1]) if has_pace else 0
            if now + left > limit:
                raise TooSlow

        self.work.restart()
        before, began = reset_peak(), perf_counter()
        try:
            loop(self.work, steps, tick)
        except TooSlow:
            return {"steps": steps, "seconds": math.inf, "error": math.inf}
        except (dd.FeDDError, ConvergenceError):
            return {"steps": steps, "seconds": perf_counter() - began, "error": math.inf}
        seconds, peak = perf_counter() - began, megabytes("VmHWM") - before
        error = np.linalg.norm(self.work.values() - self.reference) / np.linalg.norm(self.reference)
        return {"steps": steps, "seconds": seconds, "error": float(error), "megabytes": peak}

    def steps_needed(self, loop):
        steps = 4
        while steps < 5000 and not (excess := self._excess(self.measure(loop, steps))) <= 1:
            steps = math.ceil(steps * min(2, max(1.05, excess ** (1 / _order(steps)))))
        return steps if steps < 5000 else 64  # the mesh may be too coarse for its subdomains

    def to_target(self, loop, steps, limit):
        """With more steps if need be. None if the run is too slow, or its solver too inexact."""
        for _ in range(4):
            if (excess := self._excess(result := self.measure(loop, steps, limit))) <= 1:
                return result
            if not result["seconds"] * min(2, excess**0.125) < limit:
                return None
            steps = math.ceil(steps * min(2, 1.03 * excess**0.5))
        return None

    def with_fewer_steps(self, loop, result):
        """For a run that is more accurate than it has to be."""
        while True:
            share = (1.03 * self._excess(result)) ** (1 / _order(result["steps"]))
            if (steps := math.ceil(result["steps"] * share)) > 0.95 * result["steps"]:
                return result
            if not self._excess(fewer := self.measure(loop, steps)) <= 1:
                return result
            result = fewer

    def _excess(self, result):
        return result["error"] / self.work.target


def _order(steps):
    """Few steps are enough only for a scheme of high order."""
    return 2 if steps > 100 else 5
