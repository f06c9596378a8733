"""A result in words: the table of marginals, the evidence, failures and the verdict."""

import math
import textwrap
import unicodedata
from collections import Counter

from torch import Tensor

from sale_botorch.results.checks import Round
from sale_botorch.results.evaluations import Findings
from sale_botorch.results.hints import hints
from sale_botorch.space.circular import mean_and_sd
from sale_botorch.space.values import RETURNED_NAN, as_log_density

WIDTH = 88
QUANTILES = (0.025, 0.5, 0.975)
CAUSES_SHOWN = 5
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
    found = hints(space, result.X, values, draws[:, : space.dim], result.doubts)
    return [verdict(result), *given, *found, UNSEEN_MODES]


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
    space, rows = result.space, [_HEADER]
    unwrapped = space.unwrap(draws[:, : space.dim])
    for i, (name, column) in enumerate(zip(space.names, unwrapped.T, strict=True)):
        if name in space.fixed:
            rows.append([name, f"{space.fixed[name]:.12g}", "fixed", "", "", ""])
        elif name in space.periodic:
            rows.append(_row(name, column, mean_and_sd(column, *space.bounds[:, i].tolist())))
        else:
            rows.append(_row(name, column))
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


def verdict(result: Findings) -> str:
    """Whether to trust the result and, if not, why and what to do."""
    estimate, tolerance = result.tv_estimate, result.tolerance
    error = (
        f"the estimated total-variation error is {estimate:.2g}"
        if math.isfinite(estimate)
        else "the total-variation error could not be estimated"
    )
    if result.converged:
        checked = " Plain draws from it came out as predicted." * (result.doubts.round is not None)
        return f"Converged: {error}, settled below the tolerance of {tolerance:g}.{checked}"
    if tolerance == 0:
        opening = (
            f"Convergence not judged: tolerance=0 switched the stopping rule off, and {error}."
        )
        advice = "Judge by that figure (tv_estimate): 0.05 or less is a good posterior."
        if result.stop_reason in ("interrupted", "running"):
            advice += " " + _ADVICE[result.stop_reason]
        return f"{opening} {advice}"
    if estimate <= tolerance:
        error += f", within the tolerance of {tolerance:g} but not yet settled there"
    elif math.isfinite(estimate):
        error += f", above the tolerance of {tolerance:g}"
    if result.doubts.round == Round.MISSED:
        error += ", and the latest draws from it did not bear it out"
    return f"NOT converged: {error}. {_ADVICE[result.stop_reason]}"


_GO_ON = (
    "from the same checkpoint, or with data=(result.X, result.Y), so that no call is repeated. For "
    "a simulator, that is data=(result.X, result.outputs)."
)
_ADVICE = {
    "budget": f"The budget ran out first. Run again with a larger budget, {_GO_ON}",
    "tolerance": (
        "The paper's stopping rule ended the run, and it does not look at this estimate. Go on "
        f"with the default Config() or with tolerance=0, {_GO_ON}"
    ),
    "callback": f"The callback ended the run. Run again {_GO_ON}",
    "interrupted": f"The run was interrupted. Run again {_GO_ON}",
    "running": "The run is still going. Evaluate more points, then take the result again.",
    "model": "Evaluate more points where the posterior has mass, and refit the model.",
}


def failure_counts(causes: list[str]) -> list[str]:
    """An indented line for each of the most common causes, with its count."""
    # The last line of a traceback is the one that names the error.
    counts = Counter(
        (cause.strip().splitlines() or ["unknown"])[-1].rstrip(":") for cause in causes
    )
    if len(counts) > CAUSES_SHOWN:
        # Messages often quote the point, which makes each unique: count by the kind of error.
        kinds: Counter[str] = Counter()
        for cause, count in counts.items():
            kinds[cause.partition(":")[0]] += count
        counts = kinds
    shown = counts.most_common(CAUSES_SHOWN)
    if others := len(causes) - sum(count for _, count in shown):
        shown.append(("other causes", others))
    lines = [f"  {count} x {cause}" for cause, count in shown]
    return [line if len(line) <= WIDTH else line[: WIDTH - 3] + "..." for line in lines]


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
