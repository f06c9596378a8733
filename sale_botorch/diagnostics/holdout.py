"""The check `holdout`: do fresh calls at posterior draws come out as predicted?

The error estimate rests on the surrogate's own variance, and on forecasts at points that it chose
for being unsure. Random draws also find where it is confidently wrong.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch._runtime import choose_rows
from sale_botorch.diagnostics.audit import Audit
from sale_botorch.diagnostics.finding import Finding

# A round has a draw for every 16 calls so far. Five would meet a wrong half of the posterior 19
# times in 20, and ten a wrong quarter.
_CALLS_PER_DRAW, _FEWEST, _MOST = 16, 5, 10
# A noisy value came out as predicted if within this many sds, as 99 in 100 do.
_NOISE_SDS = 2.5


class Round(NamedTuple):
    """The latest holdout points.

    Attributes:
        lacking: How many more the round needs.
        tv: The TV distance that the last complete round showed, or 0 if there is none.
        ended: The number of evaluations when a round last failed, or 0.
    """

    lacking: int
    tv: float
    ended: int


def latest_round(audit: Audit, noisy: bool) -> Round:
    """Read the log. A round that fails is closed, and one that passes takes in later points.

    Points drawn before a call showed unexpected mass are of another posterior, and do not count.
    """
    data, notes = audit.data, audit.data.notes
    noise = audit.evidence.forecasts[-_MOST:, 2].median().nan_to_num(0) * noisy
    noise = noise.clamp_min(audit.surrogate.noise_sd)
    holdout, errors = audit.calls_for("holdout"), data.y - notes.mean
    upsets = audit.underestimated & ~holdout & (errors > _NOISE_SDS * notes.sd.hypot(noise))
    since = int(upsets.nonzero().max()) + 1 if upsets.any() else 0
    rows, tv, ended = list[int](), 0.0, 0
    for row in (holdout & ~errors.isnan() & (notes.group >= since)).nonzero()[:, 0].tolist():
        rows.append(row)
        if len(rows) >= _size(rows[0]):
            tv = shown_tv(errors[rows], _NOISE_SDS * noise)
            if not tv < audit.tolerance:
                rows, ended = [], row + 1
    return Round(max(_size(rows[0] if rows else len(data)) - len(rows), 0), tv, ended)


def _size(calls: int) -> int:
    return min(max(calls // _CALLS_PER_DRAW, _FEWEST), _MOST)


def shown_tv(errors: Tensor, allowance: Tensor | float = 0.0) -> float:
    """The TV distance that errors of the log density at draws show.

    Half of their mean absolute deviation is the TV to first order. The tanh lets a draw count for
    no more than its mass.
    """
    errors = errors.nan_to_num()
    misses = ((errors - errors.median()).abs() - allowance).clamp_min(0)
    return float((misses / 2).tanh().sum() / (len(errors) - 1))


def check_holdout(audit: Audit, latest: Round, ready: bool) -> Finding:
    """Whether the latest round passed. If not, and the posterior is `ready`, it wants draws."""
    if not latest.lacking:
        return audit.passed(
            "Fresh calls at posterior draws agreed with the surrogate: they show an error of "
            f"{latest.tv:.2g}."
        )
    # A new round is of use only once the surrogate has learned from as many other calls.
    ready = ready and (not latest.ended or len(audit.data) - latest.ended >= _size(latest.ended))
    if not (ready or latest.ended):
        return audit.postponed()
    draws = audit.sample.unique(dim=0)
    # A draw that may lie on either side of an edge has no one prediction.
    draws = draws[audit.domain.doubt(draws) <= audit.domain.doubt(draws).median() + audit.tolerance]
    wanted = choose_rows(draws, min(latest.lacking, len(draws)), audit.stream("holdout"))
    message = f"It needs {latest.lacking} more calls at posterior draws."
    if latest.ended:
        message = (
            f"Fresh calls at posterior draws showed an error of {latest.tv:.2g}, more than the "
            "surrogate expected. If it stays so, look for noise or jumps in the model."
        )
    return Finding(False, 0.0, wanted if ready else audit.nothing, message)


def check_count(audit: Audit, needed: int) -> Finding:
    """What stands in for holdout points where no call can be asked for."""
    if (count := int(torch.isfinite(audit.data.y).sum())) >= needed:
        return audit.passed(f"No fresh calls could be asked for, so {count} earlier ones stand in.")
    message = (
        "No fresh calls could be asked for, and without them a verdict needs "
        f"{needed} finite values. There are {count}."
    )
    return Finding(False, 0.0, audit.nothing, message)
