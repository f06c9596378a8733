"""The UR branch that the paper's proxy stands in for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._checks import check_count
from sale_botorch._runtime import choose_rows
from sale_botorch.acquisition.variance import WeightedVarianceReduction
from sale_botorch.generation.situation import Situation

# Candidates scored at a time. Each batch projects the sample anew, so they are few and large.
_BATCH = 1024


@dataclass(frozen=True)
class MonteCarloReduction:
    """The point of the sample with the highest plain Monte Carlo Δ over the sample.

    Args:
        candidates: Score only this many random points of the sample. By default all are scored,
            at a cost that grows with the square of its size.
    """

    candidates: int | None = None

    def __post_init__(self) -> None:
        if self.candidates is not None:
            check_count(self, 1, "candidates")

    def choose(self, situation: Situation) -> Tensor | None:
        gp, points = situation.gp, situation.sample.unique(dim=0)
        if self.candidates is not None and self.candidates < len(points):
            points = choose_rows(points, self.candidates, situation.generator)
        delta = WeightedVarianceReduction(gp, gp.from_unit(situation.sample))
        batches = gp.from_unit(points).unsqueeze(-2).split(_BATCH)
        scores = torch.cat([delta(batch) for batch in batches]).log()
        return situation.best_new(points, scores + situation.domain.log_probability(points))
