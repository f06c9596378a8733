"""The paper's claims, beside whatever has been measured at its budgets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.markdown import table
from benchmarks.paper.experiments import ABLATED, ABLATIONS, RIVALS, SIMULATED, UNIMODAL, targets
from benchmarks.paper.galaxies import PAIR
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.tasks import read_records
from benchmarks.paper.traces import BUDGETS, SEVERE_TV, curves, find_peak

# Each method's final values, over the same seeds.
Finals = dict[str, np.ndarray]
Finding = tuple[str, bool]

NOT_MEASURED = "not measured"
# Our readings of "real progress", "far worse" and "an excess": a median TV below this, one at least
# this many times SALE's, and a cell within this top share of the map.
PROGRESS_TV, FAR_WORSE, TOP_SHARE = 0.5, 1.5, 0.01


def _medians(finals: Finals) -> tuple[dict[str, float], str]:
    medians = {name: float(np.median(values)) for name, values in finals.items()}
    return medians, ", ".join(f"{PRESETS[name].label} {m:.3f}" for name, m in medians.items())


def _ranking(holds: Callable[[dict[str, float]], bool]) -> Callable[[Finals], Finding]:
    """A test of the methods' medians."""

    def judge(finals: Finals) -> Finding:
        medians, text = _medians(finals)
        return text, holds(medians)

    return judge


def _lowest(name: str) -> Callable[[Finals], Finding]:
    return _ranking(lambda m: all(m[name] < m[other] for other in m if other != name))


def _regret_cut(least: float, finals: Finals) -> Finding:
    annealed, rival = _medians(finals)[0].values()
    cut = 1 - annealed / rival
    return f"{abs(cut):.0%} {'above' if cut < 0 else 'below'}", cut >= least


def _fewer_failures(finals: Finals) -> Finding:
    ours, theirs = ((values > SEVERE_TV).sum() for values in finals.values())
    return f"{ours} against {theirs}", ours < theirs


def _excess(finals: Finals) -> Finding:
    shares = np.median(finals["sale"], axis=0)
    return " and ".join(f"top {share:.2%}" for share in shares), shares.max() <= TOP_SHARE


@dataclass(frozen=True)
class Claim:
    """A statement that `judge` tests on each problem, from one metric of some methods."""

    text: str
    problems: Sequence[str]
    presets: Sequence[str]
    judge: Callable[[Finals], Finding]
    metric: str = "paper_tv"

    def finals(self, out: Path, problem: str, metric: str) -> Finals | None:
        """The values over the seeds that have one for every method, or None without such a seed."""
        found = {name: _final_values(out, problem, name, metric) for name in self.presets}
        seeds = sorted(set.intersection(*map(set, found.values())))
        return (
            {name: np.array([found[name][s] for s in seeds]) for name in found} if seeds else None
        )

    def row(self, out: Path) -> list[str]:
        """The claim, the measurements with their seeds, and the verdict."""
        texts, verdicts, two_sided = [], [], []
        for problem in self.problems:
            if (finals := self.finals(out, problem, self.metric)) is None:
                continue
            (text, held), seeds = self.judge(finals), len(finals[self.presets[0]])
            where = f"`{problem}`: " if len(self.problems) > 1 else ""
            texts.append(f"{where}{text} ({seeds} seed{'s' * (seeds > 1)})")
            verdicts.append(bool(held))
            if self.metric == "paper_tv":
                two_sided.append(bool(self.judge(self.finals(out, problem, "tv"))[1]))
        if not verdicts:
            return [self.text, NOT_MEASURED, NOT_MEASURED]
        verdict = _verdict(verdicts)
        if two_sided and two_sided != verdicts:
            verdict += f"; by the two-sided TV, {_verdict(two_sided)}"
        if missing := len(self.problems) - len(verdicts):
            verdict += f"; {NOT_MEASURED} on {missing} more"
        return [self.text, "<br>".join(texts), verdict]


def _verdict(verdicts: list[bool]) -> str:
    if len(verdicts) == 1:
        return "held" if verdicts[0] else "did not hold"
    return f"held on {sum(verdicts)} of {len(verdicts)}"


def _final_values(out: Path, problem: str, name: str, metric: str) -> dict[int, object]:
    """A method's metric at the paper's budget, by seed."""
    if problem == "galaxies":
        records = read_records(out, problem, problem, BUDGETS[problem])
        records = {seed: record for seed, record in records.items() if not record["failure"]}
        if metric == "rank":
            return {s: [e["rank"] / e["cells"] for e in r["excesses"]] for s, r in records.items()}
        return {seed: record["methods"][name][metric] for seed, record in records.items()}
    records = read_records(out, name, problem, BUDGETS[problem])
    peak = find_peak(problem) if records and "regret" in metric else np.nan
    values = curves(list(records.values()), metric, peak)[:, -1]
    return {seed: value for seed, value in zip(records, values, strict=True) if np.isfinite(value)}


CLAIMS = (
    Claim(
        "AO's BO-branch regret is 15–30% below Thompson sampling's",
        UNIMODAL,
        ("sale", "sale-ts"),
        partial(_regret_cut, 0.15),
        "bo_regret",
    ),
    Claim(
        "AO's BO-branch regret is 40–53% below UCB's",
        UNIMODAL,
        ("sale", "sale-ucb"),
        partial(_regret_cut, 0.40),
        "bo_regret",
    ),
    Claim(
        "SALE has the lowest TV of the five methods on Funnel and Bimodal",
        targets("funnel", "bimodal"),
        RIVALS,
        _lowest("sale"),
    ),
    Claim(
        "Log-GP entropy has the lowest TV on Quartic",
        targets("quartic"),
        RIVALS,
        _lowest("entropy"),
    ),
    Claim(
        "Only SALE and log-GP entropy make real progress on the simulated examples",
        SIMULATED,
        RIVALS,
        _ranking(lambda m: {name for name in m if m[name] < PROGRESS_TV} == {"sale", "entropy"}),
    ),
    Claim(
        "On Lotka–Volterra, 2 of 30 SALE runs end above TV 0.9, against log-GP entropy's 8",
        ("lotka_volterra",),
        ("sale", "entropy"),
        _fewer_failures,
    ),
    Claim(
        "No Restriction is the worst ablation",
        ABLATED,
        ABLATIONS,
        _ranking(lambda m: m["sale"] < m["no-restriction"] == max(m.values())),
    ),
    Claim(
        "BO only is far worse than SALE",
        ABLATED,
        ("sale", "bo-only"),
        _ranking(lambda m: m["bo-only"] >= FAR_WORSE * m["sale"]),
    ),
    Claim("The UR proxy beats Monte Carlo Δ", ABLATED, ("sale", "sale-mc"), _lowest("sale")),
    Claim(
        "The bus engine reaches TV 0.102 in 520 calls",
        ("bus",),
        ("sale",),
        _ranking(lambda m: m["sale"] <= 0.102),
    ),
    Claim(
        "On the galaxies, SALE's held-out TV is 0.05 against GP-UCB's 0.22",
        ("galaxies",),
        PAIR,
        _ranking(lambda m: m["sale"] <= min(0.05, m["gp-ucb"])),
        "tv",
    ),
    Claim(
        "On the galaxies, SALE's weighted RMSE is 0.15 against GP-UCB's 0.77",
        ("galaxies",),
        PAIR,
        _ranking(lambda m: m["sale"] <= min(0.15, m["gp-ucb"])),
        "rmse",
    ),
    Claim(
        "The residual map shows an excess at both known galaxies",
        ("galaxies",),
        ("sale",),
        _excess,
        "rank",
    ),
)


def claims_table(out: Path) -> str:
    """The table for the records in this folder."""
    return table(["The paper's claim", "Measured", "Verdict"], [c.row(out) for c in CLAIMS])
