"""The tables of `docs/benchmarks.md`."""

import math
from statistics import geometric_mean

from benchmarks import suite
from benchmarks.markdown import share, table
from benchmarks.methods import ABLATIONS, Snapshot
from benchmarks.records import at, middle, rival, rival_calls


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


def budgets() -> str:
    """`Config()` at the paper's budgets."""
    return _by_budget(
        "comparison", [("sale", *case) for case in sorted(suite.FIXED_BUDGETS.items())]
    )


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


def loops() -> str:
    """Plain BoTorch loops."""
    return _by_budget(
        "loops", [(m + nei, *rest) for m, *rest in suite.LOOPS for nei in ("", "_nei")]
    )


def verdict() -> str:
    """Whether the error estimates can be believed. Each run counts once."""
    defaults = [
        s for name in suite.UP_TO_SIX_PARAMETERS for s in at("defaults", "sale_defaults", name)
    ]
    mixed = [s for name in suite.COMPARED for s in at("verdict", "sale", name)] + defaults
    rough = [s for s in mixed if s["tv"] > 0.05]
    unstarved = [
        s
        for name in suite.COMPARED
        for calls in {rival_calls(name), suite.FIXED_BUDGETS.get(name)} - {None}
        for s in at("comparison", "sale", name, calls)
    ]
    rivals = [s for name in suite.COMPARED for s in rival(name)]
    checks = {
        "Results in the two tables above with TV over 0.5": [s["tv"] > 0.5 for s in unstarved],
        "Runs that say `converged` with TV over 0.15": [
            s["tv"] > 0.15 for s in mixed if s["converged"]
        ],
        "The same for PyVBMC's `success_flag`": [s["tv"] > 0.15 for s in rivals if s["converged"]],
        "Runs with TV over 0.05 whose `tv_estimate` is within a factor of two": [
            0.5 <= s.get("tv_estimate", 0) / s["tv"] <= 2 for s in rough
        ],
        "Runs whose true log evidence is within two `log_evidence_sd`": [
            "log_evidence" in s
            and abs(s["log_evidence"] - s["true_log_evidence"]) <= 2 * s["log_evidence_sd"]
            for s in mixed
        ],
        "Runs with all defaults and up to six parameters that converge": [
            s["converged"] for s in defaults
        ],
    }
    return table(["Check", "Count"], [[name, share(outcomes)] for name, outcomes in checks.items()])


def defaults() -> str:
    """`infer` left to stop by itself."""
    rows = []
    for name in suite.UP_TO_SIX_PARAMETERS:
        if found := at("defaults", "sale_defaults", name):
            figures = middle(found), _worst(found), middle(found, "tv_estimate")
            converged = f"{sum(s['converged'] for s in found)} of {len(found)}"
            rows.append([f"`{name}`", round(middle(found, "calls")), *figures, converged])
    return table(["Problem", "Calls", "TV", "Worst", "`tv_estimate`", "Converged"], rows)


def ablation() -> str:
    """Geometric means over seeds, and their ratio to `Config()`'s over all problems."""

    def means(name: str, budget: int) -> list[float]:
        found = (
            at("ablation", f"ablation_{name}", p, calls[budget])
            for p, calls in suite.ABLATED.items()
        )
        return [geometric_mean([s["tv"] for s in seeds] or [math.nan]) for seeds in found]

    rows = []
    for name in ABLATIONS:
        cells = [f"{a:.3f}, {b:.3f}" for a, b in zip(means(name, 0), means(name, 1), strict=True)]
        ratios = (geometric_mean(means(name, i)) / geometric_mean(means("none", i)) for i in (0, 1))
        stops = [s["tv"] > 0.15 for s in at("ablation", f"ablation_{name}", suite.TWO_MODES)]
        missed = f"{sum(stops)} of {len(stops)}"
        rows.append([f"`{name}`", *cells, ", ".join(f"{r:.2f}" for r in ratios), missed])
    columns = (f"`{name}` ({early}, {late})" for name, (early, late) in suite.ABLATED.items())
    return table(["Change", *columns, "Ratio", f"`{suite.TWO_MODES}` stops above 0.15"], rows)


TABLES = (comparison, budgets, simulated, paper, robustness, loops, verdict, defaults, ablation)
