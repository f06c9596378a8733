"""The figure of how far the data narrow many parameters, and their combinations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sale_botorch.results.plots.style import BLUE, GREY, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def contraction(
    parameters: Sequence[float], directions: Sequence[float], informed: float
) -> Figure:
    """Posterior sds over prior sds, with a line at the ratio that counts as `informed`."""
    figure = new_figure(9, 3.4)
    figure.set_layout_engine("constrained")
    axes = figure.subplots(1, 2, sharey=True)
    labels = "parameter, in declared order", "direction, best determined first"
    for ax, ratios, label in zip(axes, (parameters, directions), labels, strict=True):
        ax.plot(range(1, len(ratios) + 1), ratios, ".", color=BLUE, markersize=4)
        ax.axhline(informed, color=GREY, linewidth=0.8, linestyle="dashed")
        ax.set_xlabel(label)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set(yscale="log", ylabel="posterior sd / prior sd")
    axes[1].set_xscale("log")
    return figure
