"""The ablation's tables. Each variant is set against `Config()` on the same problem and seed."""

import math
from collections.abc import Callable
from statistics import fmean, stdev

from benchmarks import suite
from benchmarks.markdown import share, table
from benchmarks.methods import Snapshot
from benchmarks.records import middle, runs

Run = list[Snapshot]


def _pairs(name: str, problem: str) -> list[tuple[Run, Run]]:
    found = (runs("ablation", f"ablation_{variant}", problem) for variant in (name, "none"))
    return list(zip(*found, strict=False))


def _ratio(pairs: list[tuple[Run, Run]], read: Callable[[Run], float]) -> str:
    """A geometric mean, with two standard errors as a share of it."""
    logs = [math.log(read(variant) / read(whole)) for variant, whole in pairs]
    if len(logs) < 2:
        return "-"
    spread = 2 * stdev(logs) / math.sqrt(len(logs))
    return f"{math.exp(fmean(logs)):.2f} ± {spread:.0%}"


def _calls(run: Run) -> float:
    return run[-1]["calls"]


def ablation() -> str:
    """Calls to converge and errors, as ratios."""
    rows = []
    for name, problems in suite.ABLATED.items():
        pairs = [pair for problem in problems for pair in _pairs(name, problem)]
        errors = (_ratio(pairs, lambda run, end=end: run[end]["tv"]) for end in (0, -1))
        names = ", ".join(f"`{problem}`" for problem in problems)
        seconds = _ratio(pairs, lambda run: run[-1]["cpu_seconds"])
        rows.append([f"`{name}`", names, _ratio(pairs, _calls), *errors, seconds, len(pairs)])
    header = ["Change", "Problems", "Calls", "Early TV", "Final TV", "CPU time", "Pairs"]
    return table(header, rows)


def searches() -> str:
    """How often a run stops without a hidden mode."""
    rows = []
    for name, label in (("none", "`Config()`"), ("modes", "`reach=0`")):
        found = (runs("ablation", f"ablation_{name}", problem) for problem in suite.HIDDEN_MODES)
        ends = [run[-1] for some in found for run in some]
        wrong = (
            share([e["converged"] and e["tv"] > limit for e in ends]) for limit in (0.08, 0.15)
        )
        rows.append([label, f"{middle(ends, 'calls'):.0f}", middle(ends), *wrong])
    limits = "`converged` with TV over 0.08", "Over 0.15"
    return table(["Settings", "Calls", "TV", *limits], rows)


TABLES = (ablation, searches)
