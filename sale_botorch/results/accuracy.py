"""How wrong the surrogate's posterior may be."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, even_rows
from sale_botorch.generation.audit import Audit
from sale_botorch.models.domain import Domain
from sale_botorch.models.surrogate import SurrogateModel

_PATHS, _POINTS = 64, 512
# The last fifth of the forecasts counts as recent, and never fewer than this.
_RECENT = 15
# One wild miss counts as this many standard deviations, at most.
_WORST_MISS = 6.0
# The evidence's spread is widened for what forecasts miss, by a factor set on the benchmarks.
_UNSEEN_IN_EVIDENCE = 2.1
# Nats. A draw with a larger sd, and one far above the others', is a scout's.
_SUPPORTED_SD = 2.0
# Nats. Such an sd counts in full, even if the draws are so close that they share their error.
_LOST_SD = 10.0
# The share of a surrogate's blind spot that is left once plain draws have come out as predicted.
_STILL_BLIND = 0.25
# A draw above the result's cap stands for about this many that the cap has kept out.
_CAPPED = 2.0


class Accuracy(NamedTuple):
    """The estimated TV distance to the truth, and the surrogate's share of the evidence's sd.

    `checked_tv` is the estimate if plain draws bear the posterior out. `contradicted` is the part
    of both that lies on evaluations that it cannot explain.
    """

    tv: float
    checked_tv: float
    contradicted: float
    log_evidence_sd: float


def overconfidence(surrogate: SurrogateModel, forecasts: Tensor) -> Tensor:
    """The root mean square of recent standardised errors, and at least 1.

    Args:
        surrogate: Its leave-one-out errors stand in until there are enough forecasts.
        forecasts: `k x 3`: the mean predicted before an evaluation, its value, and the sd.
    """
    if len(forecasts) >= _RECENT:
        mean, value, sd = forecasts[-max(_RECENT, len(forecasts) // 5) :].unbind(-1)
        misses = (value - mean) / sd
    else:
        misses = surrogate.held_out()
    return misses.abs().clamp_max(_WORST_MISS).square().mean().sqrt().clamp_min(1)


def estimate_accuracy(audit: Audit, forecasts: Tensor, generator: Generator) -> Accuracy:
    """Compare the plug-in posterior with those of paths, widened by their `overconfidence`.

    With e a path less the mean, the path's evidence is larger by E[exp(e)]. Two laws whose log
    ratio is Gaussian with sd s are erf(s / √8) apart in TV. That is averaged over the sample, with
    s the sd of e at each point once each path's own level is taken off. Since it saturates, a few
    wildly uncertain points in the tails count for no more than their mass.

    Args:
        audit: Holds the draws. Doubt about an edge, and the mass on suspects, add to every figure.
        forecasts: As for `overconfidence`.
        generator: On its device.
    """
    surrogate, sample = (
        audit.surrogate,
        choose_rows(audit.sample, min(len(audit.sample), _POINTS), generator),
    )
    errors, widening = (
        surrogate.errors(sample, _PATHS, generator),
        overconfidence(surrogate, forecasts),
    )
    shifts = _UNSEEN_IN_EVIDENCE * ((widening * errors).logsumexp(-1) - math.log(len(sample)))
    sd = (errors - errors.median(-1, keepdim=True).values).std(0)
    sd = torch.where((own := surrogate.sd(sample)) > _LOST_SD, own, sd)
    astray = float(audit.domain.doubt(sample).mean()) + audit.suspects.mass
    astray += _CAPPED * audit.unconfirmed

    def tv(sd_inflation: float) -> float:
        return min(
            float((sd * (widening + sd_inflation) / math.sqrt(8)).erf().mean()) + astray, 1.0
        )

    both = tv(surrogate.sd_inflation), tv(_STILL_BLIND * surrogate.sd_inflation)
    return Accuracy(*both, audit.suspects.mass, math.hypot(shifts.square().mean().sqrt(), astray))


def supported(surrogate: SurrogateModel, domain: Domain, sample: Tensor) -> Tensor:
    """The draws of an expected-posterior sample that the result would give mass too."""
    sample = sample[even_rows(sample, _POINTS)]
    sd = surrogate.sd(sample)
    kept = (sd <= (3 * sd.median()).clamp_min(_SUPPORTED_SD)) & domain.contains(sample)
    return sample[kept] if 4 * kept.sum() > len(sample) else sample
