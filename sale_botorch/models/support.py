"""Keeping a result's mass where evaluations support it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch._runtime import even_rows
from sale_botorch.models.domain import Domain
from sale_botorch.models.surrogate import SurrogateModel

# As many draws as an error estimate needs.
_DRAWS = 512


@dataclass(frozen=True)
class SupportGuard:
    """The log density min(μ, best + headroom) - penalty · max(σ - sd, 0), in nats.

    Args:
        headroom: How far the surrogate may rise above the best value seen.
        sd: The uncertainty up to which the surrogate is taken at its word.
        penalty: Nats taken off for each nat of uncertainty beyond that.
    """

    headroom: float = 3.0
    sd: float = 2.0
    penalty: float = 3.0

    def __post_init__(self) -> None:
        check_range(self, 0, 1e6, "headroom", "sd", "penalty")


def guarded_mean(surrogate: SurrogateModel, guard: SupportGuard | None, U: Tensor) -> Tensor:
    """The surrogate's mean under a guard, or under none, at `m x d` points of the unit cube."""
    if guard is None:
        return surrogate.mean(U)
    mean, sd = surrogate.moments(U, guard.sd)
    capped = torch.minimum(mean, surrogate.best + guard.headroom)
    return capped - guard.penalty * (sd - guard.sd).clamp_min(0)


def supported(surrogate: SurrogateModel, domain: Domain, sample: Tensor) -> Tensor:
    """The draws of an expected-posterior sample that the result would give mass too."""
    sample = sample[even_rows(sample, _DRAWS)]
    sd = surrogate.sd(sample)
    kept = (sd <= (3 * sd.median()).clamp_min(SupportGuard().sd)) & domain.contains(sample)
    return sample[kept] if 4 * kept.sum() > len(sample) else sample
