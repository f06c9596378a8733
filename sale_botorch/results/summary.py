"""A result in words: the table of marginals, the evidence, failures and the verdict."""

import math
import textwrap
import unicodedata

from torch import Tensor

from sale_botorch.results.advice import verdict
from sale_botorch.results.evaluations import Findings
from sale_botorch.results.failures import failure_counts
from sale_botorch.results.hints import hints
from sale_botorch.space.circular import mean_and_sd
from sale_botorch.space.values import RETURNED_NAN, as_log_density

WIDTH = 88
QUANTILES = (0.025, 0.5, 0.975)
_HEADER = ["", "mean", "sd", *(f"{100 * level:g}%" for level in QUANTILES)]

UNSEEN_MODES = "No diagnostic can see a mode that the run never visited."


def describe(result: Findings, draws: Tensor) -> str:
    """The text of `Result.summary`, from `n x d` posterior draws."""
    evidence = with_error(result.log_evidence, result.log_evidence_sd)
    return "\n\n".join(
        [
            _aligned(marginal_rows(result, draws)),
            "\n".join([f"Log evidence: {evidence}", *_evaluation_counts(result)]),
            "\n".join(wrap(note) for note in notes(result, draws)),
        ]
    )


def notes(result: Findings, draws: Tensor) -> list[str]:
    """The verdict, then what is probably wrong, as paragraphs."""
    space, values = result.space, as_log_density(result.Y).squeeze(-1)
    given = [f"Warning: {note}" for note in (*space.hints, *result.notes)]
    found = hints(space, result.X, values, draws[:, : space.dim], result.noise_sd)
    return [*verdict(result), *describe_modes(result), *given, *found, UNSEEN_MODES]


def wrap(text: str) -> str:
    """A paragraph at the width of a summary."""
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def with_error(value: float, sd: float) -> str:
    """`value +/- sd`, to the second digit of `sd`."""
    decimals = min(max(1 - _exponent(sd), 0), 4) if 0 < sd < math.inf else 2
    return f"{value:.{decimals}f} +/- {sd:.{decimals}f}"


def marginal_rows(result: Findings, draws: Tensor) -> list[list[str]]:
    """The table's cells: a header, and a row for each parameter.

    A periodic parameter has its circular mean and sd, and quantiles that may run past its bounds.
    """
    space, rows = result.space, [[*_HEADER, "mean_error"]]
    unwrapped = space.unwrap(draws[:, : space.dim])
    for i, (name, column) in enumerate(zip(space.names, unwrapped.T, strict=True)):
        if name in space.fixed:
            rows.append([name, f"{space.fixed[name]:.12g}", "fixed", "", "", "", ""])
            continue
        if name in space.periodic:
            rows.append(_row(name, column, mean_and_sd(column, *space.bounds[:, i].tolist())))
        else:
            rows.append(_row(name, column))
        rows[-1].append(f"{result.mean_error[name]:.2f}")
    return rows


def marginal_table(names: tuple[str, ...], draws: Tensor) -> str:
    """A row of mean, sd and quantiles for each column of the `n x d` draws."""
    return _aligned([_HEADER, *(_row(*pair) for pair in zip(names, draws.T, strict=True))])


def _row(name: str, column: Tensor, moments: tuple[float, float] | None = None) -> list[str]:
    quantiles = column.quantile(column.new_tensor(QUANTILES)).tolist()
    # A heavy tail inflates the sd, which would then round the quantiles away.
    spread = min(float(column.std()), quantiles[-1] - quantiles[0])
    if quantiles[0] * quantiles[-1] > 0:
        # Nor may the low end of a scale parameter read as zero.
        spread = min(spread, 10 * min(abs(quantiles[0]), abs(quantiles[-1])))
    mean, sd = moments or (float(column.mean()), float(column.std()))
    return [name, *_numbers([mean, sd, *quantiles], spread)]


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(_display_width, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        name
        + " " * (widths[0] - _display_width(name))
        + "".join(
            cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True)
        ).rstrip()
        for name, *cells in rows
    )


def describe_modes(result: Findings) -> list[str]:
    """A paragraph for each mode, if there are several."""
    if len(result.modes) < 2:
        return []
    lines = [
        f"The posterior has {len(result.modes)} separate modes, so a mean may lie between them."
    ]
    for number, (location, mass) in enumerate(result.modes, 1):
        pairs = zip(result.space.names, location.tolist(), strict=True)
        place = ", ".join(
            f"{name} = {x:.4g}" for name, x in pairs if name not in result.space.fixed
        )
        lines.append(f"Mode {number} holds {mass:.0%} of the mass, about {place}.")
    return lines


def _evaluation_counts(result: Findings) -> list[str]:
    values = as_log_density(result.Y).squeeze(-1)
    causes = [
        row["failure"] or RETURNED_NAN
        for row, failed in zip(result.history, values.isnan(), strict=True)
        if failed
    ]
    line = f"Evaluations: {len(values)}"
    if zeros := int(values.isneginf().sum()):
        line += f", {zeros} with zero density"
    if causes:
        line += f", {len(causes)} failed:"
    return [line, *failure_counts(causes)]


def _numbers(values: list[float], spread: float) -> list[str]:
    """The values to the third digit of `spread`, in exponent form only when far from 1."""
    if not (0 < spread < math.inf and all(map(math.isfinite, values))):
        return [f"{value:g}" for value in values]
    last_digit = _exponent(spread) - 2
    if -4 < _exponent(max(map(abs, values))) < 6:
        return [f"{value:z.{max(-last_digit, 0)}f}" for value in values]
    return [f"{v:.{min(max(_exponent(v or spread) - last_digit, 1), 15)}e}" for v in values]


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _display_width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if not unicodedata.combining(character)
    )
