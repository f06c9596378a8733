"""The tables on log densities."""

import math
from statistics import geometric_mean

from benchmarks import suite
from benchmarks.markdown import share, table
from benchmarks.methods import Snapshot
from benchmarks.records import at, hint_counts, middle, rival, rival_calls, runs


def _worst(snapshots: list[Snapshot]) -> float:
    return max((s["tv"] for s in snapshots), default=math.nan)


def comparison() -> str:
    """Both methods at the number of calls that PyVBMC took."""
    rows, ratios = [], {}
    for name in suite.COMPARED:
        calls, theirs = rival_calls(name), rival(name)
        ours = at("comparison", "sale", name, calls) if calls else []
        ratios[name] = middle(ours) / middle(theirs)
        figures = middle(theirs), middle(ours), _worst(ours), f"{ratios[name]:.2f}"
        rows.append([f"`{name}`", calls, *figures, f"{len(theirs)}, {len(ours)}"])
    header = ["Problem", "Calls", "PyVBMC's TV", "Our TV", "Our worst seed", "Ratio", "Seeds"]
    headline, overall = (
        geometric_mean([ratios[name] for name in names if ratios[name] > 0] or [math.nan])
        for names in (suite.HEADLINE, suite.COMPARED)
    )
    losses = ", ".join(f"`{name}`" for name, ratio in ratios.items() if ratio > 1) or "none"
    return (
        f"{table(header, rows)}\nGeometric mean of the ratio: **{headline:.2f}** over the first "
        f"{len(suite.HEADLINE)} problems, {overall:.2f} over all. "
        f"Problems where we lose: {losses}.\n"
    )


def _by_budget(experiment: str, cases: list[tuple[str, str, int | None]]) -> str:
    rows = []
    for method, name, calls in cases:
        found = rival(name) if method == "pyvbmc" else at(experiment, method, name, calls)
        figures = middle(found, "calls"), middle(found), _worst(found), middle(found, "paper_tv")
        count = None if math.isnan(figures[0]) else round(figures[0])
        rows.append([f"`{method}`", f"`{name}`", count, *figures[1:], len(found)])
    return table(["Method", "Problem", "Calls", "TV", "Worst", "Paper's estimator", "Seeds"], rows)


def simulated() -> str:
    """`Config()` on the paper's simulated examples."""
    return _by_budget("simulated", [("sale", name, calls) for name, calls, _ in suite.SIMULATED])


def paper() -> str:
    """`Config.paper()`."""
    return _by_budget("paper", list(suite.PAPER))


def robustness() -> str:
    """Failures and noise."""
    noisy, methods = "quartic4_noisy", ("sale", "sale_infer_noise")
    at_rivals = [(method, noisy, rival_calls(noisy)) for method in methods]
    return _by_budget("robustness", [*suite.ROBUSTNESS, *at_rivals, ("pyvbmc", noisy, None)])


def _defaults(name: str) -> list[Snapshot]:
    return at("defaults", "sale_defaults", name)


def _converged(snapshots: list[Snapshot]) -> str:
    return f"{sum(s['converged'] for s in snapshots)} of {len(snapshots)}"


def verdict() -> str:
    """Whether the error estimates can be believed."""
    defaults = [s for name in suite.UP_TO_SIX_PARAMETERS for s in _defaults(name)]
    larger = [s for name in suite.LARGER for s in at("larger", "sale_within", name)]
    along = [s for name in suite.COMPARED for run in runs("comparison", "sale", name) for s in run]
    every, rivals = defaults + larger + along, [s for name in suite.COMPARED for s in rival(name)]
    rough = [s for s in every if s["tv"] > 0.05]
    checks = {
        "Results that say `converged` with TV over 0.15": [
            s["tv"] > 0.15 for s in every if s["converged"]
        ],
        "The same for PyVBMC's `success_flag`": [s["tv"] > 0.15 for s in rivals if s["converged"]],
        "Results with TV over 0.05 whose `tv_estimate` is within a factor of two": [
            0.5 <= s.get("tv_estimate", 0) / s["tv"] <= 2 for s in rough
        ],
        "Results with TV under 0.5 whose true log evidence is within two `log_evidence_sd`": [
            abs(s["log_evidence"] - s["true_log_evidence"]) <= 2 * s["log_evidence_sd"]
            for s in every
            if s["tv"] < 0.5
        ],
    }
    return table(["Check", "Count"], [[name, share(outcomes)] for name, outcomes in checks.items()])


def defaults() -> str:
    """`infer` left to stop by itself."""
    rows, every = [], []
    for name in suite.UP_TO_SIX_PARAMETERS:
        if found := _defaults(name):
            every += found
            figures = middle(found), _worst(found), middle(found, "tv_estimate")
            calls = round(middle(found, "calls"))
            rows.append([f"`{name}`", calls, *figures, _converged(found), hint_counts(found)])
    header = ["Problem", "Calls", "TV", "Worst", "`tv_estimate`", "Converged", "Hints"]
    overall = f"The median TV of all {len(every)} runs is **{middle(every):.3f}**."
    return f"{table(header, rows)}\n{overall}\n"


def larger() -> str:
    """`infer` on 10 to 26 parameters, within a budget."""
    rows = []
    for name, (dim, budget, _) in suite.LARGER.items():
        if found := at("larger", "sale_within", name):
            calls, seconds = (round(middle(found, key)) for key in ("calls", "cpu_seconds"))
            figures = middle(found), _worst(found), middle(found, "tv_estimate")
            rows.append([f"`{name}`", dim, budget, calls, *figures, _converged(found), seconds])
    header = ["Budget", "Calls", "TV", "Worst", "`tv_estimate`", "Converged", "CPU seconds"]
    return table(["Problem", "Parameters", *header], rows)


TABLES = (comparison, simulated, paper, robustness, verdict, defaults, larger)
