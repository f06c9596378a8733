"""A law of the outputs one after another, each given those before it.

In an epidemic or a population the next count is the last one times a rate. Such outputs are far
from Gaussian together, above all if they can die out, but each is nearly so given its past. So each
is regressed on the parameters, on earlier outputs, and on their products, with a prior variance for
each kind of term that maximises the evidence.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.special import log_ndtr

from sale_botorch._runtime import normal, seeded
from sale_botorch.models.stochastic.chain_fit import fit_means, fit_variances
from sale_botorch.models.stochastic.law import Forecast, OutputLaw, least_variance
from sale_botorch.models.stochastic.powers import Powers
from sale_botorch.models.stochastic.scatter import REACH, UNSEEN_SLOPE

# A fit costs the fourth power of the outputs and the sixth of the parameters. With fewer calls than
# these it has too many terms to choose from.
MOST_OUTPUTS, MOST_PARAMETERS, FEWEST_CALLS = 64, 8, 40
# A count of 0 is taken to stay 0 if it has done so in this many calls, and never failed to.
_EXTINCTIONS = 5


@dataclass(frozen=True)
class Past:
    """What each of `m` outputs is regressed on, besides the parameters.

    Args:
        powers: The outputs' scale.
        parents: `m`. For each, the earlier output with which it scatters most, or itself.
        ancestors: `m x m`, with a 1 where the row's output is among the column's ancestors.
        centre, scale: `2 x m`, of the outputs after the power, and of their ancestors' totals.
        absorbed: `m` flags of the counts that are 0 whenever their parent is.
    """

    powers: Powers
    parents: Tensor
    ancestors: Tensor
    centre: Tensor
    scale: Tensor
    absorbed: Tensor

    @classmethod
    def of(cls, powers: Powers, F: Tensor, residuals: Tensor) -> Self:
        links = (residuals.mT @ residuals).abs().tril(-1)
        parents, ancestors = links.argmax(-1), torch.zeros_like(links)
        for output, parent in list(enumerate(parents.tolist()))[1:]:
            ancestors[:, output] = ancestors[:, parent]
            ancestors[parent, output] = 1
        both = torch.stack([powers.forward(F), F @ ancestors])
        scale = both.std(1)
        none = F[:, parents] == 0
        absorbed = (none.sum(0) >= _EXTINCTIONS) & ~(none & (F != 0)).any(0)
        absorbed &= (parents != torch.arange(len(parents), device=F.device)) & (powers.step > 0)
        return cls(powers, parents, ancestors, both.mean(1), scale + (scale == 0), absorbed)

    def extinct(self, F: Tensor) -> Tensor:
        """Flags of the `... x m` outputs that had to be 0, whatever the parameters."""
        return self.absorbed & (F[..., self.parents] == 0) & (F == 0)

    def terms(self, V: Tensor, F: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For `n x k` points and `n x m` outputs: those standardised, and `m x n x p` features.

        The first two kinds of term are those on which a variance may depend.
        """
        (Z, totals), size = self._standardised(F), F.shape[-1]
        later = (torch.arange(size, device=F.device) > 0).to(F)
        last, total = (Z[:, self.parents] * later).mT.unsqueeze(-1), totals.mT.unsqueeze(-1)
        earlier = Z * torch.ones_like(self.ancestors).tril(-1).unsqueeze(1)
        V, products = V.expand(size, -1, -1), _products(V).expand(size, -1, -1)
        bends = torch.cat([last * last, last * total, total * total], -1)
        mixed = [last * V, total * V, bends, products]
        return Z, [V, last, total, earlier, *mixed, torch.ones_like(last)]

    def _standardised(self, F: Tensor) -> Tensor:
        both = torch.stack([self.powers.forward(F), F @ self.ancestors])
        return (both - self.centre.unsqueeze(1)) / self.scale.unsqueeze(1)


@dataclass(frozen=True)
class ChainLaw:
    """A `Conditional` whose residuals are each output's innovations. Tensors have `m` first.

    Args:
        past: Makes the features.
        root, weights: `m x p x p` roots of the weights' covariances, and their `m x p x 1` means.
        level, slopes, least, real: As in `Scatter`, with the parent output as one more parameter.
        counts: `m x 1`, the calls that each output has learned from.
        residuals, moves, score: See `Conditional`.
    """

    past: Past
    root: Tensor
    weights: Tensor
    level: Tensor
    slopes: Tensor
    least: Tensor
    real: Tensor
    counts: Tensor
    residuals: Tensor
    moves: Tensor
    score: float

    @classmethod
    def fit(cls, law: OutputLaw, powers: Powers, F: Tensor) -> Self:
        """From the calls of `law`, whose outputs are `F`."""
        past = Past.of(powers, F, law.scatter.standardised)
        Z, terms = past.terms(law.V, F)
        Z, least = Z.mT, (least_variance(powers, F) / past.scale[0] ** 2)[:, None]
        features, live = torch.cat(terms, -1), ~past.extinct(F).mT
        root, weights = fit_means(terms, Z, live, least)
        leverage = (features @ root).square().sum(-1).clamp_max(1 - 1e-9)
        errors = (Z - (features @ weights)[..., 0]) * (1 - leverage).rsqrt() * live
        usual = errors.square().sum(-1, keepdim=True) / live.sum(-1, keepdim=True)
        real, lacking = (usual / least).clamp_max(1), (least - usual).clamp_min(0)
        inputs = torch.cat(terms[:2], -1).clamp(-REACH, REACH)
        level, slopes = fit_variances(inputs, errors.square() + lacking, live)
        variance = torch.maximum((level + (inputs @ slopes)[..., 0]).exp(), least)
        # Noise stands in for the scatter that discrete outputs lack, as in `Scatter`.
        noise = normal(F, seeded(0, "discrete outputs", device=F.device), *errors.shape)
        residuals = torch.where(live, (errors + noise * lacking.sqrt()) / variance.sqrt(), noise)
        scores = ((1 - leverage).log() - variance.log() - residuals.square()) / 2
        scores = scores + (powers.slope(F) / past.scale[0]).log().mT
        # On this scale, which lacks the Gaussian's constant, a certain outcome has that constant.
        score = torch.where(live, scores, math.log(2 * math.pi) / 2).mean(-1).sum()
        typical = past.terms(law.V, F.mean(0).expand_as(F))[1]
        moves = (torch.cat(typical, -1) @ weights)[..., 0] * (-level / 2).exp()
        fitted = root, weights, level, slopes, least, real, live.sum(-1, keepdim=True)
        return cls(past, *fitted, residuals.mT, moves.mT - moves.mean(-1), float(score))

    def variance(self, V: Tensor, last: Tensor) -> Tensor:
        """`m x n`, given `n x k` points and the parent outputs, `m x n x 1` or `m x 1 x 1`."""
        V, last = V.clamp(-REACH, REACH), last.clamp(-REACH, REACH)
        logs = self.level + (V @ self.slopes[:, :-1] + last * self.slopes[:, -1:])[..., 0]
        return torch.maximum(logs.exp(), self.least)

    def whitened(self, forecast: Forecast, F: Tensor) -> Tensor:
        Z, terms = self.past.terms(forecast.V, F)
        features = torch.cat(terms, -1)
        leverage = self.real * (features @ self.root).square().sum(-1)
        variance = self.variance(forecast.V, terms[1]) * (1 + leverage)
        residuals = Z.sub((features @ self.weights)[..., 0].mT) * variance.mT.rsqrt()
        return residuals.masked_fill(self.past.extinct(F), 0)

    def given(self, data: Tensor) -> "ChainLikelihood":
        # With the past fixed, every feature is a quadratic in the parameters, found from a grid.
        size = self.slopes.shape[1] - 1
        V = normal(data, seeded(0, "quadratic", device=data.device), (size + 2) ** 2, size)
        Z, terms = self.past.terms(V, data.expand(len(V), -1))
        features = torch.linalg.pinv(_quadratic(V)) @ torch.cat(terms, -1)
        root = torch.linalg.qr((features @ self.root).mT).R.mT
        powers, scale = self.past.powers, self.past.scale[0]
        none = (data == 0) & (powers.step > 0)
        # A count of 0 stands for all that lies below the middle between it and the next.
        edge = (powers.forward(powers.step) - powers.forward(0 * data)) / scale / 2
        jacobian = (powers.slope(data) / scale / math.sqrt(2 * math.pi)).log()[~none].sum()
        flags = none[:, None], ~self.past.extinct(data)[:, None]
        known = Z[0, :, None], terms[1][:, :1], *flags, edge[:, None], jacobian
        return ChainLikelihood(self, (features @ self.weights)[..., 0], root, *known)


@dataclass(frozen=True)
class ChainLikelihood:
    """A `ChainLaw` at one run's outputs, as a `Marginal`. Tensors have `m` first.

    Args:
        law: The law.
        weights, root: Those of a quadratic in the parameters, and their covariance's root.
        Z, last: The standardised outputs, and those of their parents.
        none, live: Flags of the counts that are 0, and of the outputs that could have differed.
        edge: How far above Z the range of a count of 0 ends.
        log_jacobian: Of the other outputs' scales, with the Gaussian's constant.
    """

    law: ChainLaw
    weights: Tensor
    root: Tensor
    Z: Tensor
    last: Tensor
    none: Tensor
    live: Tensor
    edge: Tensor
    log_jacobian: Tensor

    def _moments(self, V: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `m x n` residuals and sds, and the mean's error in those sds, `m x n x p`."""
        basis = _quadratic(V)
        error = basis @ self.root * self.law.real.sqrt().unsqueeze(-1)
        widening = (1 + error.square().sum(-1)).sqrt()
        sd = self.law.variance(V, self.last).sqrt() * widening
        return (
            (self.Z - self.weights @ basis.mT) / sd * self.live,
            sd,
            error / widening.unsqueeze(-1),
        )

    def __call__(self, forecast: Forecast, U: Tensor) -> tuple[Tensor, Tensor]:
        residuals, sd, _ = self._moments(forecast.V)
        terms = -residuals.square() / 2 - sd.log()
        if self.none.any():
            terms = torch.where(self.none, log_ndtr(residuals + self.edge / sd), terms)
        return (terms * self.live).sum(0) + self.log_jacobian, residuals.mT

    def sensitivity(self, forecast: Forecast, residuals: Tensor, span: Tensor) -> Tensor:
        law, (residuals, sd, error) = self.law, self._moments(forecast.V)
        # A log variance has the error √(2 / n), in its level and in each slope that was kept.
        kept = (law.slopes[:, :-1].mT != 0).to(error).clamp_min(UNSEEN_SLOPE)
        slopes = forecast.V.clamp(-REACH, REACH) * kept.sqrt()
        logs = torch.cat([torch.ones_like(slopes[..., :1]), slopes], -1)
        change = (residuals.square() - 1) * (law.real / (2 * law.counts)).sqrt()
        # The slope of log Φ, which for a count of 0 takes the place of the residual.
        ends = residuals + self.edge / sd
        ratios = (-ends.square() / 2 - log_ndtr(ends)).exp() / math.sqrt(2 * math.pi)
        residuals = torch.where(self.none, ratios * self.live, residuals)
        parts = residuals.unsqueeze(-1) * error, (change * ~self.none).unsqueeze(-1) * logs
        return torch.cat(parts, -1).transpose(0, 1).flatten(1)


def _products(V: Tensor) -> Tensor:
    first, second = torch.triu_indices(V.shape[-1], V.shape[-1], device=V.device)
    return V[:, first] * V[:, second]


def _quadratic(V: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(V[:, :1]), V, _products(V)], -1)
