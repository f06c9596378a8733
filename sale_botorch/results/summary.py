"""A result in words: the table of marginals, the evidence, failures and the verdict."""

import math
import textwrap
import unicodedata
from collections import Counter

import torch
from torch import Tensor

from sale_botorch.results.evaluations import Findings
from sale_botorch.space import Space
from sale_botorch.space.values import RETURNED_NAN, as_log_density

WIDTH = 88
QUANTILES = (0.025, 0.5, 0.975)
CAUSES_SHOWN = 5
# A posterior lies against a bound if EDGE_MASS of it is within EDGE_SDS standard deviations of
# the bound. A Gaussian reaches that when the bound takes off about 6% of its mass.
EDGE_SDS = 0.25
EDGE_MASS = 0.03
# A marginal is flat if its distribution function stays this close to the uniform one.
FLAT_DISTANCE = 0.05

UNSEEN_MODES = "No diagnostic can see a mode that the run never visited."


def describe(result: Findings, draws: Tensor) -> str:
    """The text of `Result.summary`, from `n x d` posterior draws."""
    evidence = with_error(result.log_evidence, result.log_evidence_sd)
    notes = [verdict(result), *bound_warnings(result.space, draws), UNSEEN_MODES]
    return "\n\n".join(
        [
            marginal_table(result.names, draws),
            "\n".join([f"Log evidence: {evidence}", *_evaluation_counts(result)]),
            "\n".join(wrap(note) for note in notes),
        ]
    )


def wrap(text: str) -> str:
    """A paragraph at the width of a summary."""
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def with_error(value: float, sd: float) -> str:
    """`value +/- sd`, to the second digit of `sd`."""
    decimals = min(max(1 - _exponent(sd), 0), 4) if 0 < sd < math.inf else 2
    return f"{value:.{decimals}f} +/- {sd:.{decimals}f}"


def marginal_table(names: tuple[str, ...], draws: Tensor) -> str:
    """A row of mean, sd and quantiles for each column of the `n x d` draws."""
    rows = [["", "mean", "sd", *(f"{100 * level:g}%" for level in QUANTILES)]]
    for name, column in zip(names, draws.T, strict=True):
        quantiles = column.quantile(column.new_tensor(QUANTILES)).tolist()
        # A heavy tail inflates the sd, which would then round the quantiles away.
        spread = min(float(column.std()), quantiles[-1] - quantiles[0])
        if quantiles[0] * quantiles[-1] > 0:
            # Nor may the low end of a scale parameter read as zero.
            spread = min(spread, 10 * min(abs(quantiles[0]), abs(quantiles[-1])))
        values = [float(column.mean()), float(column.std()), *quantiles]
        rows.append([name, *_numbers(values, spread)])
    widths = [max(map(_display_width, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        name
        + " " * (widths[0] - _display_width(name))
        + "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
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
        return f"Converged: {error}, settled below the tolerance of {tolerance:g}."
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
    return f"NOT converged: {error}. {_ADVICE[result.stop_reason]}"


_GO_ON = "from the same checkpoint, or with data=(result.X, result.Y), so that no call is repeated."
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


def bound_warnings(space: Space, draws: Tensor) -> list[str]:
    """A note for each parameter that is flat, or whose posterior a bound cuts off."""
    unit = space.to_unit(draws)
    notes = []
    for i, name in enumerate(space.names):
        low, high = space.reach[:, i].tolist()
        if _is_flat(unit[:, i]) or _is_flat((draws[:, i] - low) / (high - low)):
            notes.append(
                f"Note: {name} is about flat from {low:g} to {high:g}. The data say little about "
                "it, so its row above only reflects that range."
            )
            continue
        for end, side in enumerate(("lower", "upper")):
            near = (unit[:, i] - end).abs() < EDGE_SDS * unit[:, i].std()
            if near.double().mean() < EDGE_MASS:
                continue
            edge, bound = float(space.reach[end, i]), float(space.bounds[end, i])
            if math.isclose(edge, bound, abs_tol=1e-6 * float(draws[:, i].std())):
                notes.append(
                    f"Warning: much of the mass of {name} lies against its {side} bound, "
                    f"{bound:g}. Unless that is a real limit, the posterior is cut off: widen it."
                )
            else:
                notes.append(
                    f"Warning: much of the mass of {name} lies against {edge:g}, the {side} end "
                    "of the range that was searched, so the posterior is cut off. Give a "
                    "plausible range or a prior that reaches further."
                )
    return notes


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


def _is_flat(unit: Tensor) -> bool:
    uniform = torch.linspace(0, 1, len(unit), dtype=unit.dtype, device=unit.device)
    return bool((unit.sort().values - uniform).abs().max() < FLAT_DISTANCE)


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
