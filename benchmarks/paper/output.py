"""What the experiments' figures and tables share."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from benchmarks.files import write_atomically

PANEL_WIDTH, PANEL_HEIGHT, DPI = 3.0, 2.4, 90
# A marginal is a histogram with this many bins.
BINS = 30


def panels(count: int, columns: int, figure: Figure | None = None) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of at most `columns`, on a new figure unless one is given."""
    columns = min(columns, count)
    rows, figure = -(-count // columns), figure or Figure()
    figure.set_size_inches(max(columns, 2) * PANEL_WIDTH, rows * PANEL_HEIGHT + 0.5)
    figure.set_layout_engine("constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def add_legend(figure: Figure) -> None:
    """One legend below all panels, with each label once."""
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    named = [line for label, line in lines.items() if not label.startswith("_")]
    columns = int(figure.get_figwidth() // 1.5)
    figure.legend(handles=named, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: Path) -> None:
    """Write a PNG."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI)
    write_atomically(path, buffer.getvalue())


def marginals(draws: np.ndarray) -> np.ndarray:
    """The `d x 2 x BINS` centres and densities of histograms of `n x d` draws."""
    histograms = []
    for column in draws.T:
        counts, edges = np.histogram(column, BINS, np.quantile(column, [0.001, 0.999]))
        histograms.append([(edges[1:] + edges[:-1]) / 2, counts / len(column) / np.diff(edges)])
    return np.array(histograms)


def plot_marginals(names: Sequence[str], laws: Iterable[tuple[str, str, ArrayLike]]) -> Figure:
    """A panel for each parameter. A law is a label, a colour and its `marginals`."""
    figure, axes = panels(len(names), 4)
    for label, colour, histograms in laws:
        for panel, name, (centres, density) in zip(axes, names, histograms, strict=True):
            panel.plot(centres, density, color=colour, label=label)
            panel.set(xlabel=name, yticks=[])
    add_legend(figure)
    return figure


def quartiles(values: ArrayLike) -> str:
    """The median and quartiles of those values that are known."""
    values = np.asarray(values, dtype=float)
    known = values[~np.isnan(values)]
    if len(known) < 2:
        return f"{known[0]:.3g}" if len(known) else "none"
    return "{:.3g} [{:.3g}, {:.3g}]".format(*np.quantile(known, [0.5, 0.25, 0.75]))
