"""How wrong the surrogate's posterior may be."""

import math
from typing import NamedTuple

from torch import Generator, Tensor

from sale_botorch.generation.edge import doubtful_mass
from sale_botorch.models.domain import Domain
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.paths import PathBasis

_PATHS, _FEATURES, _POINTS = 64, 256, 512


class Accuracy(NamedTuple):
    """The estimated TV distance to the truth, and the surrogate's share of the evidence's sd."""

    tv: float
    log_evidence_sd: float


def overconfidence(gp: FrozenGP, forecasts: Tensor) -> Tensor:
    """The factor by which recent errors exceeded the GP's own standard deviations."""
    error, sd = forecasts[:, 1] - forecasts[:, 0], forecasts[:, 2]
    recent = (error / sd).abs()[-max(20, len(forecasts) // 5) :]
    return ((recent.clamp_max(10).sum() / 0.8 + 5) / (len(recent) + 5)).clamp_min(1)


def estimate_accuracy(
    gp: FrozenGP, sample: Tensor, forecasts: Tensor, domain: Domain, generator: Generator
) -> Accuracy:
    sample = sample[:_POINTS]
    basis = PathBasis(gp, _FEATURES, generator)
    errors = basis.deviations(basis.latent(_PATHS, generator)) @ basis(sample).mT
    errors = errors * overconfidence(gp, forecasts)
    tv = (errors.softmax(-1) - 1 / len(sample)).abs().sum(-1).mean() / 2
    shifts = errors.logsumexp(-1) - math.log(len(sample))
    edge = 0.0 if domain.feasibility is None else doubtful_mass(domain.feasibility, sample).mean()
    return Accuracy(float((tv + edge).clamp_max(1)), float(shifts.square().mean().sqrt()))
