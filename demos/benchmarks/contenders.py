"""What is tried on each workload. A likely winner comes first, since the others are cut off."""

from dataclasses import dataclass
from functools import partial

from irksome import GaussLegendre
from loops import (
    CHOLMOD,
    LINEAR,
    LU,
    MUMPS,
    block_centered_by_hand,
    by_hand,
    by_irksome,
    krylov,
    ours,
)

import fe_dd as dd

_SYMMETRIC = {
    **{f"CG, ICC, {rtol:.0e}": krylov("icc", rtol) for rtol in (1e-3, 1e-2, 1e-4, 1e-5)},
    "CHOLMOD": CHOLMOD,
    "CG, GAMG, 1e-04": krylov("gamg", 1e-4),
    "CG, ASM, 1e-04": krylov("asm", 1e-4),
}
_GENERAL = {
    "LU": LU,
    "MUMPS": MUMPS,
    **{f"GMRES, ILU, {rtol:.0e}": krylov("ilu", rtol, "gmres") for rtol in (1e-5, 1e-4)},
    "GMRES, ASM, 1e-05": krylov("asm", 1e-5, "gmres"),
}
_BY_STAGES = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-5,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit": {"ksp_type": "preonly", "pc_type": "ilu"},
}
_SCHUR = {
    "ksp_type": "preonly",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "jacobi"},
    "fieldsplit_1": krylov("icc", 1e-3),
}


@dataclass
class Scheme:
    """Loops by the name of their solver. They need the same `steps`. None is for a search."""

    loops: dict
    steps: int | None = None


def contenders(name, work):
    """Group -> name -> Scheme."""
    loose = [{"ksp_rtol": rtol} for rtol in (1e-5, 1e-6, 1e-4)]
    if work.reaction:
        loose = [{"snes_rtol": 1e-3, "ksp_rtol": rtol} for rtol in (1e-2, 1e-1)]
    if name == "block_centered":
        loose = [{"ksp_rtol": 1e-3}]
    if name == "channel":
        loose = loose[:1]
    groups = {
        "by hand": {"Crank-Nicolson": _by_hand(name, work)},
        "Irksome": _of_irksome(name, work),
        "Theta, default": {"Theta": _ours(dd.Theta())},
        "Theta, tuned": {"Theta": _ours(dd.Theta(), None, *loose)},
    }
    if work.reaction:
        strang = dd.SequentialSplitting("reaction", strang=True, rest_scheme=dd.Theta(), tol=1e-3)
        groups["other unsplit"] = {"Strang": _ours(strang, None, {"ksp_rtol": 1e-4})}
    elif name != "block_centered":
        method, solver = (dd.SBP(4, 3), loose[0]) if name == "heat_sink" else (dd.SBP(8), None)
        groups["other unsplit"] = {f"SBP({method.order})": _ours(method, None, solver)}
        tolerances = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
        groups["Krylov, default"] = {"RationalKrylov": _projected([dd.RationalKrylov().tol])}
        groups["Krylov, tuned"] = {"RationalKrylov": _projected(tolerances)}
    return groups | {"decomposition": _decomposed(name)}


def _by_hand(name, work):
    solvers = _SYMMETRIC if work.is_symmetric else _GENERAL
    if name == "block_centered":
        return Scheme(
            {key: partial(block_centered_by_hand, one) for key, one in _SYMMETRIC.items()}
        )
    loops = {key: partial(by_hand, one) for key, one in solvers.items()}
    for key, one in solvers.items():
        if one["pc_type"] in ("icc", "ilu"):
            loops[f"{key}, linear guess"] = partial(by_hand, one, guess=LINEAR)
    return Scheme(loops)


def _of_irksome(name, work):
    solvers = _SYMMETRIC if work.is_symmetric else _GENERAL
    single = {key: one for key, one in solvers.items() if "ASM" not in key and "1e-05" not in key}
    coupled = {"GMRES, block ILU": _BY_STAGES}
    if work.mesh.geometric_dimension == 2:  # in 3D, one factorisation of all stages takes minutes
        coupled = {"MUMPS": MUMPS} | coupled
    if work.reaction:
        single = {"GMRES, ILU": krylov("ilu", 1e-2, "gmres")}
    by_stages = {1: single, 2: coupled, 3: coupled}
    if name == "block_centered":
        by_stages = {1: {"Schur": _SCHUR}}
    return {
        f"Gauss {stages}": Scheme(
            {
                key: partial(by_irksome, GaussLegendre(stages), one)
                for key, one in by_stages[stages].items()
            }
        )
        for stages in sorted(by_stages, reverse=name in ("channel", "heat_sink"))
    }


def _ours(method, parts=None, *solvers):
    return Scheme(
        {
            str(solver or "default"): partial(ours, method, parts=parts, solver=solver)
            for solver in solvers or [None]
        }
    )


def _projected(tolerances):
    """Its steps are only the times at which u is given."""
    return Scheme({f"tol {tol:g}": partial(ours, dd.RationalKrylov(tol)) for tol in tolerances}, 16)


def _decomposed(name):
    def layers(count):
        return partial(dd.Decomposition.layers, n=count)

    if name == "block_centered":
        boxes = partial(dd.Decomposition.boxes, counts=(2, 2, 2))
        return {
            "ExplicitFlux": _ours(dd.ExplicitFlux(time_order=2), boxes, {"ksp_rtol": 1e-3}, None)
        }
    if name == "channel":
        one_sweep = dd.Schwarz(dd.SBP(8), 4, iterations=1, sweep="alternating")
        return {"Schwarz(SBP(8)), one sweep, 2 layers": _ours(one_sweep, layers(2))}
    if name == "pulsed":
        local = dd.Schwarz(dd.Theta(), 4, iterations=2, substeps={"heater": 100})
        return {
            "Schwarz, 100 local steps": _ours(local, dd.Decomposition.from_tags, {"ksp_rtol": 1e-4})
        }
    if name == "heat_sink":
        return {"DouglasKim, 8 layers": _ours(dd.DouglasKim(), layers(8), {"ksp_rtol": 1e-3})}
    return {"DouglasKim, 24 layers": _ours(dd.DouglasKim(), layers(24))}
