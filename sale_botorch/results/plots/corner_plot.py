"""The corner plot: marginal densities and pairwise credible contours."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve
from scipy.spatial import KDTree
from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results.plots.style import BLUE, ORANGE, RED, new_figure
from sale_botorch.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from sale_botorch.results.result import Result

CREDIBLE_LEVELS = (0.95, 0.68)
# A panel spans all but this much of each tail, and a margin.
TAIL, MARGIN = 0.002, 0.1
GRID = 128
# The kernel takes its shape from neighbourhoods that hold this share of the draws, so that it
# follows a thin ridge or one of several modes and not the spread of the whole sample.
NEIGHBOURHOOD, CENTRES = 0.25, 100
MIN_REFERENCE = 20
LABEL_WIDTH = 18


def corner(
    result: Result, space: Space, draws: Tensor, truth: Any, reference: Any, evaluations: bool
) -> Figure:
    """The figure of `Result.plot_corner`, from `n x d` posterior draws."""
    marks = _read_truth(space, truth)
    samples = [draws.numpy()]
    if reference is not None:
        samples.append(_read_reference(space, reference))
    bounds = space.bounds.numpy()
    limits = _limits(samples, marks, bounds)
    d = space.dim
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
            _draw_evaluations(ax, result.X[:, shown].numpy())
        for i, line in zip(shown, (ax.axvline, ax.axhline), strict=False):
            if math.isfinite(marks[i]):
                line(marks[i], color=RED, linewidth=1)
        _label_panel(ax, row, column, space.names, limits)
    _add_legend(figure, d, reference is not None, bool(np.isfinite(marks).any()), evaluations)
    figure.align_labels()
    margin = 0.95 / side
    figure.subplots_adjust(
        left=margin if d > 1 else 0.08,
        bottom=margin * (1 if d > 1 else 1.1),
        right=1 - margin / 4,
        top=1 - margin / 4 if d > 1 else 0.85,
        wspace=0.08,
        hspace=0.08,
    )
    return figure


def kernel_density(sample: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A density estimate of `n x k` draws, k = 1 or 2, on a grid between `2 x k` limits.

    Returns:
        The mass of each grid cell, and that of the cell at each draw (0 off the grid).
    """
    n, k = sample.shape
    cells = (sample - limits[0]) / (limits[1] - limits[0]) * GRID
    counts, _ = np.histogramdd(cells, bins=GRID, range=[(0, GRID)] * k)
    visible = cells[((cells >= 0) & (cells <= GRID)).all(-1)]
    # A cell's own width is the least that the grid can show.
    covariance = _local_covariance(visible) * n ** (-2 / (k + 4)) + 0.5 * np.eye(k)
    offsets = np.stack(np.meshgrid(*[np.arange(-GRID // 2, GRID // 2 + 1)] * k, indexing="ij"), -1)
    kernel = np.exp(-0.5 * ((offsets @ np.linalg.inv(covariance)) * offsets).sum(-1))
    # Dividing by the part of the kernel that lies on the grid keeps the density up at a bound.
    coverage = fftconvolve(np.ones_like(counts), kernel, mode="same")
    mass = fftconvolve(counts, kernel, mode="same").clip(min=0) / coverage / n
    at_draws = map_coordinates(mass, cells.T - 0.5, order=1, mode="nearest")
    return mass, np.where(((cells >= 0) & (cells <= GRID)).all(-1), at_draws, 0.0)


def _local_covariance(points: np.ndarray) -> np.ndarray:
    """The covariance of a Gaussian whose draws would be as crowded as the `n x k` points."""
    k = points.shape[-1]
    if len(points) < MIN_REFERENCE:
        return np.eye(k)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-6 * np.eye(k))
    white = np.linalg.solve(root, points.T).T
    centres = white[:: max(len(white) // CENTRES, 1)]
    distances, _ = KDTree(white).query(centres, [math.ceil(NEIGHBOURHOOD * len(white))])
    # The median of that distance in a standard Gaussian sample, in one and in two dimensions.
    gaussian = (0.40, 1.05)[k - 1]
    return root @ root.T * min(np.median(distances) / gaussian, 1.0) ** 2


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
        ax.plot(X[:, 0], height, "k|", markersize=5, alpha=0.5, transform=ax.get_xaxis_transform())
    else:
        ax.plot(*X.T, "k.", markersize=3, markeredgewidth=0, alpha=0.6)


def _label_panel(
    ax: Axes, row: int, column: int, names: tuple[str, ...], limits: np.ndarray
) -> None:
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
    offset = ticks[0] if min(abs(low), abs(high)) > 1e3 * (high - low) else 0.0
    exponent = math.floor(math.log10(np.abs(limits - offset).max()))
    exponent = 0 if -3 < exponent < 4 else exponent
    labels = [f"{round((tick - offset) / 10.0**exponent, 9):zg}" for tick in ticks]
    axis.set_ticks(ticks, labels=labels)
    units = [f"×1e{exponent}"] * bool(exponent) + [f"{offset:+.12g}"] * bool(offset)
    lines = textwrap.wrap(name, LABEL_WIDTH) + [f"({' '.join(units)})"] * bool(units)
    axis.set_label_text("\n".join(lines), parse_math=False, usetex=False)


def _add_legend(figure: Figure, d: int, reference: bool, truth: bool, evaluations: bool) -> None:
    line = require("matplotlib.lines", extra="plot").Line2D
    entries = [(True, "posterior" if d == 1 else "posterior (68%, 95%)", {"color": BLUE})]
    entries += [
        (reference, "reference", {"color": ORANGE, "linestyle": "dashed"}),
        (truth, "true value", {"color": RED}),
        (evaluations, "evaluations", {"color": "k", "linestyle": "", "marker": ".|"[d == 1]}),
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
    if isinstance(truth, Mapping) or hasattr(truth, "to_dict"):
        truth = dict(truth)
        if unknown := [name for name in truth if name not in space.names]:
            raise ValueError(f"truth names {unknown}, but the parameters are {list(space.names)}.")
        truth = [float(truth.get(name, math.nan)) for name in space.names]
    marks = torch.as_tensor(truth, dtype=torch.float64).detach().cpu().numpy().reshape(-1)
    if len(marks) != space.dim or np.isinf(marks).any():
        raise ValueError(
            f"truth={marks.tolist()} is not one finite point. Give a value for each of "
            f"{list(space.names)}, or a dict with some of them."
        )
    return marks


def _read_reference(space: Space, reference: Any) -> np.ndarray:
    try:
        sample = space.points(reference).detach().numpy()
    except (TypeError, ValueError) as error:
        raise type(error)(f"reference must hold draws of {list(space.names)}. {error}") from error
    if len(sample) < MIN_REFERENCE or not np.isfinite(sample).all():
        raise ValueError(
            f"reference has {len(sample)} draws, {(~np.isfinite(sample)).any(-1).sum()} of them "
            f"not finite. Give at least {MIN_REFERENCE}, all finite."
        )
    return sample
