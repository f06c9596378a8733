"""The tables on BoTorch's loop and on Cobaya."""

import math
from statistics import geometric_mean

from benchmarks.hosts.loops import REAL, RESTRICTIONS
from benchmarks.markdown import table
from benchmarks.records import HOSTS, middle


def restricted_loops() -> str:
    """The plain loop under a constraint, and from a menu."""
    rows = []
    for way in RESTRICTIONS:
        if found := HOSTS.select(part="restricted", method=way):
            worst = (max(run[key] for run in found) for key in ("tv", "deep_of_last_24"))
            rows.append([way, middle(found), *worst, len(found)])
    return table(["Restriction", "TV", "Worst", "Most deep calls of the last 24", "Seeds"], rows)


def real_loops() -> str:
    """The plain loop with our acquisition function, and with qLogNEI."""
    rows, ratios = [], []
    for name in REAL:
        found = [
            HOSTS.select(part="real", problem=name, method=m) for m in ("infer", "sale", "nei")
        ]
        ratios += [HOSTS.get("real", name, "sale", r["seed"])["tv"] / r["tv"] for r in found[2]]
        if found[2]:
            calls = round(middle(found[0], "calls"))
            rows.append([f"`{name}`", calls, *map(middle, found), len(found[2])])
    header = ["Problem", "Calls", "`infer`", "`SALEAcquisition`", "qLogNEI", "Seeds"]
    return (
        f"{table(header, rows)}\nGeometric mean of the last two's ratio: "
        f"**{geometric_mean(ratios or [math.nan]):.2f}** over {len(ratios)} pairs of runs.\n"
    )


def cobaya_planck() -> str:
    """Cobaya with its own CAMB theory."""
    keys = "seed", "calls", "converged", "worst_mean", "worst_sd", "worst_sigma8"
    rows = [list(map(run.get, keys)) for run in HOSTS.select(part="cobaya")]
    errors = "Worst mean (sd)", "Worst sd (share)", "Worst `sigma8` (sd)"
    return table(["Seed", "CAMB calls", "Converged", *errors], rows)


TABLES = (restricted_loops, real_loops, cobaya_planck)
