"""Keeping a result's mass where evaluations support it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch._runtime import even_rows
from sale_botorch.models.frozen import FrozenGP

# A GP on this many of the points bounds the variance from above, at a fraction of the cost.
_SCREEN_POINTS = 256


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


class GuardedMean:
    """The GP's mean under a guard, or under none, as a function on the unit cube."""

    def __init__(self, gp: FrozenGP, guard: SupportGuard | None) -> None:
        self.gp, self.guard, self._best = gp, guard, gp.supported_values.max()
        self._screen = None
        if guard is not None and len(gp.y) > 2 * _SCREEN_POINTS:
            self._screen = gp.restricted(even_rows(gp.y, _SCREEN_POINTS))

    def __call__(self, U: Tensor) -> Tensor:
        """The value at `m x d` points."""
        if self.guard is None:
            return self.gp.mean(U)
        if self._screen is None:
            projected = self.gp.project(U)
            mean, sd = self.gp.projected_mean(projected), self.gp.variance(projected).sqrt()
        else:
            mean, sd = self.gp.mean(U), self._screen.sd(U)
            doubtful = sd > self.guard.sd
            sd[doubtful] = self.gp.sd(U[doubtful])
        capped = torch.minimum(mean, self._best + self.guard.headroom)
        return capped - self.guard.penalty * (sd - self.guard.sd).clamp_min(0)
