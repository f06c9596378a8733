"""A result for people who were not there: the verdict, the figures and the failures."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results import summary
from sale_botorch.results.evaluations import Findings
from sale_botorch.results.report_page import Failure, Picture, page
from sale_botorch.space.values import RETURNED_NAN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The figures' titles and captions, in their order on the page.
CAPTIONS = {
    "fit": (
        "Fit to the data",
        "If the model and its errors suit the data, about 19 of 20 points lie in the light band, "
        "with no pattern.",
    ),
    "corner": (
        "Corner plot",
        "The probable values of each parameter, and of each pair, whose contours hold 68% and 95%. "
        "A slanted contour means that the data tie the two together.",
    ),
    "progress": (
        "Progress",
        "Calls first seek the best fit, then refine the posterior around it until the estimated "
        "error is below the tolerance.",
    ),
}
# Twice the 96 CSS pixels of an inch keeps a figure sharp, up to this many pixels across.
CSS_DPI, MAX_PIXELS = 96, 3000
TITLE = "Inference report"


@dataclass
class Report:
    """What `Result.report` returns.

    Attributes:
        title: The page's heading, which you may change.
    """

    converged: bool
    headline: str
    notes: list[str]
    facts: dict[str, str]
    failures: list[Failure]
    table: list[list[str]] = field(default_factory=list)
    figures: dict[str, Callable[[], Figure]] = field(default_factory=dict)
    title: str = TITLE

    def html(self) -> str:
        """The page, with its figures inside it."""
        pictures = [_picture(key, self.figures[key]) for key in CAPTIONS if key in self.figures]
        verdict = self.converged, self.headline, self.notes
        return page(self.title, *verdict, self.facts, self.table, pictures, self.failures)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to one file, which needs no network."""
        Path(path).expanduser().write_bytes(self.html().encode(errors="replace"))


def report(result: Findings, draws: Tensor, figures: Mapping[str, Callable[[], Figure]]) -> Report:
    """The report of a result, given `n x d` draws and a maker for each figure of `CAPTIONS`."""
    failed = result.Y.squeeze(-1).isnan().tolist()
    failures = [
        failure(number, zip(result.names, x, strict=True), row["failure"])
        for number, (x, row) in enumerate(zip(result.X.tolist(), result.history, strict=True), 1)
        if failed[number - 1]
    ]
    estimate = result.tv_estimate
    facts = {
        "Calls": f"{len(failed):,}",
        "Failed": f"{len(failures):,}",
        "Estimated error (TV)": f"{estimate:.2g}" if math.isfinite(estimate) else "unknown",
        "Log evidence": summary.with_error(result.log_evidence, result.log_evidence_sd).replace(
            "+/-", "±"
        ),
    }
    notes, table = summary.notes(result, draws), summary.marginal_rows(result, draws)
    return Report(result.converged, _headline(result), notes, facts, failures, table, dict(figures))


def failure(number: int, point: Iterable[tuple[str, float]], cause: str | None) -> Failure:
    values = ", ".join(f"{name} = {value:.6g}" for name, value in point)
    return Failure(f"Call {number}", values, cause or RETURNED_NAN)


def _headline(result: Findings) -> str:
    if result.converged:
        share = max(1, round(100 * result.tv_estimate))
        return f"The run converged: its probabilities should be right to about {share} in 100."
    if result.tolerance == 0:
        return "The run was not asked to judge its own accuracy."
    if result.stop_reason == "running":
        return "The run is unfinished. Do not rely on these numbers yet."
    return "The run did not converge. Do not rely on these numbers yet."


def _picture(key: str, draw: Callable[[], Figure]) -> Picture:
    title, caption = CAPTIONS[key]
    try:
        pyplot = require("matplotlib.pyplot", extra="plot")
        figure = draw()
    except (ImportError, ValueError, RuntimeError) as error:
        # The rest of the page matters most for just those runs that are too poor to draw.
        return Picture(title, f"This could not be drawn: {error}")
    try:
        inches = figure.get_figwidth()
        figure.savefig(png := io.BytesIO(), format="png", dpi=min(2 * CSS_DPI, MAX_PIXELS / inches))
    finally:
        pyplot.close(figure)
    return Picture(title, caption, png.getvalue(), round(CSS_DPI * inches))
