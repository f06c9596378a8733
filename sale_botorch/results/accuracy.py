"""How wrong the surrogate's posterior may be."""

import math
from typing import NamedTuple

from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows
from sale_botorch.generation.edge import doubtful_mass
from sale_botorch.models.belief import Belief
from sale_botorch.models.domain import Domain

_PATHS, _POINTS = 64, 512
# The last fifth of the forecasts counts as recent, and never fewer than this.
_RECENT = 15
# One wild miss counts as this many standard deviations, at most.
_WORST_MISS = 6.0
# The evidence's spread is widened for what forecasts miss, by a factor set on the benchmarks.
_UNSEEN_IN_EVIDENCE = 2.1
# The share of an expected-posterior sample that stands in for the plug-in posterior's.
_BULK = 0.8


class Accuracy(NamedTuple):
    """The estimated TV distance to the truth, and the surrogate's share of the evidence's sd."""

    tv: float
    log_evidence_sd: float


def overconfidence(belief: Belief, forecasts: Tensor) -> Tensor:
    """The root mean square of recent standardised errors, and at least 1.

    Args:
        belief: Its leave-one-out errors stand in until there are enough forecasts.
        forecasts: `k x 3`: the mean predicted before an evaluation, its value, and the sd.
    """
    if len(forecasts) >= _RECENT:
        mean, value, sd = forecasts[-max(_RECENT, len(forecasts) // 5) :].unbind(-1)
        misses = (value - mean) / sd
    else:
        misses = belief.held_out()
    return misses.abs().clamp_max(_WORST_MISS).square().mean().sqrt().clamp_min(1)


def estimate_accuracy(
    belief: Belief, sample: Tensor, forecasts: Tensor, domain: Domain, generator: Generator
) -> Accuracy:
    """Compare the plug-in posterior with those of paths, widened by their `overconfidence`.

    With e a path less the mean, the path's evidence is larger by E[exp(e)]. Two laws whose log
    ratio is Gaussian with sd s are erf(s / √8) apart in TV. That is averaged over the sample, with
    s the sd of e at each point once each path's own level is taken off. Since it saturates, a few
    wildly uncertain points in the tails count for no more than their mass.

    Args:
        belief: About the log density.
        sample: `s x d` draws from the plug-in posterior.
        forecasts: As for `overconfidence`.
        domain: Doubt about its edge adds to both figures.
        generator: On its device.
    """
    sample = choose_rows(sample, min(len(sample), _POINTS), generator)
    errors, widening = belief.errors(sample, _PATHS, generator), overconfidence(belief, forecasts)
    shifts = _UNSEEN_IN_EVIDENCE * ((widening * errors).logsumexp(-1) - math.log(len(sample)))
    sd = (errors - errors.median(-1, keepdim=True).values).std(0)
    tv = float((sd * (widening + belief.blind_spot) / math.sqrt(8)).erf().mean())
    feasibility = domain.feasibility
    edge = 0.0 if feasibility is None else float(doubtful_mass(feasibility, sample).mean())
    return Accuracy(min(tv + edge, 1.0), math.hypot(shifts.square().mean().sqrt(), edge))


def bulk(belief: Belief, sample: Tensor, generator: Generator) -> Tensor:
    """The better-known part of an expected-posterior sample, for an estimate during a run.

    The rest holds the scouts, in places that the result would give no mass.
    """
    sample = choose_rows(sample, min(len(sample), _POINTS), generator)
    return sample[belief.sd(sample).argsort()[: math.ceil(_BULK * len(sample))]]
