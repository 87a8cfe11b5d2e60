"""What is tried on each workload. A likely winner comes first, since the others are cut off."""

from dataclasses import dataclass
from functools import partial

from irksome import Alexander, GaussLegendre, RadauIIA
from loops import (
    CHOLMOD,
    LINEAR,
    LU,
    MUMPS,
    by_adaptive_irksome,
    by_default,
    by_hand,
    by_irksome,
    by_method,
    by_newton,
    by_ts,
    krylov,
)

import fe_dd as dd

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
_NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 1e-3}


@dataclass
class Scheme:
    """Loops by the name of their solver. They need the same effort."""

    loops: dict
    is_adaptive: bool = False


def contenders(name, work):
    """Group -> name -> Scheme."""
    groups = {
        "by hand": _by_hand(name, work),
        "fe_dd": {"default": Scheme({"": by_default}, is_adaptive=True)},
        "4 subdomains": {"default": Scheme({"": partial(by_default, parts=4)}, is_adaptive=True)},
        "TS": _of_ts(name, work),
        "Irksome": _of_irksome(name, work),
    }
    if name == "channel":
        groups["SBP(8)"] = {"SBP(8)": _ours(dd.SBP(8))}
    return groups | ({"decomposition": split} if (split := _decomposed(name)) else {})


def _solvers(name, work):
    """For one unknown at each node and time."""
    if work.is_symmetric:
        iterative = {
            f"CG, ICC, {rtol:.0e}": krylov("icc", rtol) for rtol in (1e-3, 1e-2, 1e-4, 1e-5)
        }
        direct = {"CHOLMOD": CHOLMOD}
        iterative["CG, GAMG, 1e-04"] = krylov("gamg", 1e-4)
    else:
        tolerances = (1e-5, 1e-4) if work.is_linear else (1e-2, 1e-1)
        iterative = {f"GMRES, ILU, {one:.0e}": krylov("ilu", one, "gmres") for one in tolerances}
        direct = {"LU": LU, "MUMPS": MUMPS}
    return direct | iterative if name in ("channel", "sudden") else iterative | direct


def _by_hand(name, work):
    solvers = _solvers(name, work)
    if work.is_stiff:
        loops = {
            f"{key}, Newton to {accuracy:g}": partial(by_newton, one, accuracy=accuracy)
            for key, one in solvers.items()
            for accuracy in (1e-2, 1e-1)
        }
        return {"BDF2": Scheme(loops)}
    loops = {key: partial(by_hand, one) for key, one in solvers.items()}
    for key, one in solvers.items():
        if one["pc_type"] in ("icc", "ilu"):
            loops[f"{key}, linear guess"] = partial(by_hand, one, guess=LINEAR)
    return {"Crank-Nicolson": Scheme(loops)}


def _of_ts(name, work):
    # Each change of the step costs a preconditioner, so small gains are passed over.
    steady = {"ts_adapt_time_step_increase_delay": 3, "ts_adapt_clip": "0.1,4"}
    fixed, newton = {"ts_adapt_type": "none"}, {} if work.is_linear else {"snes_rtol": 1e-2}
    kinds = {
        **{f"BDF{k}": {"ts_type": "bdf", "ts_bdf_order": k} | newton for k in (4, 3, 5)},
        **{f"ARKIMEX {k}": {"ts_type": "arkimex", "ts_arkimex_type": k} | steady for k in "43"},
        "ARKIMEX 4, fixed": {"ts_type": "arkimex", "ts_arkimex_type": "4"} | fixed,
        "ARKIMEX 5, fixed": {"ts_type": "arkimex", "ts_arkimex_type": "5"} | fixed,
        "ROSW": {"ts_type": "rosw", "snes_type": "ksponly"} | steady,
        "Crank-Nicolson, fixed": {"ts_type": "theta", "ts_theta_theta": 0.5} | fixed | newton,
    }
    likely = {"channel": "ARKIMEX 5", "sudden": "ARKIMEX 4", "pulsed": "Crank-Nicolson"}
    first = f"{likely[name]}, fixed" if name in likely else "BDF4"
    schemes = {}
    for kind in sorted(kinds, key=lambda kind: kind != first):
        options, is_fixed = kinds[kind], kind.endswith("fixed")
        if work.is_stiff and is_fixed:
            continue
        is_imex = "ARKIMEX" in kind and bool(work.reaction) and not work.is_stiff
        options |= {"snes_rtol": 1e-3} if "ARKIMEX" in kind else {}
        solvers = {key: one for key, one in _solvers(name, work).items() if key != "MUMPS"}
        if work.reaction and not is_imex:  # CG may fail on the long steps that TS tries
            solvers = {"GMRES, ILU, 1e-02": krylov("ilu", 1e-2, "gmres")} | solvers
        loops = {
            key: partial(by_ts, options | one, is_imex=is_imex) for key, one in solvers.items()
        }
        schemes[kind] = Scheme(loops, not is_fixed)
    return schemes


def _of_irksome(name, work):
    def fixed(scheme, solvers, lag=20, **options):
        newton = {} if work.is_linear else _NEWTON | {"snes_lag_jacobian": lag}
        loops = {
            key: partial(by_irksome, scheme, newton | one, **options)
            for key, one in solvers.items()
        }
        return Scheme(loops)

    def adaptive(scheme, solvers):
        newton = {} if work.is_linear else _NEWTON
        loops = {
            key: partial(by_adaptive_irksome, scheme, newton | one) for key, one in solvers.items()
        }
        return Scheme(loops, is_adaptive=True)

    if name == "block_centered":
        # Its error estimate needs a time derivative in every equation.
        return {"Gauss 1": fixed(GaussLegendre(1), {"Schur": _SCHUR})}
    single = {key: one for key, one in _solvers(name, work).items() if "1e-05" not in key}
    coupled = {"GMRES, block ILU": _BY_STAGES | ({} if work.is_linear else {"ksp_rtol": 1e-2})}
    if work.mesh.geometric_dimension == 2:  # in 3D, one factorisation of all stages takes minutes
        coupled = {"MUMPS": MUMPS} | coupled if work.is_linear else coupled | {"MUMPS": MUMPS}
    schemes = {f"adaptive Radau {s}": adaptive(RadauIIA(s), coupled) for s in (3, 2)}
    if work.is_stiff:
        return {
            "Gauss 1": fixed(GaussLegendre(1), single, lag=2),
            "Alexander": fixed(Alexander(), single, lag=3, stage_type="dirk"),
            "Radau 2": fixed(RadauIIA(2), coupled, lag=2),
        } | schemes
    order = (3, 2, 1) if name in ("channel", "heat_sink") else (1, 2, 3)
    return {
        f"Gauss {s}": fixed(GaussLegendre(s), coupled if s > 1 else single) for s in order
    } | schemes


def _ours(method, parts=None, solver=None):
    return Scheme({str(solver or ""): partial(by_method, method, parts=parts, solver=solver)})


def _decomposed(name):
    def layers(count):
        return partial(dd.Decomposition.layers, n=count)

    boxes, tags = partial(dd.Decomposition.boxes, counts=(2, 2, 2)), dd.Decomposition.from_tags
    one_sweep = dd.Schwarz(dd.SBP(8), 4, iterations=1, sweep="alternating")
    local = dd.Schwarz(dd.Theta(damping=0), 4, iterations=2, substeps={"heater": 100})
    return {
        "plate": {"DouglasKim, 24 layers": _ours(dd.DouglasKim(), layers(24))},
        "heat_sink": {
            "DouglasKim, 8 layers": _ours(dd.DouglasKim(), layers(8), {"ksp_rtol": 1e-3})
        },
        "block_centered": {
            "ExplicitFlux": _ours(dd.ExplicitFlux(time_order=2), boxes, {"ksp_rtol": 1e-3})
        },
        "channel": {"Schwarz(SBP(8)), one sweep, 2 layers": _ours(one_sweep, layers(2))},
        "gray_scott": {"DouglasKim, 24 layers": _ours(dd.DouglasKim(), layers(24))},
        "pulsed": {"Schwarz, 100 local steps": _ours(local, tags, {"ksp_rtol": 1e-4})},
    }.get(name)
