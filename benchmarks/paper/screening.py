"""Monte Carlo Δ over 10,000 draws, without the 10⁸ covariances that scoring them all takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch.acquisition.variance import variance_reduction
from sale_botorch.generation.situation import Situation
from sale_botorch.models.frozen import Projection


def _rows(projected: Projection, rows: Tensor) -> Projection:
    (coordinates, features), solved = projected
    return (coordinates[rows], features[rows]), solved[rows]


@dataclass(frozen=True)
class ScreenedDelta:
    """`MonteCarloReduction`'s choice, or one nearly as good, in two rounds.

    Every draw is first scored against a few, picked in proportion to their variance, which gives
    an unbiased estimate of its Δ. The best are then scored against the whole sample.

    Args:
        probes: The draws of the first round.
        finalists: The candidates of the second.
    """

    probes: int = 128
    finalists: int = 64

    def choose(self, situation: Situation) -> Tensor | None:
        """The next point of the unit cube."""
        gp, sample = situation.gp, situation.sample
        projected = gp.project_again(sample)
        variance = gp.variance(projected)
        probes = variance.multinomial(self.probes, True, generator=situation.generator)
        squares = gp.covariance(_rows(projected, probes), projected).square_()
        noise = gp.noise(gp.projected_mean(projected), gp.typical_known)
        estimates = variance[probes].reciprocal() @ squares / (variance + noise)
        points = sample[estimates.topk(min(self.finalists, len(sample))).indices]
        whole = [(projected, torch.ones_like(variance))]
        return situation.best_new(
            points, variance_reduction(gp, points.unsqueeze(-2), whole, False)
        )
