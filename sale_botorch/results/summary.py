"""A result in words: the table of marginals, the evidence, failures and the verdict."""

import math
import textwrap
import unicodedata

from torch import Tensor

from sale_botorch.results.advice import verdict
from sale_botorch.results.assessment import Assessment
from sale_botorch.results.evaluations import Findings, failed_calls
from sale_botorch.results.failures import failure_counts
from sale_botorch.results.hints import hints, noise_warning
from sale_botorch.results.many import IN_TABLE
from sale_botorch.space.circular import mean_and_sd
from sale_botorch.space.values import as_log_density

WIDTH = 88
QUANTILES = (0.025, 0.5, 0.975)
_HEADER = ["", "mean", "sd", *(f"{100 * level:g}%" for level in QUANTILES)]

# Below this many data, a lag-1 correlation of 0.7 mostly passes the fit checks.
FEW_DATA = 20

UNSEEN_MODES = "No diagnostic can see a mode that the run never visited."
REUSE = "Another likelihood can reuse every call. Give its run data=(result.X, result.outputs)."


def describe(result: Findings, draws: Tensor, assessment: Assessment) -> str:
    """The text of `Result.summary`, from `n x d` posterior draws."""
    evidence = with_error(result.log_evidence, result.log_evidence_sd)
    volume = [wrap(assessment.volume)] * bool(assessment.volume)
    blocks = [
        [_aligned(marginal_rows(result, draws, assessment))],
        [f"Log evidence: {evidence}", *volume, *_evaluation_counts(result)],
        [*map(wrap, notes(result, draws, assessment))],
        [*map(wrap, fit_notes(result, assessment))],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def fit_notes(result: Findings, assessment: Assessment) -> list[str]:
    """Whether the model fits the data, as paragraphs. There are none for a plain log density."""
    checks = assessment.fit_checks
    unchecked = ["The fit of a likelihood of your own is not checked."] * assessment.unchecked
    if not (
        failed := [
            f"- {name}: {check.message}" for name, check in checks.items() if not check.passed
        ]
    ):
        passed = f"The model fits the data: the residuals pass every check ({', '.join(checks)})."
        if (count := sum(int(term.present.sum()) for term in assessment.sets)) < FEW_DATA:
            passed += f" With as few data as {count}, they could miss a large fault."
        return [passed] * bool(checks) + unchecked
    opening = "The model does NOT fit the data, so the intervals and the evidence may mislead."
    if not result.converged:
        opening += " The run may also not have found the best fit yet."
    return [opening, *failed, REUSE, *unchecked]


def notes(result: Findings, draws: Tensor, assessment: Assessment) -> list[str]:
    """The verdict, then what is probably wrong, as paragraphs."""
    space, values = result.space, as_log_density(result.Y).squeeze(-1)
    given = [f"Warning: {note}" for note in (*space.hints, *result.notes)]
    noise = noise_warning(result.noise_sd, assessment.of_simulator)
    found = hints(space, result.X, values, draws[:, : space.dim], assessment.bounds)
    return [
        *verdict(result),
        *describe_modes(result),
        *given,
        *noise,
        *found,
        *assessment.combinations,
        UNSEEN_MODES,
    ]


def wrap(text: str) -> str:
    """A paragraph at the width of a summary."""
    indent = "  " * text.startswith("- ")
    return textwrap.fill(
        text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def with_error(value: float, sd: float) -> str:
    """`value +/- sd`, to the second digit of `sd`."""
    decimals = min(max(1 - _exponent(sd), 0), 4) if 0 < sd < math.inf else 2
    return f"{value:.{decimals}f} +/- {sd:.{decimals}f}"


def marginal_rows(result: Findings, draws: Tensor, assessment: Assessment) -> list[list[str]]:
    """The table's cells: a header, and a row for each parameter that is shown.

    A periodic parameter has its circular mean and sd, and quantiles that may run past its bounds.
    """
    space, rows = result.space, [[*_HEADER, "mean_error"]]
    unwrapped, shown = space.unwrap(draws[:, : space.dim]), assessment.shown(IN_TABLE)
    for i, (name, column) in enumerate(zip(space.names, unwrapped.T, strict=True)):
        if name not in shown:
            continue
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
    causes = list(failed_calls(result).values())
    line = f"Evaluations: {len(values)}"
    if zeros := int(values.isneginf().sum()):
        line += f", {zeros} with zero density"
    if earlier := int(values.isnan().sum()) - len(causes):
        line += f", {earlier} from before a data set was added"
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
