"""How wrong the surrogate's posterior may be."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows
from sale_botorch.generation.edge import doubtful_mass
from sale_botorch.models.domain import Domain
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.paths import PathBasis

_PATHS, _FEATURES, _POINTS = 64, 256, 512
# The last fifth of the forecasts counts as recent, and never fewer than this.
_RECENT = 15
# One wild miss counts as this many standard deviations, at most.
_WORST_MISS = 6.0
# Forecasts miss part of the error, since calls go where the GP knows that it is unsure and not
# where it is confidently wrong. On the benchmarks that part falls as the calls per parameter grow,
# and equals the GP's own spread at this many.
_CALLS_TO_TRUST = 20
# The evidence's spread is widened for the same reason, by a factor measured there too.
_UNSEEN_IN_EVIDENCE = 2.1
# The share of an expected-posterior sample that stands in for the plug-in posterior's.
_BULK = 0.8


class Accuracy(NamedTuple):
    """The estimated TV distance to the truth, and the surrogate's share of the evidence's sd."""

    tv: float
    log_evidence_sd: float


def overconfidence(gp: FrozenGP, forecasts: Tensor) -> Tensor:
    """The root mean square of recent standardised errors, and at least 1.

    Args:
        gp: Its leave-one-out errors stand in until there are enough forecasts.
        forecasts: `k x 3`: the mean predicted before an evaluation, its value, and the sd.
    """
    if len(forecasts) >= _RECENT:
        mean, value, sd = forecasts[-max(_RECENT, len(forecasts) // 5) :].unbind(-1)
        misses = (value - mean) / sd
    else:
        misses = gp.mean_weights[1] * torch.cholesky_inverse(gp.factor).diagonal().rsqrt()
    return misses.abs().clamp_max(_WORST_MISS).square().mean().sqrt().clamp_min(1)


def estimate_accuracy(
    gp: FrozenGP, sample: Tensor, forecasts: Tensor, domain: Domain, generator: Generator
) -> Accuracy:
    """Compare the plug-in posterior with those of GP paths, widened by their `overconfidence`.

    With e a path less the mean, the path's evidence is larger by E[exp(e)]. Two laws whose log
    ratio is Gaussian with sd s are erf(s / √8) apart in TV. That is averaged over the sample, with
    s the sd of e at each point once each path's own level is taken off. Since it saturates, a few
    wildly uncertain points in the tails count for no more than their mass.

    Args:
        gp: The GP.
        sample: `s x d` draws from the plug-in posterior.
        forecasts: As for `overconfidence`.
        domain: Doubt about its edge adds to both figures.
        generator: On the GP's device.
    """
    sample = choose_rows(sample, min(len(sample), _POINTS), generator)
    basis = PathBasis(gp, _FEATURES, generator)
    errors = basis.deviations(basis.latent(_PATHS, generator)) @ basis(sample).mT
    widening, (count, dim) = overconfidence(gp, forecasts), gp.X.shape
    shifts = _UNSEEN_IN_EVIDENCE * ((widening * errors).logsumexp(-1) - math.log(len(sample)))
    sd = (errors - errors.median(-1, keepdim=True).values).std(0)
    tv = float((sd * (widening + _CALLS_TO_TRUST * dim / count) / math.sqrt(8)).erf().mean())
    feasibility = domain.feasibility
    edge = 0.0 if feasibility is None else float(doubtful_mass(feasibility, sample).mean())
    return Accuracy(min(tv + edge, 1.0), math.hypot(shifts.square().mean().sqrt(), edge))


def bulk(gp: FrozenGP, sample: Tensor, generator: Generator) -> Tensor:
    """The better-known part of an expected-posterior sample, for an estimate during a run.

    The rest holds the scouts, in places that the result would give no mass.
    """
    sample = choose_rows(sample, min(len(sample), _POINTS), generator)
    return sample[gp.sd(sample).argsort()[: math.ceil(_BULK * len(sample))]]
