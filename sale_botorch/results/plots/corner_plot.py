"""The corner plot: marginal densities and pairwise credible contours."""

from __future__ import annotations

import itertools
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results.plots.density import GRID, MIN_DRAWS, kernel_density
from sale_botorch.results.plots.style import BLUE, ORANGE, RED, new_figure
from sale_botorch.space import Space, circular
from sale_botorch.space.arrays import as_array, named_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CREDIBLE_LEVELS = (0.95, 0.68)
# A panel spans all but this much of each tail, and a margin.
TAIL, MARGIN = 0.002, 0.1
LABEL_WIDTH = 18
# A log-scale parameter is drawn as its logarithm once its draws span this factor.
LOG_SPAN = 100


def corner(
    X: Tensor,
    space: Space,
    draws: Tensor,
    truth: Any,
    reference: Any,
    evaluations: bool,
    columns: list[int] | None = None,
) -> Figure:
    """The figure of `Result.plot_corner`, from the evaluated points and posterior draws.

    It shows these `columns`, or else all the free ones.
    """
    columns = columns or list(space.free)
    marks = _read_truth(space, truth)
    samples = [draws.numpy()]
    if reference is not None:
        samples.append(_read_reference(space, reference))
    points, bounds, names = X.numpy().copy(), space.bounds.numpy().copy(), list(space.names)
    for i in columns:
        parameter = space.parameters[i]
        if parameter.periodic:
            bounds[:, i] = window = _window(draws[:, i], *parameter.bounds)
            for values in (*samples, points, marks):
                values[..., i] = circular.wrap(torch.tensor(values[..., i]), *window)
        low, high = np.quantile(samples[0][:, i], [TAIL, 1 - TAIL])
        lowest = np.nanmin([marks[i], *(sample[:, i].min() for sample in samples)])
        if parameter.log_scale and high > LOG_SPAN * low and lowest > 0:
            names[i] = f"log10 {names[i]}"
            with np.errstate(divide="ignore"):
                for values in (*samples, points, bounds, marks):
                    values[..., i] = np.log10(values[..., i])
    # A fixed parameter has no panel.
    *samples, points, bounds, marks = (
        values[..., columns] for values in (*samples, points, bounds, marks)
    )
    names, d = [names[i] for i in columns], len(columns)
    limits = _limits(samples, marks, bounds)
    side = max(4.0, 1.4 + (1.9 if d <= 4 else 1.35) * d)
    figure = new_figure(side + (d == 1), side - (d == 1) / 2)
    axes = figure.subplots(d, d, squeeze=False)
    for row, column in itertools.product(range(d), repeat=2):
        ax = axes[row, column]
        if column > row:
            ax.remove()
            continue
        shown = [column] if row == column else [column, row]
        for sample, colour in zip(samples, (BLUE, ORANGE), strict=False):
            _draw_density(ax, sample[:, shown], limits[:, shown], bounds[:, shown], colour)
        if evaluations:
            _draw_evaluations(ax, points[:, shown])
        for i, line in zip(shown, (ax.axvline, ax.axhline), strict=False):
            if math.isfinite(marks[i]):
                line(marks[i], color="k", linewidth=0.8)
        _label_panel(ax, row, column, names, limits)
    _add_legend(figure, d, reference is not None, bool(np.isfinite(marks).any()), evaluations)
    figure.align_labels()
    # Margins in inches. A layout engine would take seconds over the 55 panels of ten parameters.
    width, height = figure.get_size_inches()
    margin = 0.65 + 0.17 * max(ax.get_xlabel().count("\n") + 1 for ax in figure.axes)
    figure.subplots_adjust(
        left=(margin if d > 1 else 0.25) / width,
        bottom=(margin if d > 1 else margin - 0.2) / height,
        right=1 - 0.25 / width,
        top=1 - (0.25 if d > 1 else 0.5) / height,
        wspace=0.08,
        hspace=0.08,
    )
    return figure


def _window(draws: Tensor, low: float, high: float) -> tuple[float, float]:
    """The period on which to draw an angle: its bounds, unless their seam splits the draws."""
    mean, half = circular.mean_and_sd(draws, low, high)[0], (high - low) / 2
    around = mean - half, mean + half
    return around if circular.wrap(draws, *around).std() < 0.9 * draws.std() else (low, high)


def _draw_density(
    ax: Axes, sample: np.ndarray, limits: np.ndarray, bounds: np.ndarray, colour: str
) -> None:
    # The grid ends at a bound even where the panel goes on, to show a true value beyond it.
    limits = limits.clip(bounds[0], bounds[1])
    mass, at_draws = kernel_density(sample, limits)
    grids = [np.linspace(low, high, GRID) for low, high in limits.T]
    filled = colour == BLUE
    style = "solid" if filled else "dashed"
    if len(grids) == 1:
        density = mass * GRID / np.ptp(limits)
        ax.plot(grids[0], density, color=colour, linestyle=style)
        if filled:
            ax.fill_between(grids[0], density, color=colour, alpha=0.2, linewidth=0)
        return
    levels = np.unique(np.quantile(at_draws, [1 - level for level in CREDIBLE_LEVELS]))
    levels = levels[(levels > 0) & (levels < mass.max())]
    if filled:
        for level in levels:
            ax.contourf(*grids, mass.T, levels=[level, np.inf], colors=colour, alpha=0.3)
    if len(levels):
        ax.contour(*grids, mass.T, levels=levels, colors=colour, linewidths=1, linestyles=style)


def _draw_evaluations(ax: Axes, X: np.ndarray) -> None:
    if X.shape[-1] == 1:
        height = np.full(len(X), 0.03)
        ax.plot(X[:, 0], height, "|", color=RED, markersize=5, transform=ax.get_xaxis_transform())
    else:
        ax.plot(*X.T, ".", color=RED, markersize=4, markeredgewidth=0)


def _label_panel(ax: Axes, row: int, column: int, names: list[str], limits: np.ndarray) -> None:
    ax.set_xlim(*limits[:, column])
    _label_axis(ax.xaxis, names[column], limits[:, column], outer=row == len(names) - 1)
    if row == column:
        ax.set_ylim(0, 1.1 * ax.dataLim.y1)
        ax.set_yticks([])
    else:
        ax.set_ylim(*limits[:, row])
        _label_axis(ax.yaxis, names[row], limits[:, row], outer=column == 0)
    ax.tick_params(labelsize=8)
    if len(names) > 1:
        ax.tick_params(axis="x", labelrotation=45)


def _label_axis(axis: Any, name: str, limits: np.ndarray, outer: bool) -> None:
    """Ticks and a label. A scale or an offset goes in the label, where no panel covers it."""
    low, high = limits
    ticks = require("matplotlib.ticker", extra="plot").MaxNLocator(4).tick_values(low, high)
    # A tick at the very end would collide with the next panel's first.
    ticks = ticks[np.abs(ticks - (low + high) / 2) < 0.48 * (high - low)]
    if not outer:
        axis.set_ticks(ticks, labels=[""] * len(ticks))
        return
    offset = 0.0
    if min(abs(low), abs(high)) > 1e3 * (high - low):
        offset = float(min(map(_shortest, ticks), key=len))
    exponent = math.floor(math.log10(np.abs(limits - offset).max()))
    exponent = 0 if -3 < exponent < 4 else exponent
    labels = [f"{round((tick - offset) / 10.0**exponent, 9):zg}" for tick in ticks]
    axis.set_ticks(ticks, labels=labels)
    units = [f"×1e{exponent}"] * bool(exponent) + [_shortest(offset)] * bool(offset)
    lines = textwrap.wrap(name, LABEL_WIDTH) + [f"({' '.join(units)})"] * bool(units)
    axis.set_label_text("\n".join(lines), parse_math=False, usetex=False)


def _shortest(value: float) -> str:
    """A number with its sign, in whichever notation is shorter."""
    return min(
        f"{value:+.14g}", np.format_float_scientific(value, 13, trim="-", sign=True), key=len
    )


def _add_legend(figure: Figure, d: int, reference: bool, truth: bool, evaluations: bool) -> None:
    line = require("matplotlib.lines", extra="plot").Line2D
    entries: list[tuple[bool, str, dict[str, Any]]] = [
        (True, "posterior" if d == 1 else "posterior (68%, 95%)", {"color": BLUE}),
        (reference, "reference", {"color": ORANGE, "linestyle": "dashed"}),
        (truth, "true value", {"color": "k", "linewidth": 0.8}),
        (evaluations, "evaluations", {"color": RED, "linestyle": "", "marker": ".|"[d == 1]}),
    ]
    figure.legend(
        handles=[line([], [], label=label, **style) for shown, label, style in entries if shown],
        loc="upper center" if d == 1 else "upper right",
        bbox_to_anchor=(0.5, 0.98) if d == 1 else (0.97, 0.96),
        ncols=4 if d == 1 else 1,
        columnspacing=1,
        frameon=False,
        fontsize=9 + d // 2,
    )


def _limits(samples: list[np.ndarray], marks: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The `2 x d` ranges of the panels: the bulk of each sample, and every true value."""
    ends = np.concatenate([np.quantile(sample, [TAIL, 1 - TAIL], axis=0) for sample in samples])
    low, high = np.fmin(ends.min(0), marks), np.fmax(ends.max(0), marks)
    margin = MARGIN * (high - low)
    return np.stack(
        [
            np.where(low < bounds[0], low - margin, np.maximum(low - margin, bounds[0])),
            np.where(high > bounds[1], high + margin, np.minimum(high + margin, bounds[1])),
        ]
    )


def _read_truth(space: Space, truth: Any) -> np.ndarray:
    """The `d` values to mark, NaN where there is none."""
    if truth is None:
        return np.full(space.dim, np.nan)
    if (columns := named_columns(truth)) is not None:
        given = dict(columns)
        if unknown := [name for name in given if name not in space.names]:
            raise ValueError(f"truth names {unknown}, but the parameters are {list(space.names)}.")
        truth = [as_array(given.get(name, math.nan), "truth").squeeze() for name in space.names]
    marks = as_array(truth, "truth").reshape(-1)
    if len(marks) != space.dim or np.isinf(marks).any():
        raise ValueError(
            f"truth={marks.tolist()} is not one finite point. Give a value for each of "
            f"{list(space.names)}, or a dict with some of them."
        )
    return marks


def _read_reference(space: Space, reference: Any) -> np.ndarray:
    sample = space.points(reference, "reference").numpy()
    if len(sample) < MIN_DRAWS or not np.isfinite(sample).all():
        raise ValueError(
            f"reference has {len(sample)} draws, {(~np.isfinite(sample)).any(-1).sum()} of them "
            f"not finite. Give at least {MIN_DRAWS}, all finite."
        )
    return sample
