"""Keeping a result's mass where evaluations support it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch.models.surrogate import SurrogateModel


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
