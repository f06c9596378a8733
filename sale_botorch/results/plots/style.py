"""What the figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sale_botorch._extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"
PURPLE = "#CC79A7"


def new_figure(width: float, height: float) -> Figure:
    """A pyplot figure, so that `plt.show()` shows it."""
    return require("matplotlib.pyplot", extra="plot").figure(figsize=(width, height))
