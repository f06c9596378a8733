"""The verdict of a run of format 2, whose log does not say which calls were made for a check."""

from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum

import numpy as np
import torch

from sale_botorch.diagnostics.audit import Audit
from sale_botorch.diagnostics.holdout import shown_tv
from sale_botorch.diagnostics.verdict import Checks, Verdict, judge
from sale_botorch.models.observations import Observations

# The checks that need calls of their own. A finished run of that format has made such calls.
_INHERITED = ("holdout", "tails", "modes", "coverage")
STORED = ("looks", "draws", "predicted", "spread", "counts")
# That format's own limits: a call is a planned one within this many posterior sds of it, a round
# needs this many values, and a noisy one came out as predicted within this many sds.
_SAME, _FEWEST, _NOISE_SDS = 2e-3, 3, 2.5


class Round(IntEnum):
    """How the latest holdout points stood."""

    NONE, OPEN, PASSED, MISSED = range(4)


def inheriting(checks: Checks) -> Checks:
    """The checks of a run that had finished. Only those that need no calls are made again."""
    return replace(checks, own=_judge)


def _judge(audit: Audit, checks: Checks) -> Verdict:
    verdict = judge(audit, replace(checks, own=None, skip=(*checks.skip, *_INHERITED)))
    passed = audit.passed("An earlier version made this run, and its own checks stand in.")
    kept = {name: passed for name in _INHERITED if name not in checks.skip}
    return verdict._replace(findings=verdict.findings | kept)


def had_finished(arrays: Mapping[str, np.ndarray], data: Observations, tolerance: float) -> bool:
    """Whether all the calls that a state planned are back, and its holdout points held.

    The state was written before the last call, so the verdict itself is not in it.
    """
    try:
        others, draws, predicted, spread, counts = (
            data.X.new_tensor(arrays[f"checks.{name}"]) for name in STORED
        )
        if int(counts[2]) not in (Round.OPEN, Round.PASSED):
            return False
        near = (torch.cat([draws, others]).unsqueeze(1) - data.X).abs() <= _SAME * spread
        back, rows = near.all(-1).max(-1)
        errors = data.y[rows[: len(draws)]] - predicted
    except (KeyError, IndexError, RuntimeError):  # Another format, or the state of another run.
        return False
    errors = errors[~errors.isnan()]
    if not back.all() or len(errors) < _FEWEST:
        return False
    return shown_tv(errors, _NOISE_SDS * data.noise_var.median().sqrt()) < tolerance
