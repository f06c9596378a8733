"""Calls that settle where the feasible region ends, or where a cliff runs."""

from torch import Tensor

from sale_botorch._runtime import uniform
from sale_botorch.generation.situation import Situation
from sale_botorch.sampling.mixture import pick

# The most UR calls that go to the edge. About half of them return no value.
_MAX_SHARE = 0.5
# The same beside a cliff alone, where every call returns one.
_MAX_CLIFF_SHARE = 0.8
# E|error| / 2 of a Gaussian error with unit sd: its first-order contribution to TV.
_TV_PER_SD = 0.4


def choose_on_edge(situation: Situation) -> Tensor | None:
    """A point on a doubtful side, as often as the edge's share of the error calls for."""
    domain, sample = situation.domain, situation.sample
    if domain.feasibility is None and domain.cliff is None:
        return None
    doubt = domain.doubt(sample)
    share = doubt.mean() / (doubt.mean() + _TV_PER_SD * situation.surrogate.sd(sample).mean())
    most = _MAX_CLIFF_SHARE if domain.feasibility is None else _MAX_SHARE
    if uniform(sample, situation.generator, 1) >= share.clamp_max(most):
        return None
    # A random choice among the most doubtful, so that a batch spreads along the edge.
    scores = 3 * doubt.clamp(1e-100, 0.7).log()
    if domain.feasibility is not None:
        scores = scores - 2 * domain.feasibility.margin(sample).clamp_max(0).square()
    if domain.cliff is not None:
        scores = scores - 2 * domain.cliff.edge.margin(sample).clamp(-1.5, 0).square()
    chosen = sample[pick(scores, situation.generator)]
    return chosen if situation.is_new(chosen) else None
