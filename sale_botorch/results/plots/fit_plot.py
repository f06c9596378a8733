"""The fit plot: data beside the posterior predictive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sale_botorch.results.plots.style import BLUE, GREY, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The quantiles in a band: its lower edge, its median and its upper edge.
LEVELS = (0.025, 0.5, 0.975)
# Positive values that span more than this ratio get a log axis.
LOG_SPAN = 1e3
# With fewer points than this, a line between them would suggest a curve that is not there.
FEWEST_FOR_CURVE = 4
STRIP_POINTS = 66


@dataclass(frozen=True)
class Series:
    """What one panel shows of `k` outputs. NaN stands where there is nothing to show.

    Attributes:
        label: The name of the outputs.
        x: Their `k` positions, or None to count them.
        model: The `3 x k` quantiles of the outputs.
        observed: The `k` data, or None.
        predictive: The `3 x k` quantiles of new data, or None if their law is not known.
    """

    label: str
    x: np.ndarray | None
    model: np.ndarray
    observed: np.ndarray | None = None
    predictive: np.ndarray | None = None


def fit(panels: Sequence[Series]) -> Figure:
    """The figure of `Result.plot_fit`, with one of its `axes` for each series."""
    columns = 1 if len(panels) < 3 else 2 if len(panels) < 9 else 3
    rows = -(-len(panels) // columns)
    figure = new_figure(2.0 + 5.0 * columns, 0.6 + 3.6 * rows)
    figure.set_layout_engine("constrained")
    legend: dict[str, Any] = {}
    for index, series in enumerate(panels, start=1):
        ax = figure.add_subplot(rows, columns, index)
        _draw(ax, series)
        handles, labels = ax.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(
        list(legend.values()), list(legend), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _draw(ax: Axes, series: Series) -> None:
    x = np.arange(series.model.shape[1]) if series.x is None else series.x
    order = np.argsort(x, kind="stable")
    x, model = x[order], series.model[:, order]
    size = float(np.clip(40 / np.sqrt(len(x)), 1, 4.5))
    dots: dict[str, Any] = {"marker": "o", "markersize": size, "color": "k", "linestyle": "none"}
    shown = [model.ravel()]
    if series.predictive is not None:
        predictive = series.predictive[:, order]
        _band(ax, x, predictive, 0.2, "95% of new data")
    _band(ax, x, model, 0.45, "95% of the model")
    style = "-" if len(x) >= FEWEST_FOR_CURVE else "_"
    ax.plot(x, model[1], style, color=BLUE, linewidth=1.2, markersize=14, label="median")
    if series.observed is not None:
        observed = series.observed[order]
        ax.plot(x, observed, label="data", **dots)
        shown.append(observed)
        if series.predictive is not None:
            # Precise data hide their band, so a strip shows them in units of its width.
            strip = ax.inset_axes((0, 1.04, 1, 0.28), sharex=ax)
            # The layout leaves too little room for an inset, so a blank title claims it.
            strip.set_in_layout(False)
            ax.set_title(" ", y=1, pad=STRIP_POINTS)
            strip.axhspan(-1, 1, color=BLUE, alpha=0.2, linewidth=0)
            strip.axhline(0, color=GREY, linewidth=0.6)
            strip.plot(x, _in_band_widths(observed, predictive), **dots)
            strip.tick_params(labelbottom=False)
            # A label beside it would need room too, so the name goes above.
            strip.set_title("residuals", loc="left", fontsize=9, pad=2)
    values = np.concatenate(shown)
    if np.nanmin(values) > 0 and np.nanmax(values) > LOG_SPAN * np.nanmin(values):
        ax.set_yscale("log")
    ax.set_ylabel(series.label, parse_math=False, usetex=False)
    if series.x is None:
        ax.set_xlabel("index")
        ax.locator_params("x", integer=True, min_n_ticks=1)


def _band(ax: Axes, x: np.ndarray, quantiles: np.ndarray, alpha: float, label: str) -> None:
    known = np.isfinite(quantiles).all(axis=0)
    x, (low, _, high) = x[known], quantiles[:, known]
    if len(x) >= FEWEST_FOR_CURVE:
        ax.fill_between(x, low, high, color=BLUE, alpha=alpha, linewidth=0, label=label)
    else:
        ax.vlines(x, low, high, color=BLUE, alpha=alpha, linewidth=12, label=label)


def _in_band_widths(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The data's distance from the median, which is -1 and 1 on the band's edges."""
    low, median, high = quantiles
    width = np.where(observed > median, high - median, median - low)
    # A band of counts can have no width on one side. The next count then lies outside it.
    return (observed - median) / np.where(width > 0, width, 0.5)
