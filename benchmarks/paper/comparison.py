"""Methods side by side on several problems: curves against the budget, and a final table."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from benchmarks.markdown import table
from benchmarks.paper.output import add_legend, panels, quartiles
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.traces import DESIGN, SEVERE_TV, curves, find_peak
from benchmarks.store import Record

# The records of each folder's seeds, on each problem.
Runs = Mapping[str, Mapping[str, list[Record]]]
Report = tuple[dict[str, Figure], str]

LABELS = {
    "tv": "Two-sided TV",
    "paper_tv": "The paper's TV",
    "bo_regret": "BO-branch regret",
    "simple_regret": "Simple regret",
    "bo_share": "BO share",
    "cpu_seconds": "CPU seconds",
}
# Where a simple regret is drawn once it is lost in the rounding of its record.
_SMALLEST_REGRET = 1e-8


def plot_curves(runs: Runs, metric: str, peaks: Mapping[str, float]) -> Figure:
    """A panel for each problem, with each method's median and interquartile range."""
    figure, axes = panels(len(runs), 2 if len(runs) == 4 else 3)
    for panel, (problem, methods) in zip(axes, runs.items(), strict=True):
        for name, records in methods.items():
            if all(record["failure"] for record in records):
                continue
            values = curves(records, metric, peaks.get(problem, np.nan))
            calls, known = np.nanmax(curves(records, "calls"), 0), ~np.isnan(values).all(axis=0)
            if not known.any():
                continue
            label, colour, _ = PRESETS[name]
            levels = np.nanquantile(values[:, known], [0.5, 0.25, 0.75], axis=0)
            median, low, high = np.maximum(levels, _SMALLEST_REGRET)
            panel.plot(calls[known] - DESIGN, median, ".-", color=colour, label=label)
            panel.fill_between(calls[known] - DESIGN, low, high, color=colour, alpha=0.15, lw=0)
        panel.set(title=problem, xlabel="Calls after the design")
        panel.set(**({"yscale": "log"} if "regret" in metric else {"ylim": (0, 1.03)}))
    figure.supylabel(LABELS[metric], fontsize="medium")
    add_legend(figure)
    return figure


def final_table(runs: Runs, peaks: Mapping[str, float]) -> str:
    """Medians and quartiles at the full budget. The regrets need `peaks`."""
    metrics = [metric for metric in LABELS if peaks or "regret" not in metric]
    rows = []
    for problem, methods in runs.items():
        for name, records in methods.items():
            final = {
                key: curves(records, key, peaks.get(problem, np.nan))[:, -1] for key in metrics
            }
            severe = " / ".join(str((final[key] > SEVERE_TV).sum()) for key in ("tv", "paper_tv"))
            raised = sum(record["failure"] is not None for record in records)
            head = [problem, PRESETS[name].label, records[0]["calls"], len(records)]
            rows.append([*head, *map(quartiles, final.values()), severe, raised])
    header = ["Problem", "Method", "Calls", "Seeds", *(LABELS[metric] for metric in metrics)]
    return table([*header, f"TV above {SEVERE_TV} (two-sided / paper's)", "Raised"], rows)


def report_tv(runs: Runs) -> Report:
    """Both estimates of TV against the budget."""
    figures = {metric: plot_curves(runs, metric, {}) for metric in ("tv", "paper_tv")}
    return figures, final_table(runs, {})


def report_regret(runs: Runs) -> Report:
    """Both regrets against the budget, and TV."""
    peaks = {problem: find_peak(problem) for problem in runs}
    metrics = ("bo_regret", "simple_regret", "tv")
    return {key: plot_curves(runs, key, peaks) for key in metrics}, final_table(runs, peaks)
