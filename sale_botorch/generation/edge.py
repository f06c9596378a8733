"""Calls that settle where the feasible region ends."""

from torch import Tensor
from torch.special import ndtr

from sale_botorch._runtime import uniform
from sale_botorch.generation.situation import Situation
from sale_botorch.models.feasibility import Feasibility
from sale_botorch.sampling.mixture import pick

# The most UR calls that go to the edge. About half of them return no value.
_MAX_SHARE = 0.5
# E|error| / 2 of a Gaussian error with unit sd: its first-order contribution to TV.
_TV_PER_SD = 0.4


def doubtful_mass(feasibility: Feasibility, sample: Tensor) -> Tensor:
    """Each draw's expected misclassified mass, for a sample weighted by P(feasible)."""
    margin = feasibility.margin(sample)
    return ndtr(-margin.abs()) / ndtr(margin).clamp_min(0.1)


def choose_on_edge(situation: Situation) -> Tensor | None:
    """A point of doubtful feasibility, as often as the edge's share of the error calls for."""
    feasibility, sample = situation.domain.feasibility, situation.sample
    if feasibility is None:
        return None
    edge = doubtful_mass(feasibility, sample).mean()
    share = (edge / (edge + _TV_PER_SD * situation.belief.sd(sample).mean())).clamp_max(_MAX_SHARE)
    if uniform(sample, situation.generator, 1) >= share:
        return None
    # A random choice among the most doubtful, so that a batch spreads along the edge.
    scores = -2 * feasibility.margin(sample).square()
    chosen = sample[pick(scores, situation.generator)]
    return chosen if situation.is_new(chosen) else None
