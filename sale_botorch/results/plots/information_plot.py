"""The figure of which data inform which parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sale_botorch.results.plots.style import BLUE, GREY, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More data than this in a panel are summed in groups.
MOST_BARS = 120
MOST_PANELS, MOST_ROWS = 6, 30


class Panel(NamedTuple):
    """A series of `k` data: its name, their positions, and their `c x k` shares."""

    label: str
    x: np.ndarray
    shares: np.ndarray
    counted: bool


def information(names: Sequence[str], panels: Sequence[Panel]) -> Figure:
    """A row of bars for each parameter, and a column for each series of data."""
    ranked = sorted(range(len(panels)), key=lambda i: -panels[i].shares.sum())
    panels, names = [panels[i] for i in sorted(ranked[:MOST_PANELS])], names[:MOST_ROWS]
    figure = new_figure(min(2.5 + 4.5 * len(panels), 13), 1.0 + 0.8 * len(names))
    figure.set_layout_engine("constrained")
    axes = figure.subplots(len(names), len(panels), sharex="col", sharey="row", squeeze=False)
    for column, panel in zip(axes.T, panels, strict=True):
        for ax, shares in zip(column, panel.shares, strict=False):
            _bars(ax, panel.x, shares)
        column[0].set_title(panel.label, parse_math=False, usetex=False, fontsize=10)
        if panel.counted:
            column[-1].set_xlabel("index")
            column[-1].locator_params("x", integer=True, min_n_ticks=1)
    for row, name in zip(axes, names, strict=True):
        row[0].set_ylabel(name, rotation=0, ha="right", va="center", parse_math=False, usetex=False)
        # Room for the totals, and a floor so that noise is not drawn as information.
        row[0].set_ylim(0, max(1.3 * row[0].get_ylim()[1], 1 / MOST_BARS))
    figure.supylabel("share of precision", fontsize=10)
    return figure


def _bars(ax: Axes, x: np.ndarray, shares: np.ndarray) -> None:
    total = f"{shares.sum():.0%} in all"
    places, index = np.unique(x, return_inverse=True)
    # Equal numbers of data in each bar, since equal widths would beat against their spacing.
    group = np.arange(len(places)) // -(-len(places) // MOST_BARS)
    centres = np.bincount(group, places) / np.bincount(group)
    width = float(np.clip(250 / len(centres), 1.5, 10))
    ax.vlines(centres, 0, np.bincount(group[index], shares), color=BLUE, linewidth=width)
    ax.text(1, 1, total, transform=ax.transAxes, ha="right", va="top", color=GREY, fontsize=9)
    ax.spines[["top", "right"]].set_visible(False)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.locator_params("y", nbins=2)
    ax.tick_params("y", labelsize=8)
