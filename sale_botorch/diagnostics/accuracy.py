"""The check `accuracy`: is the estimated error below the tolerance?"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch.diagnostics.audit import Audit
from sale_botorch.diagnostics.finding import Finding

# Enough sample paths to measure an sd to a tenth.
_PATHS = 64
# The latest fifth of the forecasts are recent, and fewer than 15 give no reliable mean square.
_RECENT_SHARE, _RECENT = 0.2, 15
# One wild miss counts as this many standard deviations, at most.
_WORST_MISS = 6.0
# The evidence's spread is widened for what forecasts miss, by a factor set on the benchmarks.
_UNSEEN_IN_EVIDENCE = 2.1
# Nats. Such an sd counts in full, even if the draws are so close that they share their error.
_LOST_SD = 10.0
# The share of the sd inflation that is left once holdout points have come out as predicted.
_STILL_UNSEEN = 0.25


class Accuracy(NamedTuple):
    """How far the posteriors of the surrogate's sample paths lie from the plug-in posterior.

    Attributes:
        tv, validated_tv: The TV distance, before and after holdout points have borne it out.
        log_evidence_sd: The spread of their log evidences.
        weights: `p x s`, the importance weights that turn the audit's sample into each path's.
    """

    tv: float
    validated_tv: float
    log_evidence_sd: float
    weights: Tensor


def overconfidence(audit: Audit) -> Tensor:
    """The root mean square of recent standardised errors, and at least 1.

    Leave-one-out errors stand in until there are enough forecasts.
    """
    if len(forecasts := audit.evidence.forecasts) >= _RECENT:
        mean, value, sd = forecasts[-max(_RECENT, int(_RECENT_SHARE * len(forecasts))) :].unbind(-1)
        errors = value - mean
    else:
        errors, sd = audit.surrogate.held_out()
    return (errors / sd).abs().clamp_max(_WORST_MISS).square().mean().sqrt().clamp_min(1)


def estimate_accuracy(audit: Audit) -> Accuracy:
    """Compare the plug-in posterior with those of paths, widened by their `overconfidence`.

    With e a path less the mean, the path's evidence is larger by E[exp(e)]. Two laws whose log
    ratio is Gaussian with sd s are erf(s / √8) apart in TV. That is averaged over the sample, with
    s the sd of e at each point once each path's own level is taken off. Since it saturates, a few
    wildly uncertain points in the tails count for no more than their mass.
    """
    sample, inflation = audit.sample, audit.surrogate.sd_inflation
    errors = audit.surrogate.errors(sample, _PATHS, audit.stream("accuracy"))
    widening = overconfidence(audit)
    shifts = _UNSEEN_IN_EVIDENCE * ((widening * errors).logsumexp(-1) - math.log(len(sample)))
    sd = (errors - errors.median(-1, keepdim=True).values).std(0)
    sd = torch.where(audit.sd > _LOST_SD, audit.sd, sd)
    factors = widening + inflation, widening + _STILL_UNSEEN * inflation
    tv, validated = (float((sd * factor / (2 * math.sqrt(2))).erf().mean()) for factor in factors)
    # Truncated as in Ionides (2008), or one wildly uncertain draw would take a path's whole mass.
    logs = factors[0] * (errors - errors.median(-1, keepdim=True).values)
    weights = logs.clamp_max(math.log(len(sample)) / 2).softmax(-1)
    return Accuracy(tv, validated, float(shifts.square().mean().sqrt()), weights)


def mean_errors(accuracy: Accuracy, values: Tensor, other_error: float) -> Tensor:
    """The error of the mean of each column of `s x c` values at the sample, in their sds.

    Args:
        accuracy: Its paths give the surrogate's part.
        values: Such as the draws in the user's coordinates.
        other_error: The sampler's error and the mass at risk, as a shift in sds.
    """
    scores = ((values - values.mean(0)) / values.std(0)).nan_to_num(0)
    return ((accuracy.weights @ scores).square().mean(0) + other_error**2).sqrt()


def check_accuracy(audit: Audit, tv_estimate: float) -> Finding:
    """Whether the whole estimate, with the other checks' mass at risk, is within the tolerance."""
    error = f"The estimated total-variation error is {tv_estimate:.2g}"
    if audit.surrogate.climbing:
        message = f"{error}, and the best value is still rising."
    elif audit.tolerance == 0:
        message = f"{error}. With tolerance=0 it is not judged: 0.05 or less is a good posterior."
    elif not tv_estimate < audit.tolerance:
        message = f"{error}, above the tolerance of {audit.tolerance:g}."
    elif (lacking := audit.surrogate.calls_lacking) > 0:
        message = f"{error}, but that rests on too few calls in the posterior: {lacking} more."
    else:
        return audit.passed(f"{error}, below the tolerance of {audit.tolerance:g}.")
    return Finding(False, 0.0, audit.nothing, message)
