"""The bus engine: marginals, and the probability of replacement, against the reference."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import expit

from benchmarks.markdown import table
from benchmarks.paper.comparison import Report, Runs, report_tv
from benchmarks.paper.output import add_legend, marginals, panels, plot_marginals
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.tasks import Task
from benchmarks.paper.traces import follow
from benchmarks.problems import get_problem
from benchmarks.problems.bus import BOX, STATES, replacement_log_odds
from benchmarks.problems.bus_data import MILES_PER_STATE
from benchmarks.store import Record

# The mileage states at which the curve is kept, and the ends of its 90% and 50% bands.
CURVE_STATES = np.arange(0, STATES, 20)
LEVELS = (0.05, 0.25, 0.75, 0.95)
# Each draw behind the curve costs a solution of the Bellman equation.
DRAWS, CURVE_DRAWS = 8000, 1000
REFERENCE = "Reference MCMC", "#D55E00"


def replacement_curve(draws: np.ndarray) -> np.ndarray:
    """The mean and the `LEVELS` quantiles of the probability of replacement, `5 x states`."""
    probabilities = expit([replacement_log_odds(x)[CURVE_STATES] for x in draws])
    return np.vstack([probabilities.mean(axis=0), np.quantile(probabilities, LEVELS, axis=0)])


def plot_curve(axes: Axes, curve: ArrayLike, label: str, colour: str) -> None:
    """Draw a `replacement_curve` with its bands."""
    mean, *ends = curve
    miles = CURVE_STATES * MILES_PER_STATE / 1000
    axes.plot(miles, mean, color=colour, label=label)
    for low, high in ((ends[0], ends[3]), (ends[1], ends[2])):
        axes.fill_between(miles, low, high, color=colour, alpha=0.15, lw=0)
    axes.set(xlabel="Thousands of miles", ylabel="P(replacement in a month)")


def _summarise(draws: np.ndarray) -> Record:
    return {"marginals": marginals(draws), "curve": replacement_curve(draws[:CURVE_DRAWS])}


def measure(task: Task) -> Record:
    """A run's snapshots, with summaries of its expected posterior and of the reference."""
    problem = get_problem(task.problem, task.data_dir)
    snapshots, result = follow(problem, task)
    reference = np.random.default_rng(task.seed).permutation(problem.truth.draws)
    return {
        "snapshots": snapshots,
        "posterior": _summarise(result.sample(DRAWS, law="expected").numpy()),
        "reference": _summarise(reference),
    }


def report(runs: Runs) -> Report:
    """TV over all seeds. The marginals and curves are those of each method's first seed."""
    figures, errors = report_tv(runs)
    finished = {name: [r for r in found if not r["failure"]] for name, found in runs["bus"].items()}
    firsts = [(*PRESETS[name][:2], found[0]) for name, found in finished.items() if found]
    if not firsts:
        return figures, errors
    reference = firsts[0][2]["reference"]
    laws = [(label, colour, record["posterior"]["marginals"]) for label, colour, record in firsts]
    figures["marginals"] = plot_marginals(list(BOX), [(*REFERENCE, reference["marginals"]), *laws])
    figures["curve"], axes = panels(len(firsts), 3)
    rows = []
    for panel, (label, colour, record) in zip(axes, firsts, strict=True):
        curve = record["posterior"]["curve"]
        plot_curve(panel, reference["curve"], *REFERENCE)
        plot_curve(panel, curve, label, colour)
        gaps = np.abs(np.subtract(curve, reference["curve"]))
        rows.append([label, record["seed"], f"{gaps[0].max():.2g}", f"{gaps[1:].max():.2g}"])
    add_legend(figures["curve"])
    header = ["Method", "Seed", "Largest error of the mean curve", "Of a band's end"]
    return figures, f"{errors}\n{table(header, rows)}"
