"""Calls of a stochastic simulator: random draws from a widened posterior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._runtime import choose_rows, normal
from sale_botorch.generation.situation import Situation
from sale_botorch.models.stochastic.fit import WIDENING, bulk_depth
from sale_botorch.sampling.mixture import covariance_factor

# The steps that are tried. Where the posterior is curved or split, only a shorter one stays on it.
_SIZES = (1.0,) * 6 + (0.5,) * 4 + (0.25,) * 3 + (0.1, 0.03, 0.01)


def never(surrogate: object) -> float:
    """An allocation rule without a BO branch: a noisy call at the top teaches no more than any."""
    return 0.0


@dataclass(frozen=True)
class WidenedDraws:
    """A draw of the sample, moved by a Gaussian step.

    No point is repeated. The mean and the scatter are smooth, so a call beside an earlier one
    teaches all that a replicate would, and the slopes too. Random points also leave the residuals
    fit for the checks.
    """

    def choose(self, situation: Situation) -> Tensor | None:
        sample, generator, surrogate = situation.sample, situation.generator, situation.surrogate
        start = choose_rows(sample, 1, generator)
        steps = normal(sample, generator, len(_SIZES), sample.shape[-1])
        steps = steps @ covariance_factor(sample).mT * sample.new_tensor(_SIZES).unsqueeze(-1)
        # Reflection keeps a parameter that the data say nothing about uniform.
        U = (1 - (1 - (start + (WIDENING**2 - 1) ** 0.5 * steps).abs()).abs()).clamp(0, 1)
        values = surrogate.mean(torch.cat([U, start]))
        level = surrogate.best - WIDENING**2 * bulk_depth(sample.shape[-1])
        good = (values[:-1] > torch.minimum(level, values[-1] - 1)) & situation.domain.contains(U)
        order = -torch.arange(len(U), device=U.device).to(U)
        return situation.best_new(U, order.masked_fill(~good, -torch.inf))
