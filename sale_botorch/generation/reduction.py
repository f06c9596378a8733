"""The UR branch: rank candidates from the expected posterior by what they would teach."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch._runtime import choose_rows, chunked, uniform
from sale_botorch.acquisition.uncertainty import UncertaintyReduction
from sale_botorch.generation.situation import Situation
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.mixture import covariance_factor
from sale_botorch.sampling.sample import gaps

_CANDIDATES, _MAX_DRAWS = 256, 1024
# The proxy's finalists, and the most numbers (200 MB) that are kept to find them quickly.
_SHORTLIST, _MOST_KEPT = 64, 25_000_000
# A mean this many nats above the best value earns a draw no more weight. Nor does one above this
# quantile of the draws', or the neck of a funnel would take it all.
_HEADROOM, _TOP = 3.0, 0.9
# Draws are weighted by their variance to minus this power. TV grows with σ and then saturates, so
# a plain sum of variances would follow a few wild draws.
_DISCOUNT = 0.75
# Median σ, in nats. Below the first the bulk is known better than any verdict needs, and calls can
# be spared for surveys. Below the second it has nothing left to teach.
_KNOWN_SDS = (0.015, 0.005)
# A survey widens the posterior by a factor in this range, mostly near its lower end.
_SURVEY_STRETCH, _SURVEY_CANDIDATES = (1.7, 8.0), 8
# The share of an exact fit's surveys that go to a gap in the bulk, if one holds this much mass.
_GAP_SHARE, _GAP_MASS = 0.35, 0.06


@dataclass(frozen=True)
class ProxyReduction:
    """The paper's rule: the point of the sample with the highest p μ + log σ."""

    def choose(self, situation: Situation) -> Tensor | None:
        gp, sample = situation.gp, situation.sample
        proxy = UncertaintyReduction(gp, situation.bo_probability)
        for points in (_shortlist(situation), sample):
            scores = chunked(proxy, gp.from_unit(points).unsqueeze(-2))
            point = situation.best_new(points, scores + situation.domain.log_probability(points))
            if point is not None:
                return point
        return None


def _shortlist(situation: Situation) -> Tensor:
    """The draws with the highest proxy, found from rows that are kept between calls.

    Their rounding depends on when they were computed, so a resumed run would now and then differ
    if they made the final choice.
    """
    gp, sample = situation.gp, situation.sample
    if len(sample) <= _SHORTLIST or len(sample) * len(gp.y) > _MOST_KEPT:
        return sample
    projected = gp.project_again(sample)
    scores = situation.bo_probability * gp.projected_mean(projected)
    scores += gp.variance(projected).log() / 2 + situation.domain.log_probability(sample)
    return sample[scores.topk(_SHORTLIST).indices.sort().values]


@dataclass(frozen=True)
class VarianceReduction:
    """The default rule: the candidate with the highest centred Δ over the sample.

    Args:
        tilt: Draws are weighted by exp(tilt · μ), towards where the mass is likely to stay.
        stretch: Half of the candidates are moved out from the centre by a factor up to this.
            Points around the bulk pin down its shape better than points within it.
        survey: Once the bulk is known well, this share of calls looks further out for other mass,
            and twice this share once it is known almost exactly. A run has its own search for
            other modes, so this is for a loop that has none.
    """

    tilt: float = 0.35
    stretch: float = 1.6
    survey: float = 0.0

    def __post_init__(self) -> None:
        check_range(self, 0, 1, "tilt", "survey")
        check_range(self, 1, 100, "stretch")

    def weights(self, surrogate: SurrogateModel, mean: Tensor, variance: Tensor) -> Tensor:
        """The weights of draws with these `s` means and variances."""
        discount = _DISCOUNT * (variance + variance.median()).log()
        ceiling = mean.quantile(_TOP).clamp_max(surrogate.best + _HEADROOM)
        return (self.tilt * mean.clamp_max(ceiling) - discount).softmax(0)

    def choose(self, situation: Situation) -> Tensor | None:
        surrogate, sample, generator = situation.surrogate, situation.sample, situation.generator
        if len(sample) > _MAX_DRAWS:
            sample = choose_rows(sample, _MAX_DRAWS, generator)
        mean, variance, reduction = surrogate.probe(sample)
        weights = self.weights(surrogate, mean, variance)
        centre, candidates = weights @ sample, choose_rows(sample, _CANDIDATES, generator)
        sd = float(variance.median().sqrt())
        share = self.survey * sum(sd < known for known in _KNOWN_SDS)
        exact = sd < _KNOWN_SDS[-1]
        surveying = share > 0 and uniform(sample, generator, 1) < share
        if surveying and (point := _survey(situation, centre, candidates, exact)) is not None:
            return point
        factors = 1 + (self.stretch - 1) * uniform(sample, generator, _CANDIDATES, 1)
        factors[_CANDIDATES // 2 :] = 1
        candidates = centre.lerp(candidates, factors).clamp(0, 1)
        scores = reduction(candidates, weights).clamp_min(1e-300).log()
        return situation.best_new(candidates, scores + situation.domain.log_probability(candidates))


def _survey(situation: Situation, centre: Tensor, draws: Tensor, exact: bool) -> Tensor | None:
    """A point away from all calls, in the widened posterior.

    The choice goes by distance and not by σ, because a GP that fits one mode exactly has no doubt
    left. Such a GP no longer asks for calls within the bulk either, so some go to its gaps.
    """
    generator, factor = situation.generator, covariance_factor(draws)

    def whitened(U: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor.mT, U - centre, upper=True, left=False)

    if exact and uniform(draws, generator, 1) < _GAP_SHARE:
        for row in gaps(whitened(draws), whitened(situation.taken), _GAP_MASS, 1):
            return draws[row]
    low, high = _SURVEY_STRETCH
    points = centre.lerp(draws, low * (high / low) ** uniform(draws, generator, 1).square())
    points = points[situation.domain.contains(points)][:_SURVEY_CANDIDATES]
    distances = torch.cdist(whitened(points), whitened(situation.taken))
    return situation.best_new(points, distances.amin(-1))
