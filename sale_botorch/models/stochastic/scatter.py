"""The covariance of the outputs: variances that change with the parameters, and one correlation."""

from dataclasses import dataclass
from typing import Self

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from sale_botorch._runtime import normal, seeded

_FOLDS, _SCORING_STEPS = 5, 4
# A slope is kept only as far as its square exceeds this many times what chance would give.
_CHANCE = 2.0
# The share of its sampling variance that is counted for a slope that was shrunk to 0.
UNSEEN_SLOPE = 0.2
# Variances are not extrapolated past this many sds of the calls.
REACH = 2.5
# Outputs that add up to another have no scatter in that direction, but data may be rounded.
_LEAST_EIGENVALUE = 1e-4


@dataclass(frozen=True)
class Correlation:
    """A matrix with `r` eigenvalues along `m x r` axes, and the last one in all other directions.

    Each is the variance of held-out calls along an axis found without them (Abadir, Distaso and
    Žikeš, 2014). It is thus right on average, even with more outputs than calls.
    """

    axes: Tensor
    values: Tensor

    @classmethod
    def fit(cls, W: Tensor) -> Self:
        """From `n x m` standardised residuals."""
        (count, size), fold = W.shape, torch.arange(len(W), device=W.device) % _FOLDS
        rank = min(size, count - -(-count // _FOLDS))
        held_out = torch.cat([W[fold == f] @ _axes(W[fold != f], rank) for f in range(_FOLDS)])
        values, weights = held_out.square().mean(0), [1.0] * rank
        if size > rank:
            rest = (W.square().sum() / count - values.sum()) / (size - rank)
            values, weights = torch.cat([values, rest[None]]), [*weights, size - rank]
        falling = isotonic_regression(values.cpu().numpy(), weights=weights, increasing=False).x
        return cls(_axes(W, rank), W.new_tensor(falling.copy()).clamp_min(_LEAST_EIGENVALUE))

    def times(self, W: Tensor, power: float) -> Tensor:
        """`... x m` rows times this power of the matrix."""
        factors = self.values**power
        extra = factors[: self.axes.shape[-1]] - factors[-1]
        return factors[-1] * W + (W @ self.axes * extra) @ self.axes.mT

    @property
    def log_determinant(self) -> Tensor:
        logs = self.values.log()
        return logs.sum() + (len(self.axes) - len(logs)) * logs[-1]


def _axes(W: Tensor, rank: int) -> Tensor:
    """The leading principal axes, from the smaller of the two Gram matrices."""
    if W.shape[-1] <= len(W):
        return torch.linalg.eigh(W.mT @ W).eigenvectors.flip(-1)[:, :rank]
    return torch.linalg.qr(W.mT @ torch.linalg.eigh(W @ W.mT).eigenvectors.flip(-1)[:, :rank]).Q


@dataclass(frozen=True)
class Scatter:
    """Log variances that are linear in the whitened parameters, under one correlation.

    Args:
        level, slopes: `m` and `k x m`.
        slope_variance: `m`, the error variance of each output's slopes.
        least: `m` lower limits of the variances.
        real: `m` shares of the variances that are scatter, and not that limit.
        correlation: Of the outputs over their sds.
        standardised: `n x m`, the calls' residuals over their sds, with noise up to the limit.
    """

    level: Tensor
    slopes: Tensor
    slope_variance: Tensor
    least: Tensor
    real: Tensor
    correlation: Correlation
    standardised: Tensor

    @classmethod
    def fit(cls, V: Tensor, residuals: Tensor, least: Tensor) -> Self:
        """From `n x k` whitened points and their `n x m` residuals."""
        variance, V = residuals.square().mean(0), V.clamp(-REACH, REACH)
        squares = residuals.square() + (least - variance).clamp_min(0)
        slopes, slope_variance = _slopes(V, squares)
        level = (squares * (-V @ slopes).exp()).mean(0).log()
        W = residuals / torch.maximum((level + V @ slopes).exp(), least).sqrt()
        noise = normal(W, seeded(0, "discrete outputs", device=W.device), *W.shape)
        W = W + noise * (1 - W.square().mean(0)).clamp_min(0).sqrt()
        real = (variance / least).clamp_max(1)
        return cls(level, slopes, slope_variance, least, real, Correlation.fit(W), W)

    def variance(self, V: Tensor) -> Tensor:
        """`n x m`, at `n x k` whitened points."""
        logs = torch.addmm(self.level, V.clamp(-REACH, REACH), self.slopes)
        return torch.maximum(logs.exp(), self.least)


def _slopes(V: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """A gamma regression by Fisher scoring, then shrunk as by James and Stein.

    The slopes are shrunk towards their mean over the outputs, and that towards 0.
    """
    (count, size), slopes = V.shape, V.new_zeros(V.shape[-1], squares.shape[-1])
    for _ in range(_SCORING_STEPS):
        ratios = squares * (-V @ slopes).exp()
        scores = ratios / ratios.mean(0) - 1
        slopes = slopes + (V.mT @ scores / count).clamp(-0.5, 0.5)

    def shrunk(part: Tensor, scores: Tensor, gaussian: float) -> tuple[Tensor, Tensor]:
        variance = scores.square().mean(0).clamp_min(gaussian) / max(count - 2 * size, 1)
        kept = (1 - _CHANCE * size * variance / part.square().sum(0).clamp_min(1e-30)).clamp_min(0)
        # Past twice the level of chance a slope is surely real, and is not biased.
        kept = (2 * kept).clamp_max(1)
        return part * kept, variance * kept.clamp_min(UNSEEN_SLOPE)

    outputs = squares.shape[-1]
    shared, _ = shrunk(slopes.mean(-1, True), scores.mean(-1, True), 2 / outputs)
    own, variance = shrunk(slopes - shared, scores, 2.0)
    return shared + own, variance
