"""How far above their tolerance PETSc's TS and fe_dd end on `plate`, at the worst node."""

from functools import partial

import numpy as np
from firedrake import PETSc

# isort: split
from course import Course, Watch
from loops import CHOLMOD, by_default, by_ts, tolerance
from workloads import plate

import fe_dd as dd

LOOPS = {
    "TS, BDF3": partial(by_ts, {"ts_type": "bdf", "ts_bdf_order": 3} | CHOLMOD),
    "TS, BDF5": partial(by_ts, {"ts_type": "bdf", "ts_bdf_order": 5} | CHOLMOD),
    "TS, ARKIMEX 4": partial(by_ts, {"ts_type": "arkimex", "ts_arkimex_type": "4"} | CHOLMOD),
    "fe_dd, BDF": partial(by_default, method=dd.BDF()),
    "fe_dd, default": by_default,
}

if __name__ == "__main__":
    PETSc.Options()["options_left"] = False
    course, efforts = Course("plate", plate(0.04)), [10 ** (n / 3) for n in (3, 4, 5, 6)]
    print(f"{'tolerance':16}", *(f"{tolerance(effort):7.0e}" for effort in efforts))
    for name, loop in LOOPS.items():
        ratios = []
        for effort in efforts:
            loop(course.work, effort, watch := Watch(course.work))
            error = abs(watch.values - course.reference).max() / np.ptp(course.reference)
            ratios.append(error / tolerance(effort))
        print(f"{name:16}", *(f"{ratio:7.2f}" for ratio in ratios))
