"""The law of one run's outputs, given the parameters: Gaussian, after a power."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sale_botorch.models.stochastic.powers import CHOICES, Powers
from sale_botorch.models.stochastic.regression import Basis, Smoother
from sale_botorch.models.stochastic.scatter import Scatter

# No output is taken to be known better than this share of its spread over the calls.
_LEAST_SD = 1e-3
# The share of the mean's error variance that sample paths may leave out, to be quicker.
_NEGLIGIBLE = 0.01
_HALF_LOG_2PI = math.log(2 * math.pi) / 2


class Forecast(NamedTuple):
    """The law at `n` points.

    Attributes:
        mean, sd: `n x m`, after the power. The sd includes the error of the mean.
        error: `n x p`. Times standard normal weights it gives that error, as a share of the sd.
        leverage: `n x 1`, the variance of that error over the scatter's.
        V: The `n x k` whitened points.
    """

    mean: Tensor
    sd: Tensor
    error: Tensor
    leverage: Tensor
    V: Tensor


@dataclass(frozen=True)
class OutputLaw:
    """Fitted to `n` calls.

    Args:
        powers, basis, smoother, scatter: Its parts.
        origin, weights: The mean is `origin` plus the smoother's features times `p x m` weights.
        V: The calls' `n x k` whitened points.
        scores: `n`, each call's log density as predicted from the others, as a mean over outputs.
    """

    powers: Powers
    basis: Basis
    smoother: Smoother
    scatter: Scatter
    origin: Tensor
    weights: Tensor
    V: Tensor
    scores: Tensor

    @classmethod
    def fit(cls, U: Tensor, F: Tensor, data: Tensor) -> Self:
        """From `n x k` points and `n x m` outputs. The powers must also suit `m` data, or NaN."""
        basis, first = Basis.of(U), Powers.of(torch.cat([F, data[None]]))
        terms = basis.terms(V := basis.whiten(U))
        smoother = Smoother.fit(terms, first.forward(F), least_variance(first, F))
        powers = _best_powers(first, smoother, F)
        Z, least = powers.forward(F), least_variance(powers, F)
        if not torch.equal(powers.power, first.power):
            smoother = Smoother.fit(terms, Z, least)
        residuals, origin = smoother.residuals(Z), Z.mean(0)
        scatter = Scatter.fit(V, residuals, least)
        variance = scatter.variance(V)
        scores = powers.slope(F).log() - (variance.log() + scatter.standardised.square()) / 2
        scores = scores.mean(-1) + (1 - smoother.leverage).log() / 2
        weights = smoother.rows.mT @ (Z - origin)
        return cls(powers, basis, smoother, scatter, origin, weights, V, scores)

    @cached_property
    def leading(self) -> Tensor:
        """The combinations of features that hold nearly all the mean's error at the calls."""
        sizes, axes = torch.linalg.eigh(self.smoother.rows.mT @ self.smoother.rows)
        return axes[:, sizes.cumsum(0) > _NEGLIGIBLE * sizes.sum()]

    def __call__(self, U: Tensor) -> Forecast:
        V = self.basis.whiten(U)
        rows = torch.cat(self.basis.terms(V), -1) @ self.smoother.root
        leverage = rows.square().sum(-1, keepdim=True)
        sd = (self.scatter.variance(V) * (1 + leverage * self.scatter.real)).sqrt()
        mean = torch.addmm(self.origin, rows, self.weights)
        return Forecast(mean, sd, rows @ self.leading * (1 + leverage).rsqrt(), leverage, V)

    def whitened(self, forecast: Forecast, Z: Tensor) -> Tensor:
        """The residuals of `... x n x m` outputs after the power: standard normal, by this law."""
        return self.scatter.correlation.times((Z - forecast.mean) / forecast.sd, -0.5)

    def sensitivity(self, forecast: Forecast, residuals: Tensor, span: Tensor) -> Tensor:
        """`n x p`. Times standard normals, it is the error of `log_prob` at these residuals.

        That is to first order in the errors of the mean, the covariance and the variances' slopes.
        `span` has `m x q` orthonormal directions that hold the residuals.
        """
        scatter, R = self.scatter, (residuals @ span).unsqueeze(-2)
        products = scatter.correlation.times(residuals, 0.5)
        products = products * scatter.correlation.times(residuals, -0.5) - 1
        tilt = (products.square() * scatter.real @ scatter.slope_variance).sqrt() / 2
        parts = forecast.error.unsqueeze(-1) * R, R.mT * R / math.sqrt(2 * len(self.V))
        return torch.cat([*(part.flatten(1) for part in parts), tilt[:, None] * forecast.V], -1)

    def log_prob(self, forecast: Forecast, whitened: Tensor) -> Tensor:
        """The log density of the outputs, after the power, that have these residuals."""
        constant = self.scatter.correlation.log_determinant / 2 + _HALF_LOG_2PI * len(self.origin)
        return -whitened.square().sum(-1) / 2 - forecast.sd.log().sum(-1) - constant


def least_variance(powers: Powers, F: Tensor) -> Tensor:
    """The `m` lower limits of the variances of `n x m` outputs, after the power."""
    spread = powers.forward(F).var(0)
    # An output that never varies gets any variance, which then has no effect.
    return torch.maximum(powers.least_variance(F), _LEAST_SD**2 * spread + (spread == 0))


def _best_powers(powers: Powers, smoother: Smoother, F: Tensor) -> Powers:
    """For each group, the power under which the calls are best predicted from each other."""
    if not (free := powers.group > 0).any():
        return powers
    scores = []
    for choice in CHOICES:
        tried = powers.chosen(free, *choice)
        variance = smoother.residuals(tried.forward(F)).square().mean(0)
        variance = torch.maximum(variance, least_variance(tried, F))
        scores.append(tried.slope(F).log().mean(0) - variance.log() / 2)
    for group in powers.group[free].unique():
        flags = powers.group == group
        best = torch.stack(scores)[:, flags].sum(-1).nan_to_num(-torch.inf).argmax()
        powers = powers.chosen(flags, *CHOICES[int(best)])
    return powers
