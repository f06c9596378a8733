"""A result for people who were not there: the verdict, the figures and the failures."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results import summary
from sale_botorch.results.assessment import Assessment
from sale_botorch.results.evaluations import Findings, failed_calls
from sale_botorch.results.many import IN_TABLE
from sale_botorch.results.report_page import Answer, Failure, Picture, page
from sale_botorch.space.space import FEW_PARAMETERS
from sale_botorch.space.values import RETURNED_NAN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The figures' titles and captions, in their order on the page.
CAPTIONS = {
    "fit": (
        "Fit to the data",
        "If the model and its errors suit the data, about 19 of 20 points lie in the light band, "
        "with no pattern but the correlation that the likelihood allows for.",
    ),
    "contraction": (
        "What the data narrow",
        "Each parameter's sd as a share of its prior sd, and the same for independent combinations "
        "of them. Below the dashed line the data count for more than the prior.",
    ),
    "information": (
        "Which data inform which parameter",
        "Taller bars mark the data that narrow a parameter most. More data like those would help "
        "most. What a row lacks of 100% comes from the prior.",
    ),
    "corner": (
        "Corner plot",
        "The probable values of each parameter, and of each pair, whose contours hold 68% and 95%. "
        "A slanted contour means that the data tie the two together.",
    ),
    "progress": (
        "Progress",
        "Calls first seek the best fit, then refine the posterior around it until the estimated "
        "error is below the tolerance, and then check it.",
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
    fit: Answer | None = None

    def html(self) -> str:
        """The page, with its figures inside it."""
        pictures = [_picture(key, self.figures[key]) for key in CAPTIONS if key in self.figures]
        # The verdict is the first note, and the list of checks after it with what to do.
        listed = len(list(takewhile(lambda note: note.startswith("- "), self.notes[1:])))
        cut = 1 + listed + (listed > 0 and not self.converged)
        computed = Answer(
            "Was it computed rightly?", self.converged, self.headline, self.notes[:cut]
        )
        answers = [computed] if self.fit is None else [computed, self.fit]
        rest = self.notes[cut:], self.facts, self.table, pictures, self.failures
        return page(self.title, answers, *rest)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to one file, which needs no network."""
        Path(path).expanduser().write_bytes(self.html().encode(errors="replace"))


def report(
    result: Findings,
    draws: Tensor,
    assessment: Assessment,
    figures: Mapping[str, Callable[[], Figure]],
) -> Report:
    """The report of a result, given `n x d` draws and a maker for each figure of `CAPTIONS`."""
    failures = [
        failure(row + 1, zip(result.names, result.X[row].tolist(), strict=True), cause)
        for row, cause in failed_calls(result).items()
    ]
    estimate = result.tv_estimate
    facts = {
        "Calls": f"{len(result.X):,}",
        "Failed": f"{len(failures):,}",
        "Estimated error (TV)": f"{estimate:.2g}" if math.isfinite(estimate) else "unknown",
        "Log evidence": summary.with_error(result.log_evidence, result.log_evidence_sd).replace(
            "+/-", "±"
        ),
    }
    notes, table = (
        summary.notes(result, draws, assessment),
        summary.marginal_rows(result, draws, assessment),
    )
    notes += [assessment.volume] * bool(assessment.volume)
    fit = _fit(result, assessment)
    headline = _headline(result, fit is not None and fit.good is False)
    return Report(result.converged, headline, notes, facts, failures, table, dict(figures), fit=fit)


def _fit(result: Findings, assessment: Assessment) -> Answer | None:
    if not (notes := summary.fit_notes(result, assessment)):
        return None
    checks = assessment.fit_checks.values()
    good = all(check.passed for check in checks) if checks else None
    return Answer("Does the model fit the data?", good, notes[0], notes[1:])


def failure(number: int, point: Iterable[tuple[str, float]], cause: str | None) -> Failure:
    pairs = [f"{name} = {value:.6g}" for name, value in point]
    values = ", ".join(pairs if len(pairs) <= FEW_PARAMETERS else [*pairs[:IN_TABLE], "..."])
    return Failure(f"Call {number}", values, cause or RETURNED_NAN)


def _headline(result: Findings, misfit: bool) -> str:
    if result.converged and misfit:
        return "The run converged, but to the posterior of a model that does not fit."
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
