"""The UR branch: rank candidates from the expected posterior by what they would teach."""

from dataclasses import dataclass

from torch import Tensor

from sale_botorch._runtime import choose_rows, chunked, uniform
from sale_botorch.acquisition.uncertainty import UncertaintyReduction
from sale_botorch.generation.situation import Situation


@dataclass(frozen=True)
class ProxyReduction:
    """The paper's rule: the point of the sample with the highest p μ + log σ."""

    def choose(self, situation: Situation) -> Tensor | None:
        """The next point of the unit cube."""
        gp, sample = situation.gp, situation.sample
        proxy = UncertaintyReduction(gp, situation.bo_probability)
        scores = chunked(proxy, gp.from_unit(sample).unsqueeze(-2))
        return situation.best_new(sample, scores + situation.domain.log_probability(sample))


@dataclass(frozen=True)
class VarianceReduction:
    """The candidate with the highest Monte Carlo Δ over the sample."""

    max_tilt: float = 0.3
    stretch: float = 1.5

    def choose(self, situation: Situation) -> Tensor | None:
        """The next point of the unit cube."""
        gp, sample, generator = situation.gp, situation.sample, situation.generator
        ps = gp.project(sample)
        mean, var = gp.mean(sample), gp.variance(ps)
        logw = min(situation.bo_probability, self.max_tilt) * mean.clamp_max(
            gp.supported_values.max() + 3.0
        )
        logw = logw - 0.5 * (var + var.median() * 1.0).log()
        w = logw.softmax(0)
        candidates = choose_rows(sample, 256, generator)
        if self.stretch > 1:
            half = len(candidates) // 2
            centre = w @ sample
            f = 1 + (self.stretch - 1) * uniform(sample, generator, half, 1)
            candidates[:half] = (centre + f * (candidates[:half] - centre)).clamp(0, 1)
        pc = gp.project(candidates)
        cross = gp.covariance(pc, ps)
        cross = cross - (cross @ w).unsqueeze(-1)
        noise = gp.noise(gp.mean(candidates), gp.typical_known)
        score = (cross.square() @ w) / (gp.variance(pc) + noise)
        return situation.best_new(
            candidates, score.log() + situation.domain.log_probability(candidates)
        )
