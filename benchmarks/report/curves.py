"""TV against calls."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks import suite
from benchmarks.records import at, middle, rival, runs

COLUMNS = 6


def draw(path: Path) -> None:
    """A panel for each problem: our seeds and their median, and where PyVBMC's runs ended."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    panels = figure.subplots(len(suite.COMPARED) // COLUMNS, COLUMNS, sharey=True)
    for axes, name in zip(panels.flat, suite.COMPARED, strict=True):
        for run in (ours := runs("comparison", "sale", name)):
            axes.plot([s["calls"] for s in run], [s["tv"] for s in run], color="C0", alpha=0.25)
        calls = sorted({s["calls"] for run in ours for s in run})
        axes.plot(
            calls,
            [middle(at("comparison", "sale", name, n)) for n in calls],
            "o-",
            ms=3,
            label="SALE",
        )
        theirs = [(s["calls"], s["tv"]) for s in rival(name) if s["calls"]]
        axes.plot(*zip(*theirs, strict=True), "x", color="C3", label="PyVBMC")
        axes.set(title=name, yscale="log", ylim=(0.008, 1.2), xlim=(0, None))
        axes.set_yticks([0.01, 0.03, 0.1, 0.3, 1], ["0.01", "0.03", "0.1", "0.3", "1"])
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    panels[0, 0].legend()
    figure.supxlabel("Calls of the log density")
    figure.supylabel("Two-sided TV")
    figure.savefig(path, dpi=80)
