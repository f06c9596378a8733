"""The progress plot: what each evaluation found, and how the error estimate fell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sale_botorch.models.observations import CHECKS
from sale_botorch.results.evaluations import Findings, failed_calls, history_row
from sale_botorch.results.plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, new_figure
from sale_botorch.space.values import as_log_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The label, colour and marker of the evaluations for each group of purposes.
GROUPS = (
    (("design",), "initial design", GREY, "s"),
    (("given",), "given", GREEN, "D"),
    (("search",), "search: seeks the mode", ORANGE, "^"),
    (("refine",), "refine: reduces uncertainty", BLUE, "o"),
    (CHECKS, "checks of the result", PURPLE, "P"),
)
GIVEN = ("x0", "told", "data")


def progress(result: Findings) -> Figure:
    """The figure of `Result.plot_progress`."""
    space, tolerance = result.space, result.tolerance
    values = (as_log_density(result.Y).squeeze(-1) + space.log_prior(result.X)).numpy()
    calls = np.arange(1, len(values) + 1)
    # A result that an earlier release pickled has no purposes.
    columns = {
        key: np.array([(history_row(row["branch"]) | row)[key] for row in result.history])
        for key in ("branch", "purpose", "bo_probability", "tv_estimate")
    }
    figure = new_figure(7.0, 7.0)
    figure.set_layout_engine("constrained")
    top, middle, bottom = figure.subplots(3, 1, sharex=True, height_ratios=(2.2, 1, 1.4))
    purposes = np.where(np.isin(columns["branch"], GIVEN), "given", columns["purpose"])
    _draw_values(top, values, purposes, np.isin(calls - 1, list(failed_calls(result))))

    middle.plot(calls, columns["bo_probability"], ".-", color=ORANGE, markersize=3, linewidth=1)
    middle.set(ylim=(-0.05, 1.05), ylabel="BO probability")

    bottom.plot(calls, columns["tv_estimate"], color=BLUE, drawstyle="steps-post")
    bottom.plot(calls[-1], result.tv_estimate, "o", color=BLUE, label="this result")
    if tolerance > 0:
        bottom.axhline(tolerance, color=GREY, linestyle="dashed", label="tolerance")
    bottom.set(yscale="log", ylabel="estimated TV error", xlabel="evaluation")
    bottom.set_ylim(min(bottom.get_ylim()[0] / 1.3, 0.008), 1.3)
    bottom.yaxis.set_major_formatter("{x:g}")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    bottom.legend(frameon=False, fontsize=9, loc="lower left")
    figure.align_ylabels()
    return figure


def _draw_values(ax: Axes, values: np.ndarray, purposes: np.ndarray, failed: np.ndarray) -> None:
    """Values as nats below the best, on a scale that shows -1 and -1e6 together."""
    calls, finite = np.arange(1, len(values) + 1), np.isfinite(values)
    best = values[finite].max()
    gaps = np.where(finite, values - best, np.nan)
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    label = f"best so far (ends at {best:.6g})"
    ax.plot(calls, np.fmax.accumulate(gaps), "k", drawstyle="steps-post", label=label)
    for members, label, colour, marker in GROUPS:
        if (chosen := np.isin(purposes, members) & finite).any():
            ax.plot(calls[chosen], gaps[chosen], marker, color=colour, markersize=4, label=label)
    for chosen, label, colour, marker in (
        (np.isneginf(values), "zero density", "k", "v"),
        (failed, "failed", RED, "x"),
    ):
        if chosen.any():
            ax.plot(
                calls[chosen],
                np.full(chosen.sum(), 0.03),
                marker,
                color=colour,
                markersize=4,
                label=label,
                transform=ax.get_xaxis_transform(),
            )
    depth = max(-np.nanmin(gaps), 1.0)
    ax.set_ylim(-2 * depth**1.08, 0.4)
    ax.set_ylabel("log density minus the best")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
